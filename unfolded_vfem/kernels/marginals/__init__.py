"""Bit LLRs from the weights of all bit patterns."""
