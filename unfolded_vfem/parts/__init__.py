"""What detectors, decoders and M steps share: learnable values, and being wrapped."""
