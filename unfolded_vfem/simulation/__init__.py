"""Scenarios, Monte Carlo runs, statistics and stored counts."""
