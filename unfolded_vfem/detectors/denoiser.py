"""What passes between EP and a network that takes the place of its denoiser."""

from torch import Tensor, nn

from ..channel.model import Cavity, LinearModel

_LEAST_PRECISION = 1e-6  # of a dimension that the samples say nothing about


class Sweep:
    """One sweep of EP, as its denoiser sees it.

    The model is r = H x + n with unit noise, in D real dimensions. They form G groups of P points:
    each dimension is a group in BPSK and square QAM, and each symbol in other constellations.

    Attributes:
        index: counts the sweeps from zero.
        mean, variance: of the cavity, [B, D, T].
        log_likelihood: the cavity at each point, less a constant, [B, G, T, P]. A denoiser that
            returns it changes nothing.
        memory: what the denoiser returned beside its last result; None at first.
    """

    def __init__(
        self, index: int, model: LinearModel, prior: Tensor, cavity: Cavity, memory: object
    ) -> None:
        self.index = index
        self.variance = 1 / cavity.precision.clamp(min=_LEAST_PRECISION)
        self.mean = cavity.shift * self.variance
        self.log_likelihood = model.modulation.log_likelihood(cavity.shift, cavity.precision)
        self.memory = memory
        self._model = model
        self._prior = prior

    @property
    def points(self) -> Tensor:
        """A group's points, [P, 1] or as real and imaginary parts [P, 2]."""
        return self._model.modulation.table(self.mean).clone()

    @property
    def log_prior(self) -> Tensor:
        """Of each point, [B, G, T, P]. EP adds it to the denoiser's result."""
        return self._model.modulation.log_prior(self._prior)

    @property
    def gram(self) -> Tensor:
        """H'H, [B, D, D, 1 or T]. Not for a channel with taps."""
        if self._model.has_memory:
            raise ValueError("a denoiser cannot have `gram` on a channel with memory (taps)")
        return self._model.equations()[0].to(self.mean.dtype)

    @property
    def matched(self) -> Tensor:
        """H'r, [B, D, T]."""
        return self._model.equations()[1].to(self.mean.dtype)


def denoise(denoiser: nn.Module, sweep: Sweep) -> tuple[Tensor, object]:
    """Its checked log-likelihoods, and its memory."""
    result = denoiser(sweep)
    has_memory = isinstance(result, tuple) and len(result) == 2
    log_likelihood, memory = result if has_memory else (result, None)
    wanted = sweep.log_likelihood
    if not isinstance(log_likelihood, Tensor) or log_likelihood.shape != wanted.shape:
        is_tensor = isinstance(log_likelihood, Tensor)
        got = list(log_likelihood.shape) if is_tensor else type(log_likelihood).__name__
        raise ValueError(
            f"{type(denoiser).__name__} must return log-likelihoods {list(wanted.shape)}, bare or "
            f"with a memory; got {got}"
        )
    return log_likelihood.to(wanted.dtype), memory
