"""Our detector and BCJR inside your own torch model.

The receiver's amplifier saturates. A small network learns to undo that, with the gradient of the
information bits' loss flowing back through the decoder and the detector.
"""

import torch
from torch import Tensor, nn

import unfolded_vfem as vfem

USERS = 2
BITS = 64
NOISE_VAR = 0.1
code = vfem.ConvCode.from_octal(["7", "5"])
signatures = torch.linalg.cholesky(torch.tensor([[1.0, 0.8], [0.8, 1.0]])).T


class Receiver(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.correction = nn.Sequential(nn.Linear(1, 8), nn.Softplus(), nn.Linear(8, 1))
        self.detector = vfem.GaussianSISO()
        self.decoder = vfem.BCJR(code)

    def forward(self, samples: Tensor) -> Tensor:
        received = samples + self.correction(samples.unsqueeze(-1)).squeeze(-1)
        observation = vfem.Observation(received, signatures, noise_var=NOISE_VAR)
        prior = None
        for _ in range(2):
            decoded = self.decoder(self.detector(observation, prior, free_energy=False).extrinsic)
            prior = decoded.extrinsic
        return decoded.info


def simulate(frames: int) -> tuple[Tensor, Tensor]:
    bits = torch.randint(2, (frames, USERS, BITS)).float()
    clean = signatures @ vfem.modulate(code.encode(bits))
    return bits, torch.tanh(clean + NOISE_VAR**0.5 * torch.randn_like(clean))


def main() -> None:
    torch.manual_seed(0)
    model = Receiver()
    test_bits, test_samples = simulate(200)
    optimiser = torch.optim.Adam(model.parameters(), 0.05)
    for step in range(101):
        if step % 50 == 0:
            print(f"step {step}: BER {((model(test_samples) < 0) != test_bits).float().mean():.4f}")
        bits, samples = simulate(16)
        # Our LLRs are log P(0)/P(1), so the logit of a one is their negative.
        loss = nn.functional.binary_cross_entropy_with_logits(-model(samples), bits)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()


if __name__ == "__main__":
    main()
