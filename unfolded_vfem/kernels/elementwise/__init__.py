"""Soft bits and interleaving."""
