"""Mixes the antennas so that interferers and noise together are white."""
