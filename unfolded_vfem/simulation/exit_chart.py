"""EXIT curves of a detector and a decoder, and the trajectory that the receiver really takes."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..detectors.protocol import as_output
from ..kernels.random.op import FrameRandom
from ..link.footprint import check_memory
from .diagnostics import mutual_information, trace
from .simulator import Simulator

# Deviations of consistent Gaussian LLRs, spread about evenly over mutual information 0 to 1.
_DEVIATIONS = (0, 0.5, 0.8, 1.1, 1.3, 1.5, 1.7, 1.9, 2.1, 2.3, 2.5, 2.8, 3.1, 3.5, 4, 4.7, 6, 12)


class ExitChart(NamedTuple):
    """Points (information into the detector, information out of it), in bits."""

    detector: list[tuple[float, float]]
    decoder: list[tuple[float, float]]
    trajectory: list[tuple[float, float]]


def _gaussian_llrs(bits: Tensor, deviation: float, noise: Tensor) -> Tensor:
    return (1 - 2 * bits.to(noise.dtype)) * deviation**2 / 2 + deviation * noise


@torch.no_grad()
def measure_exit(simulator: Simulator, count: int) -> ExitChart:
    """The detector's curve is for the true channel, in the flooding schedule."""
    if simulator.receiver.modulations is not None:
        raise ValueError("an EXIT chart needs one modulation for all users")
    link = simulator.link
    if link.transmitter.versions[0]:  # the decoder alone assumes that
        raise ValueError("an EXIT chart needs redundancy_versions to start with 0")
    check_memory(link, simulator.receiver, count, simulator.device)
    parts = simulator.receiver.layers[-1].parts
    frames = link.frames_at(0, count, simulator.device)
    length = link.symbols * link.transmitter.bits_a_symbol
    random = FrameRandom(simulator.settings.seed, 0, count, frames.bits.device)
    noise = random.normal(0, *frames.coded.shape[1:], dtype=link.dtype.to_real())
    codewords = (
        frames.coded if frames.interleaver is None else frames.interleaver.inverse(frames.coded)
    )
    chart = ExitChart([], [], [(0.0, 0.0)])
    for deviation in _DEVIATIONS:
        prior = _gaussian_llrs(frames.coded, deviation, noise)
        padded = pad(prior, (0, length - link.coded_bits))
        extrinsic = as_output(parts.detector(frames.truth, padded)).extrinsic
        given = mutual_information(prior, frames.coded)
        chart.detector.append((given, mutual_information(extrinsic, frames.coded)))
        decoded = parts.decoder(_gaussian_llrs(codewords, deviation, noise)).extrinsic
        chart.decoder.append((mutual_information(decoded, codewords), given))
    series = trace(simulator.receiver, frames).by_iteration
    for detected, fed_back in zip(
        series["information/detector"], series["information/decoder"], strict=True
    ):
        chart.trajectory.extend([(chart.trajectory[-1][0], detected), (fed_back, detected)])
    return chart
