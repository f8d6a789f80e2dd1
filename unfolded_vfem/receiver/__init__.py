"""The unrolled turbo receiver."""
