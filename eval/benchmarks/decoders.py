"""BCJR against Sionna and komm."""

from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor

import unfolded_vfem as vfem

from .measure import Race, Work, require_close

CODES = {4: ["7", "5"], 8: ["15", "17"], 16: ["23", "35"], 64: ["171", "133"]}


def noisy_codewords(code: Any, frames: int, bits: int, mean: float, device: str) -> Tensor:
    """The LLRs of an AWGN channel, whose size is `mean` on average."""
    generator = torch.Generator().manual_seed(0)
    signs = 1.0 - 2.0 * code.encode(torch.randint(2, (frames, bits), generator=generator))
    return (mean * signs + (2 * mean) ** 0.5 * torch.randn(signs.shape, generator=generator)).to(
        device
    )


def sionna_bcjr(code: vfem.ConvCode, device: str, algorithm: str, precision: str = "single") -> Any:
    from sionna.phy.fec.conv import BCJRDecoder

    options = {"terminate": True, "hard_out": False, "algorithm": algorithm, "device": device}
    decoder = BCJRDecoder(gen_poly=code.generators, precision=precision, **options)
    return lambda llr: -decoder(-llr)


def _komm_bcjr(code: vfem.ConvCode, bits: int) -> Any:
    import komm

    taps = [int(generator[::-1], 2) for generator in code.generators]
    decoder = komm.BCJRDecoder(
        komm.TerminatedConvolutionalCode(komm.ConvolutionalCode([taps]), bits)
    )
    return lambda llr: decoder.decode(llr.numpy())


def _peers(code: vfem.ConvCode, bits: int, algorithm: str, device: str, precision: str) -> Any:
    peers = {}
    names = ("log", "map") if algorithm == "exact" else ("maxlog",)
    if find_spec("sionna"):
        peers = {f"Sionna {name}": sionna_bcjr(code, device, name, precision) for name in names}
    if find_spec("komm") and algorithm == "exact" and device == "cpu":
        peers["komm"] = _komm_bcjr(code, bits)
    return peers


def _race(
    name: str, states: int, llr: Tensor, algorithm: str, target: str, *, extrinsic: bool = True
) -> Race:
    code = vfem.ConvCode.from_octal(CODES[states])
    device = str(llr.device)
    decoder = vfem.BCJR(code, algorithm).to(device)
    info = decoder(llr).info
    peers = partial(_peers, code, info.shape[1], algorithm, device)
    # In float32 Sionna overflows on large LLRs and drifts on long frames, so check it in float64.
    for peer, decode in peers("double").items():
        require_close(f"{name}, {peer}", info[:64], decode(llr[:64].double()))
    baselines: dict[str, Work] = {peer: partial(f, llr) for peer, f in peers("single").items()}
    return Race(name, lambda: decoder(llr, extrinsic=extrinsic), baselines, target, info.numel())


def _gradient_race(device: str) -> Race:
    code = vfem.ConvCode.from_octal(CODES[16])
    llr = noisy_codewords(code, 256, 128, 3, device).requires_grad_()
    decoder = vfem.BCJR(code).to(device)

    def gradient(decode: Any) -> Work:
        return lambda: torch.autograd.grad(torch.sigmoid(decode(llr)).sum(), llr)[0]

    ours = gradient(lambda x: decoder(x).info)
    peers = {
        f"Sionna {a}": gradient(sionna_bcjr(code, device, a))
        for a in ("map", "log")
        if find_spec("sionna")
    }
    taped = vfem.BCJR(code, backend="tensor").to(device)
    require_close("gradient, tensor trellis", ours(), gradient(lambda x: taped(x).info)())
    for peer, work in peers.items():
        require_close(f"gradient, {peer}", ours(), work())
    return Race("BCJR forward and backward, 16 states, batch 256", ours, peers, "80", 256 * 128)


def _wrap_around_race(device: str) -> Race:
    code = vfem.ConvCode.from_octal(["133", "171", "165"], "tail-biting")
    llr = noisy_codewords(code, 1024, 40, 2, device)
    around = vfem.BCJR(code, wrap_around=True).to(device)
    exact = vfem.BCJR(code, wrap_around=False).to(device)
    baseline: dict[str, Work] = {"our exact decoder": lambda: exact(llr)}
    return Race(
        "LTE tail-biting, 40 bits, by wrap-around", lambda: around(llr), baseline, "", 40960
    )


def races(device: str) -> Iterator[Race]:
    cases = [
        (16, 3, "exact", "120"),
        (16, 100, "exact", "30"),
        (4, 3, "exact", "20"),
        (64, 3, "exact", "20"),
        (8, 3, "max-log", "200"),
    ]
    for states, mean, algorithm, target in cases:
        llr = noisy_codewords(vfem.ConvCode.from_octal(CODES[states]), 2048, 128, mean, device)
        name = f"{algorithm} BCJR, {states} states"
        if mean == 100:
            name += ", LLRs near 100"
        yield _race(name, states, llr, algorithm, target)
    yield _race("that, information bits only", 8, llr, "max-log", "400", extrinsic=False)
    yield _gradient_race(device)
    yield _wrap_around_race(device)


def long_frame_races(device: str) -> Iterator[Race]:
    """The peers loop over time in Python, so they get a hundredth of the frame."""
    code = vfem.ConvCode.from_octal(CODES[16])
    race = _race(
        "one frame of 1e6 bits (peers: 1e4)",
        16,
        noisy_codewords(code, 1, 10**4, 3, device),
        "exact",
        "1",
    )
    llr = noisy_codewords(code, 1, 10**6, 3, device)
    decoder = vfem.BCJR(code).to(device)
    require_close("float32 against float64", decoder(llr).info, decoder(llr.double()).info, 1e-3)
    yield Race(race.name, lambda: decoder(llr), race.baselines, "1", 10**6, 100)
    code = vfem.ConvCode.from_octal(CODES[64])
    long = noisy_codewords(code, 1, 2**18, 3, device)
    decoder = vfem.BCJR(code).to(device)
    short = noisy_codewords(code, 2048, 128, 3, device)
    batch: dict[str, Work] = {"2048 frames of 128 bits": lambda: decoder(short)}
    yield Race("one 64-state frame of 262144 bits", lambda: decoder(long), batch, "0.6", 2**18)
