"""Cyclic redundancy checks."""
