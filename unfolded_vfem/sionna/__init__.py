"""Our parts with the signatures and the signs of Sionna 2's, in modules named after Sionna's.

Their LLRs are Sionna's, log P(1)/P(0). They take `precision` and `device`, but always work in the
precision and on the device of their input. Sionna itself is not imported.
"""
