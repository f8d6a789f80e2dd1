"""Parity bits from a program of exclusive ors."""
