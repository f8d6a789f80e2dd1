"""Training of the unrolled receiver with Lightning."""
