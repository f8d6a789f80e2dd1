"""The Gaussian cavity of a channel without memory."""
