"""Belief propagation on the graph of a parity-check matrix."""
