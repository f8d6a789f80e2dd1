"""A small OFDM link, for the tests of frames with pilots."""

import torch

import unfolded_vfem as vfem
from unfolded_vfem.kernels.random.op import FrameRandom

LINK = {"channel": "tdl", "users": 2, "antennas": 4, "subcarriers": 12, "modulation": "qpsk"}
CODED = LINK | {
    "code": "ldpc-nr",
    "interleaver": "none",
    "decoder_options": {"iterations": 5},
    "iterations": 3,
}


def slots(count=8, ebn0_db=8, subcarriers=12):
    """The grid, bits, noiseless samples, channels and noise variance."""
    link = vfem.build_link(**CODED | {"subcarriers": subcarriers})
    grid, random = link.layout, torch.Generator().manual_seed(1)
    channel = link.channel.draw(vfem_random(count), torch.complex64, 0)
    bits = torch.randint(2, (count, 2, link.code.info_bits), generator=random)
    sent = grid.place(vfem.modulate(link.code.encode(bits), "qpsk"))
    return grid, bits.bool(), sent, channel, 10 ** (-ebn0_db / 10)


def vfem_random(count):
    return FrameRandom(3, 0, count, torch.device("cpu"))


def heard(sent, channel, noise_var):
    clean = (channel * sent[:, None]).sum(2)
    return clean + noise_var**0.5 * torch.randn_like(clean)


def receiver(grid, estimate, detector=vfem.EP, **options):
    code = vfem.LDPCCode.nr(grid.data_symbols, 2 * grid.data_symbols, 2)
    return vfem.TurboReceiver(
        detector("qpsk"), vfem.BeliefPropagation(code, 5), 3, estimate=estimate, **options
    )
