"""The linear part of what an amplifier does to a grid: a gain that is smooth over the band."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..estimation.moments import power
from ..kernels.precision import full_precision

_TERMS = 7  # of a polynomial
_RIDGE = 1e-6  # for a band with gaps
_TINY = 1e-20


class LinearGain(NamedTuple):
    """A weighted least-squares fit of output = gain sent, for each frame and layer."""

    terms: Tensor  # [B, L, 1, J]
    variances: Tensor  # of the terms, for errors of the variance 1 / weights
    basis: Tensor  # Legendre's polynomials, [J, F]

    @classmethod
    def fit(cls, sent: Tensor, output: Tensor, weights: Tensor) -> "LinearGain":
        """All are [B, L, S, F]."""
        polynomials = np.polynomial.legendre.legvander(
            np.linspace(-1, 1, sent.shape[-1]), _TERMS - 1
        )
        basis = torch.from_numpy(polynomials.T).to(sent)
        energies = (weights * power(sent)).sum(2, keepdim=True)
        ridge = _RIDGE * energies.sum(3, keepdim=True) + _TINY
        with full_precision(sent.device):
            gram = (basis * energies) @ basis.mT + ridge * torch.eye(_TERMS).to(sent)
            inverse = torch.linalg.inv_ex(gram).inverse
            matched = (weights * output * sent.conj()).sum(2, keepdim=True) @ basis.mT
            return cls(matched @ inverse, inverse.diagonal(0, 2, 3).real.unsqueeze(2), basis)

    def values(self) -> Tensor:
        """[B, L, 1, F]."""
        with full_precision(self.basis.device):
            return self.terms @ self.basis

    def above(self, variance: Tensor) -> "LinearGain":
        """Without the terms that errors of this `variance` could have caused."""
        shares = variance * self.variances / power(self.terms).clamp(min=_TINY)
        return self._replace(terms=self.terms * (1 - shares.clamp(max=1).square()))
