"""Which part of a sample belongs to the interferers, and which is noise."""
