"""Helpers that every other package may use. None imports torch."""
