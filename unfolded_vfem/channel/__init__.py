"""Observations, modulations and the linear models that detectors work on."""
