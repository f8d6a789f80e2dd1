"""Our parts with the signatures and the signs of Sionna 2's, in modules named after Sionna's.

The classes in `fec`, `mimo`, `nr` and `ofdm` are public. Their LLRs are Sionna's, log P(1)/P(0).
They take tensors or NumPy arrays. Without `precision`, a tensor keeps its own and an array gets
single precision. A tensor always stays on its device. Sionna itself is not imported.
"""
