"""Readers of other programs' array files."""
