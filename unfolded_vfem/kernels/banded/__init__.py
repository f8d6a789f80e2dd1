"""The Gaussian cavity of a channel with memory."""
