"""Slow, literal mathematics in float64 that shares no code with the package, and test helpers."""

import itertools
from pathlib import Path

import numpy as np
import torch
from scipy.special import logsumexp

import unfolded_vfem as vfem
from unfolded_vfem.settings.checkpoints import resolve_with_checkpoint
from unfolded_vfem.settings.parse import parse

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
BITS = {"bpsk": 1, "qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}


def close(actual, expected, tolerance=1e-9, relative=0.0):
    a, b = (
        x.detach().resolve_conj().numpy() if torch.is_tensor(x) else np.asarray(x)
        for x in (actual, expected)
    )
    assert a.shape == b.shape
    np.testing.assert_allclose(a, b, rtol=relative, atol=tolerance, equal_nan=False)


def patterns(count):
    return np.array(list(itertools.product((0, 1), repeat=count)))


def shift_register(code, message):
    """The codeword, bit by bit; None if no start state bites its tail, or several do."""
    taps = [[int(digit) for digit in text] for text in code.generators]
    memory = len(taps[0]) - 1
    feedback = [int(digit) for digit in code.feedback or "1" + "0" * memory]

    def run(state):
        coded = []
        for step, bit in enumerate(
            [*message, *[None] * (memory if code.termination == "zero" else 0)]
        ):
            cells = [0 if bit is None else (bit + np.dot(feedback[1:], state)) % 2, *state]
            for stream, generator in enumerate(taps):
                if code.puncture is None or code.puncture[stream][step % len(code.puncture[0])]:
                    coded.append(np.dot(generator, cells) % 2)
            state = cells[:-1]
        return coded, state

    if code.termination != "tail-biting":
        return run([0] * memory)[0]
    closed = [run(start)[0] for start in patterns(memory).tolist() if run(start)[1] == start]
    return closed[0] if len(closed) == 1 else None


def bit_llrs(weights, bits, reduce=logsumexp):
    """Posterior LLRs of each column of `bits` [patterns, n] under log-`weights`."""
    sides = [[reduce(np.where(column == v, weights, -np.inf)) for v in (0, 1)] for column in bits.T]
    return np.array([zero - one for zero, one in sides])


def enumerate_code(code, llr, prior, reduce=logsumexp):
    messages = patterns(len(prior))
    words = np.array([shift_register(code, message) for message in messages])
    weights = (1 - 2 * words) @ llr / 2 + (1 - 2 * messages) @ prior / 2
    return bit_llrs(weights, messages, reduce), bit_llrs(weights, words, reduce) - llr


def symbols_of(bits, modulation):
    """The formulas of 3GPP TS 38.211, 5.1, with BPSK on the real axis."""
    s = np.moveaxis(1 - 2.0 * bits.reshape(*bits.shape[:-1], -1, BITS[modulation]), -1, 0)
    if modulation == "bpsk":
        return s[0]
    part = {
        "qpsk": lambda s: s[0] / 2**0.5,
        "16qam": lambda s: s[0] * (2 - s[2]) / 10**0.5,
        "64qam": lambda s: s[0] * (4 - s[2] * (2 - s[4])) / 42**0.5,
        "256qam": lambda s: s[0] * (8 - s[2] * (4 - s[4] * (2 - s[6]))) / 170**0.5,
    }[modulation]
    return part(s) + 1j * part(s[1:])


def dense_matrix(seen, frame=0):
    """The whole frame as one matrix, from symbols [K * T] to samples [N * T']."""
    response = (seen.response[frame] * seen.amplitudes[frame, :, None]).detach().numpy()
    chips, users, last = response.shape
    samples = seen.received.shape[-1]
    times = samples - (last - 1 if seen.taps is not None else 0)
    matrix = np.zeros((chips, samples, users, times), response.dtype)
    for t in range(times):
        if seen.taps is None:
            matrix[:, t, :, t] = response[..., t % last]
        else:
            matrix[:, t : t + last, :, t] = response.transpose(0, 2, 1)
    return matrix.reshape(chips * samples, users * times)


def log_joint(seen, prior, modulation="bpsk"):
    """All bit patterns of frame 0, with log p(r | bits) and log p(bits) for each."""
    llr, noise = prior[0].detach().numpy().ravel(), seen.noise_var[0].item()
    bits, received = patterns(len(llr)), seen.received[0].detach().numpy().ravel()
    distance = (abs(received - symbols_of(bits, modulation) @ dense_matrix(seen).T) ** 2).sum(1)
    if np.iscomplexobj(received):
        likelihood = -distance / noise - len(received) * np.log(np.pi * noise)
    else:
        likelihood = -distance / noise / 2 - len(received) / 2 * np.log(2 * np.pi * noise)
    return bits, likelihood, -np.logaddexp(0, -(1 - 2 * bits) * llr).sum(1)


def enumerated_free_energy(seen, prior, posterior, modulation="bpsk"):
    """sum Q log(Q / p(r, b)) for independent bits with `posterior` LLRs."""
    bits, likelihood, log_prior = log_joint(seen, prior, modulation)
    log_q = -np.logaddexp(0, -(1 - 2 * bits) * np.asarray(posterior[0]).ravel()).sum(1)
    return np.exp(log_q) @ (log_q - likelihood - log_prior)


def random_problem(
    users=3,
    chips=3,
    times=4,
    modulation="bpsk",
    kind="static",
    frames=2,
    noise=0.4,
    is_complex=None,
    **known,
):
    """(observation, prior) in double precision. `kind` is static, varying or taps."""
    is_complex = modulation != "bpsk" if is_complex is None else is_complex
    dtype = torch.complex128 if is_complex else torch.float64
    last = {"static": 1, "varying": times, "taps": 3}[kind]
    response = torch.randn(frames, chips, users, last, dtype=dtype) / chips**0.5
    amplitudes = 0.5 + torch.rand(frames, users, dtype=torch.float64)
    channel = {"taps" if kind == "taps" else "signatures": response}
    shape = (frames, chips, times + (last - 1) * (kind == "taps"))
    empty = vfem.Observation(torch.zeros(shape, dtype=dtype), amplitudes=amplitudes, **channel)
    sent = symbols_of(
        torch.randint(2, (frames, users * times * BITS[modulation])).numpy(), modulation
    )
    clean = torch.tensor(np.array([dense_matrix(empty, b) @ sent[b] for b in range(frames)])).view(
        shape
    )
    received = clean + noise**0.5 * torch.randn(shape, dtype=dtype)
    prior = 1.5 * torch.randn(frames, users, times * BITS[modulation], dtype=torch.float64)
    return vfem.Observation(
        received, amplitudes=amplitudes, noise_var=noise, **channel, **known
    ), prior


def remade(seen, **changes):
    """An observation with some arguments replaced, through the public constructor."""
    names = (
        "received",
        "signatures",
        "taps",
        "amplitudes",
        "noise_var",
        "amplitude_error",
        "channel_error",
    )
    return vfem.Observation(**{name: getattr(seen, name) for name in names} | changes)


def single(seen):
    return remade(
        seen,
        received=seen.received.to(torch.complex64 if seen.received.is_complex() else torch.float32),
    )


def settings_of(raw):
    return resolve_with_checkpoint(parse(raw))[0]
