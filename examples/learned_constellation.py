"""Learns 16 points and their labels' places for a coded link, by gradients through the receiver.

It starts from 16-PSK. Writes constellation.png and points.csv; then try
vfem ber --users 1 --points points.csv --ebn0 3 4 5
"""

import math

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

import unfolded_vfem as vfem

BITS = 128
NOISE_VAR = 0.17
code = vfem.ConvCode.from_octal(["23", "35"])


def unit_energy(points: Tensor) -> Tensor:
    return points / points.abs().square().mean().sqrt()


def send_and_receive(points: Tensor, frames: int) -> tuple[Tensor, Tensor]:
    """The bits, and their posterior LLRs."""
    bits = torch.randint(2, (frames, 1, BITS))
    interleaver = vfem.Interleaver.random(264)
    clean = vfem.modulate(interleaver(code.encode(bits)), points)
    seen = vfem.Observation(
        clean + NOISE_VAR**0.5 * torch.randn_like(clean), torch.ones(1, 1), None, NOISE_VAR
    )
    receiver = vfem.TurboReceiver(vfem.GaussianSISO(points), vfem.BCJR(code), iterations=2)
    return bits, receiver(seen, interleaver, free_energy=False).info[-1]


def main() -> None:
    torch.manual_seed(0)
    place = torch.arange(16)
    start = torch.exp(2j * math.pi / 16 * (place ^ place >> 1).argsort())
    free = start.clone().requires_grad_()
    optimiser = torch.optim.Adam([free], 0.02)
    for step in range(121):
        if step % 60 == 0:
            bits, llr = send_and_receive(unit_energy(free.detach()), 500)
            print(f"step {step}: BER {((llr < 0) != bits).float().mean():.4f}")
        bits, llr = send_and_receive(unit_energy(free), 64)
        optimiser.zero_grad()
        torch.nn.functional.binary_cross_entropy_with_logits(-llr, bits.float()).backward()
        optimiser.step()
    points = unit_energy(free.detach())
    np.savetxt("points.csv", points.numpy())
    figure = Figure(figsize=(4.4, 4.4), layout="constrained")
    axes = figure.subplots(subplot_kw={"aspect": "equal", "xlabel": "I", "ylabel": "Q"})
    axes.scatter(start.real, start.imag, color="lightgrey", label="16-PSK")
    axes.scatter(points.real, points.imag, label="learned")
    for label, point in enumerate(points.tolist()):
        axes.annotate(f" {label:04b}", (point.real, point.imag), fontsize=7)
    axes.legend(loc="upper right", fontsize=8)
    figure.savefig("constellation.png", dpi=110)


if __name__ == "__main__":
    main()
