"""The BCJR op."""
