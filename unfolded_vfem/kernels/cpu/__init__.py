"""Numba kernels. They take NumPy arrays and are imported on first use."""
