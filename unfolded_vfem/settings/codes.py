"""Codes from settings, and the way back. registry.py names these functions."""

from collections.abc import Sequence

import torch

from ..channel.arguments import Numbers
from ..coding.convolutional import ConvCode
from ..coding.ldpc.code import LDPCCode
from ..coding.ldpc.matrix import BlockMatrix
from ..coding.turbo import TurboCode
from ..kernels.random.op import FrameRandom
from .parse import Given
from .values import BlockTable


def from_matrix(parity_checks: BlockTable | None) -> LDPCCode:
    if parity_checks is None:
        raise ValueError("code 'ldpc' needs its matrix: write `code: FILE.alist`, or use ldpc-nr")
    return LDPCCode(BlockMatrix(*parity_checks))


def nr(
    info_bits: int,
    coded_bits: int,
    bits_per_symbol: int,
    redundancy_version: int = 0,
    base_graph: int | None = None,
) -> LDPCCode:
    return LDPCCode.nr(
        info_bits,
        coded_bits,
        bits_per_symbol,
        redundancy_version=redundancy_version,
        base_graph=base_graph,
    )


def turbo(
    generators: Sequence[str],
    feedback: str | None,
    termination: str,
    puncture: Numbers | None,
    info_bits: int,
    permutation: Numbers | None = None,
) -> TurboCode:
    """Without a `permutation`, a random one that depends on the length alone."""
    if permutation is None:
        permutation = FrameRandom(0, 0, 1, torch.device("cpu")).permutations(0, info_bits)[0]
    constituent = ConvCode(generators, termination, feedback or generators[0])
    return TurboCode(constituent, permutation, puncture=puncture)


def settings_of(code: object) -> Given | None:
    """Those of one of our codes of fixed length."""
    if type(code) is LDPCCode:
        sizes = {"info_bits": code.info_bits}
        if code.nr_arguments is None:
            return sizes | {"code": "ldpc", "parity_checks": tuple(code.blocks)}
        options = tuple(sorted(code.nr_arguments.items()))
        return sizes | {"code": "ldpc-nr", "coded_bits": code.coded_bits, "code_options": options}
    if type(code) is not TurboCode:
        return None
    given = {"code": "turbo-lte", "info_bits": code.info_bits, "puncture": code.puncture}
    if code.is_lte:
        return given
    given |= {
        name: getattr(code.constituent, name) for name in ("generators", "feedback", "termination")
    }
    return given | {"code": "turbo", "code_options": (("permutation", tuple(code.order.tolist())),)}
