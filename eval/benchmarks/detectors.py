"""The Gaussian detector and the tree search against torch's batched inverse and Sionna."""

from collections.abc import Iterator
from importlib.util import find_spec

import torch

import unfolded_vfem as vfem

from .measure import Race, require_close


def _inverse_race(device: str) -> Race:
    frames = 32
    users = 32
    times = 260
    noise = 0.4
    signatures = torch.randn(frames, users, users, device=device).sign() / users**0.5
    received = signatures @ torch.randn(frames, users, times, device=device).sign()
    received = received + noise**0.5 * torch.randn_like(received)
    prior = 2 * torch.randn_like(received)
    detector = vfem.GaussianSISO()
    mean = torch.tanh(prior / 2).mT
    gram = (signatures.mT @ signatures / noise).unsqueeze(1)
    matrices = gram + torch.diag_embed(torch.cosh(prior / 2).mT.square())

    def ours() -> torch.Tensor:
        return detector(vfem.Observation(received, signatures, noise_var=noise), prior).extrinsic

    def inverse() -> torch.Tensor:
        return torch.cholesky_inverse(torch.linalg.cholesky(matrices))

    matched = (signatures.mT @ (received - signatures @ mean.mT) / noise).mT
    covariance = inverse()
    pull = (covariance * (matched.unsqueeze(-2) + mean.unsqueeze(-1) * gram)).sum(-1)
    require_close("Gaussian SISO", ours(), (2 * pull / covariance.diagonal(0, -2, -1)).mT)
    return Race(
        "Gaussian SISO, K = N = 32", ours, {"torch Cholesky inverse": inverse}, "5", prior.numel()
    )


def _mimo_race(size: int, device: str) -> Race:
    """Every vector has its own channel matrix, which is the only case Sionna has."""
    from sionna.phy.mimo import MMSEPICDetector

    count = 32768 // size
    noise = 0.05
    channel = torch.randn(count, size, size, dtype=torch.complex64, device=device) / size**0.5
    received = channel @ vfem.modulate(torch.randint(2, (count, size, 4), device=device), "16qam")
    received = received + noise**0.5 * torch.randn_like(received)
    prior = torch.randn(count, size, 4, device=device)
    detector = vfem.GaussianSISO("16qam")
    peer = MMSEPICDetector("bit", "app", 1, "qam", 4, device=device)
    covariance = noise * torch.eye(size, dtype=torch.complex64, device=device)

    def ours() -> torch.Tensor:
        seen = vfem.Observation(received, channel, noise_var=noise)
        return detector(seen, prior, free_energy=False).extrinsic

    def theirs() -> torch.Tensor:
        return -peer(received[..., 0], channel, covariance, -prior)

    require_close(f"MMSE-PIC {size}x{size}", ours(), theirs(), 1e-2)
    return Race(
        f"Gaussian SISO, {size}x{size}, 16-QAM",
        ours,
        {"Sionna MMSE-PIC": theirs},
        "5",
        prior.numel(),
    )


def _tree_race(device: str) -> Race:
    """The two are different searches, so their LLRs differ. Their error rates must be alike."""
    from sionna.phy.mimo import KBestDetector

    frames = vfem.build_link("detectors-8x8", snr_db=20).draw(256, device=device)
    received = frames.observation.received
    channel = frames.observation.response
    noise = float(frames.observation.known_noise()[0])
    detector = vfem.TreeSearch("16qam", paths=16)
    peer = KBestDetector("bit", 8, 64, "qam", 4, device=device)
    covariance = noise * torch.eye(8, dtype=torch.complex64, device=device)
    matrices = channel.movedim(-1, 1).contiguous()
    by_vector = received.mT.contiguous(), matrices, covariance.expand_as(matrices)

    def ours() -> torch.Tensor:
        seen = vfem.Observation(received, channel, noise_var=noise)
        return detector(seen, free_energy=False).extrinsic

    def theirs() -> torch.Tensor:
        return -peer(*by_vector).transpose(1, 2).flatten(2)

    rates = [float(((run() < 0) != frames.coded).float().mean()) for run in (ours, theirs)]
    if rates[0] > 2 * rates[1] + 1e-3 or rates[1] > 0.01:
        raise SystemExit(f"tree search: the bit error rates disagree: {rates}")
    name = "tree search, 16 paths, 8x8, 16-QAM"
    return Race(name, ours, {"Sionna K-best, k = 64": theirs}, "60", frames.coded.numel())


def races(device: str) -> Iterator[Race]:
    torch.manual_seed(0)
    yield _inverse_race(device)
    if find_spec("sionna"):
        yield from (_mimo_race(size, device) for size in (4, 16))
        yield _tree_race(device)
