"""Interferers and spoiled places, as further unknowns of the M step."""
