"""LDPC and turbo decoders against Sionna's."""

from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor

import unfolded_vfem as vfem

from .decoders import noisy_codewords
from .measure import Race, Work, require_close

Decode = Callable[[Tensor], Tensor]


def _sionna_ldpc(code: vfem.LDPCCode, rule: str, device: str, iterations: int) -> dict[str, Decode]:
    if not find_spec("sionna"):
        return {}
    from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

    encoder = LDPC5GEncoder(code.info_bits, code.coded_bits, device=device)
    updates = ["minsum"] if rule == "min-sum" else ["boxplus-phi", "boxplus"]
    options = {"num_iter": iterations, "hard_out": False, "device": device}
    decoders = {name: LDPC5GDecoder(encoder, cn_update=name, **options) for name in updates}
    return {f"Sionna {name}": partial(_negated, decoder) for name, decoder in decoders.items()}


def _negated(decoder: Any, llr: Tensor) -> Tensor:
    """Sionna's LLRs have the other sign."""
    return -decoder(-llr)


def _ours(code: vfem.LDPCCode, rule: str, device: str, iterations: int = 12) -> Decode:
    options: Any = {"schedule": "flooding", "early_stop": False, "scale": 1.0, "offset": 0.0}
    decoder = vfem.BeliefPropagation(code, iterations, rule, **options).to(device)
    return lambda llr: decoder(llr).info


def _gradient(decode: Decode, llr: Tensor) -> Tensor:
    llr = llr.detach().requires_grad_()
    return torch.autograd.grad(torch.sigmoid(decode(llr)).sum(), llr)[0]


def _ldpc_race(
    info_bits: int, rule: str, target: str, device: str, *, backward: bool = False
) -> Race:
    code = vfem.LDPCCode.nr(info_bits, 2 * info_bits)
    llr = noisy_codewords(code, 128, info_bits, 2.5, device)
    for peer, decode in _sionna_ldpc(code, rule, device, 3).items():  # later, Sionna clips
        require_close(peer, _ours(code, rule, device, 3)(llr[:8] / 3), decode(llr[:8] / 3))

    def work(decode: Decode) -> Work:
        return partial(_gradient, decode, llr) if backward else partial(decode, llr)

    name = f"LDPC ({2 * info_bits}, {info_bits}), {rule}"
    if backward:
        name += ", forward and backward"
    peers = {peer: work(decode) for peer, decode in _sionna_ldpc(code, rule, device, 12).items()}
    return Race(name, work(_ours(code, rule, device)), peers, target, 128 * info_bits)


def _single_word_race(device: str) -> Race:
    code = vfem.LDPCCode.nr(8448, 16896)
    llr = noisy_codewords(code, 128, 8448, 2.5, device)
    decode = _ours(code, "min-sum", device)
    batch: dict[str, Work] = {"a word of the batch": partial(decode, llr)}
    return Race("one such word alone", partial(decode, llr[:1]), batch, "0.33", 8448, 1 / 128)


def _turbo_race(algorithm: str, device: str) -> Race:
    code = vfem.TurboCode.lte(6144)
    llr = noisy_codewords(code, 128, 6144, 1.2, device)
    peers = {}
    decoder = vfem.TurboDecoder(code, 6, algorithm).to(device)
    if find_spec("sionna"):
        from sionna.phy.fec.turbo import TurboDecoder, TurboEncoder

        encoder = TurboEncoder(constraint_length=4, terminate=True, device=device)
        name = {"exact": "map", "max-log": "maxlog"}[algorithm]
        options = {"algorithm": name, "hard_out": False, "device": device}
        once = vfem.TurboDecoder(code, 1, algorithm).to(device)(llr[:2]).info
        precise = TurboDecoder(encoder, num_iter=1, precision="double", **options)
        require_close(name, once, _negated(precise, llr[:2].double()))  # its float32 drifts
        peers[f"Sionna {name}"] = partial(
            _negated, TurboDecoder(encoder, num_iter=6, **options), llr
        )
    name = f"LTE turbo, 6144 bits, 6 iterations, {algorithm}"
    return Race(name, partial(decoder, llr), dict(peers), "50", 128 * 6144)


def ldpc_races(device: str) -> Iterator[Race]:
    """5G NR, 12 flooding iterations without early stopping, on 128 words."""
    yield _ldpc_race(1152, "min-sum", "200", device)
    yield _ldpc_race(1152, "sum-product", "60", device)
    yield _ldpc_race(1152, "min-sum", "50", device, backward=True)
    yield _ldpc_race(1152, "sum-product", "50", device, backward=True)
    yield _ldpc_race(8448, "min-sum", "200", device)
    yield _single_word_race(device)


def turbo_races(device: str) -> Iterator[Race]:
    yield _turbo_race("max-log", device)
    yield _turbo_race("exact", device)
