"""Soft-in soft-out detectors, one family a file."""
