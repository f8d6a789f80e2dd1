"""Looks inside a receiver: free energy, mutual information and errors at every iteration."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from ..channel.records import Offsets
from ..link.frames import Frames
from ..receiver.cross_entropy import signed
from ..receiver.driver import Transmission
from ..receiver.layer import estimates_of
from ..settings.describe import driver_of
from .outcome import EstimationErrors

_OFFSET_NAMES = ("delay in s", "carrier offset in Hz", "wandering phase in rad")


class Trace(NamedTuple):
    by_iteration: dict[str, list[float]]
    by_sweep: dict[str, list[float]]  # all iterations' inner sweeps, one after another
    llrs: dict[str, list[Tensor]]  # each iteration's, signed so that positive is right


def mutual_information(llr: Tensor, bits: Tensor) -> float:
    """Between bits and their LLRs, from a histogram, so overconfident LLRs are not penalised."""
    values = signed(llr, bits).flatten().double().cpu()
    if not values.any():
        return 0.0
    # Bins of equal population in |llr|; each is a binary symmetric channel.
    wrong = ((values < 0) + 0.5 * (values == 0))[values.abs().argsort()]
    loss = 0.0
    for part in wrong.tensor_split(max(1, min(50, len(wrong) // 500))):
        chance = part.mean()
        loss += float(torch.special.entr(chance) + torch.special.entr(1 - chance)) * len(part)
    return 1 - loss / len(wrong) / math.log(2)


def _offset_series(found: Offsets, true: Offsets | None) -> dict[str, Tensor]:
    """Root mean squares over the frames and the users."""
    series = {}
    for index, name in enumerate(_OFFSET_NAMES):
        series[f"offsets/{name}"] = found[index].square().mean().sqrt()
        if true is not None:
            series[f"offsets/error of the {name}"] = (
                (found[index] - true[index]).square().mean().sqrt()
            )
    return series


@torch.no_grad()
def trace(model: nn.Module, frames: Frames, version: int = 0) -> Trace:
    """Means over `frames` of this redundancy `version`. Free energies are in nats a coded bit."""
    result = Trace({}, {}, {})
    per_frame = frames.coded[0].numel()
    driver = driver_of(model)
    estimates = estimates_of(driver.receiver.layers)
    sent = Transmission(frames.observation, frames.interleaver, version)
    for _, state in driver.states(sent, sweeps=True):
        assert state.info is not None and state.terms is not None
        terms = state.terms
        info = signed(state.info, frames.bits)
        energies = {
            "total": terms.total(),
            "expected energy": terms.energy,
            "divergence from prior": terms.divergence,
        }
        if estimates - {"noise"}:
            has_pilots = frames.observation.layout is not None
            energies["channel divergence" if has_pilots else "parameter prior"] = terms.parameters
        series = {
            "errors/BER": (info < 0).double().mean(),
            "errors/cross-entropy": softplus(-info).mean(),
            "information/detector": mutual_information(state.message, frames.coded),
            "information/decoder": mutual_information(state.decoded, frames.coded),
        }
        for name, values in energies.items():
            sweeps = (values.mean(1) / per_frame).tolist()
            series[f"free energy/{name}"] = sweeps[-1]
            result.by_sweep.setdefault(name, []).extend(sweeps)
        if estimates:
            seen = state.observation
            misses = EstimationErrors(frames.truth)
            noise = misses.of_noise(seen.known_noise())
            channel = misses.of_channel(seen.response, seen.amplitudes)
            series |= {
                "estimation error/noise": noise.mean(),
                "estimation error/channel": channel.mean(),
            }
        if state.offsets is not None:
            series |= _offset_series(state.offsets, frames.truth.offsets)
        for name, value in series.items():
            result.by_iteration.setdefault(name, []).append(float(value))  # type: ignore[arg-type]
        result.llrs.setdefault("detector", []).append(signed(state.message, frames.coded))
        result.llrs.setdefault("decoder", []).append(info)
    return result
