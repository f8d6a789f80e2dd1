"""Writes capture.mat with komm and NumPy alone, laid out as a MATLAB user might save it.

Decode it with:

    vfem decode capture.mat --out decoded.mat --octal 23 35 --modulation qpsk \
        --names received=y signatures=H interleaver=perm bits=u --axes received=TNB
"""

import komm
import numpy as np
from scipy.io import savemat

FRAMES = 20
ANTENNAS = 3
USERS = 2
BITS = 100
random = np.random.default_rng(0)

# komm's least significant bit taps the current input, so (23, 35) is written in reverse.
code = komm.TerminatedConvolutionalCode(komm.ConvolutionalCode([[0b11001, 0b10111]]), BITS)
bits = random.integers(2, size=(FRAMES, USERS, BITS))
order = random.permutation(code.length)
sent = code.encode(bits)[..., order]

# 3GPP's QPSK: the first bit of a pair sets the real part, and a zero is positive.
qpsk = komm.Constellation(np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]) / np.sqrt(2))
symbols = qpsk.indices_to_symbols(komm.NaturalLabeling(2).bits_to_indices(sent))

channel = random.normal(size=(ANTENNAS, USERS)) + 1j * random.normal(size=(ANTENNAS, USERS))
received = komm.GaussianChannel(noise_power=2.0, rng=random).transmit(channel @ symbols)
savemat("capture.mat", {"y": received.T, "H": channel, "perm": order + 1, "u": bits})
