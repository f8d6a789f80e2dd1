"""Helpers that every other package may use. Only `hooks` imports torch."""
