"""Inverse Cholesky factors of many small matrices."""
