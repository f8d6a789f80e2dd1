"""Gaussian cavities under rank-one changes of the prior."""
