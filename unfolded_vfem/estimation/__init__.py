"""M steps: the paper's, a recording's gain, and in `pilots` those of an unknown channel."""
