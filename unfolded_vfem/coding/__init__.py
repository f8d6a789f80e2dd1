"""Outer codes, their soft decoders and interleavers."""
