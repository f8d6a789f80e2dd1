"""Plots of saved results, and TensorBoard summaries."""
