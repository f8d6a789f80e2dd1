"""5G slots over simple channels, written out by hand."""

import math

import torch


def payloads(users, frames=3):
    return [torch.randint(2, (frames, user.payload_bits)).bool() for user in users]


def flat_gains(user, frames=3, antennas=4, power_db=0.0):
    """[B, N, ports, 1, 1], with random phases."""
    phases = 2 * math.pi * torch.rand(frames, antennas, len(user.precoder), 1, 1)
    return 10 ** (power_db / 20) * torch.exp(1j * phases)


def ramps(user, delay=0.0, carrier_offset=0.0):
    """[14, F]."""
    times = torch.arange(14.0)[:, None] * user.slot_duration / 14
    frequencies = torch.arange(user.subcarriers) * user.subcarrier_spacing
    return torch.exp(2j * math.pi * (carrier_offset * times - delay * frequencies))


def heard(user, bits, channel, rv=0):
    return (channel * user.transmit(bits, rv)[:, None]).sum(2)


def noisy(clean, noise_var):
    return clean + noise_var**0.5 * torch.randn_like(clean)


def assert_decoded(out, bits):
    assert out.crc_ok.all() and all(map(torch.equal, out.bits, bits))


def on_air(user, bits, fft_size, carrier_frequency, rv=0):
    """One antenna's samples of one slot."""
    grid = user.transmit(bits.view(1, -1), rv)[0, 0]
    return user.to_samples(grid, fft_size, carrier_frequency=carrier_frequency)


def recording(length, bursts, noise_var, *, cycles=0.0):
    """`bursts` are (first sample, samples). `cycles` is the carrier offset, in turns a sample."""
    clean = torch.zeros(length, dtype=torch.complex64)
    for start, samples in bursts:
        low, high = max(start, 0), min(start + len(samples), length)
        clean[low:high] += samples[low - start : high - start]
    turns = torch.exp(2j * math.pi * cycles * torch.arange(length, dtype=torch.float64))
    return noisy(clean * turns.to(clean), noise_var).numpy()


def amplified(user, bits, stage, rv=0):
    """The ports' grids after a sender's stage, which gets the allocation at unit power."""
    sent = user.transmit(bits, rv)
    if stage is None:
        return sent
    own = slice(12 * user.allocated_prbs[0], 12 * user.allocated_prbs[-1] + 12)
    level = (user.layers / len(user.precoder)) ** 0.5 if user.tpmi is None else 0.5**0.5
    sent[..., own] = stage(sent[..., own] / level, None) * level
    return sent


QUIET = 10**-3.6


def amplified_slots(users, stages, frames=4, rv=0, bits=None):
    """On eight antennas, with the noise QUIET. Also the payloads."""
    bits = bits or payloads(users, frames)
    signals = [
        (flat_gains(user, frames, 8) * amplified(user, own, stage, rv)[:, None]).sum(2)
        for user, own, stage in zip(users, bits, stages)
    ]
    return noisy(sum(signals), QUIET), bits
