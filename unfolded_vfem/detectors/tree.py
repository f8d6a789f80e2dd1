"""The tree search."""

from torch import Tensor

from ..channel.model import LinearModel
from ..channel.modulation import NameOrPoints
from ..channel.size import FrameSize
from ..kernels.constants import constant
from ..kernels.library import has_kernels
from ..kernels.mapping.op import refit_sites, symbol_moments
from ..kernels.tree.op import search
from ..kernels.tree.tensor import Leaves, Tree
from ..parts.learnable import Learnable, factor
from ..support.limits import MAX_ITERATIONS, MAX_PATHS
from ..support.messages import count_within
from .base import Detector
from .beliefs import gaussian_energy
from .protocol import Belief, Energy, Request

_KNOTS = 5  # depths with a weight of their own, so that one checkpoint serves any number of users
PRUNED_WEIGHT = factor("pruned_weight", "tree", used_by="detect").for_each(_KNOTS)
_LEAST_VARIANCE = 0.02  # of a site; a narrower one would hide the levels that its prior doubts
_SHALLOW = 16  # real dimensions; with as many paths, a sweep adds nothing to such a tree
_EP_STEP = (0.5, 1.0)  # the damping, and 1 / temperature


class TreeSearch(Detector):
    """A breadth-first search with soft outputs, close to `ExactAPP` at a small part of its cost.

    It starts from a Gaussian belief N(mu, S), in which a Gaussian site stands in for each prior. It
    decides the real dimensions one by one, the surest first. A path gets a child for each level x
    of dimension k, whose weight is the path's times

        N(x; mu_k, S_kk) prior_k(x) / site_k(x).

    The heaviest children are kept. A pruned child still counts with its weight, so the extrinsic
    LLRs [B, K, T*m] need no clipping. The free energy [B] is -log sum p(r, b) over the complete
    paths, which is at least -log p(r).

    It takes BPSK and square QAM, and no taps.

    Args:
        paths: those kept at each depth. With L levels and D real dimensions, L^(D - 1) paths leave
            nothing to prune, and give the result of `ExactAPP`.
        sweeps: of `EP`, which refit the sites before the search. By default there is one if there
            are more real dimensions than paths, or more than 16. Otherwise there is none.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> channel = torch.tensor([[1.0, 0.5], [0.0, 1.0]])
        >>> seen = vfem.Observation(channel @ torch.tensor([[1.0], [-1.0]]), channel, noise_var=0.5)
        >>> vfem.TreeSearch(paths=2)(seen).extrinsic.flatten().round(decimals=2)
        tensor([ 3.6900, -4.3300])
    """

    handles_memory = False

    def __init__(
        self,
        modulation: NameOrPoints = "bpsk",
        backend: str = "auto",
        *,
        paths: int = 16,
        sweeps: int | None = None,
    ) -> None:
        super().__init__(modulation, backend)
        self.paths = count_within("paths", paths, 1, MAX_PATHS)
        self.sweeps = None if sweeps is None else count_within("sweeps", sweeps, 0, MAX_ITERATIONS)

    def learnables(self, iteration: int) -> list[Learnable]:
        return [PRUNED_WEIGHT]

    def detect(self, model: LinearModel, prior: Tensor, request: Request) -> Belief:
        gram, matched = model.equations()
        mean, variance = self._sites(model, prior)
        tree = Tree(
            gram=gram,
            matched=matched,
            mean=mean,
            variance=variance,
            prior=self.scheme.by_dimension(prior),
            levels=self.scheme.table(prior).squeeze(1),
            pruned=_by_depth(request.learned.get(PRUNED_WEIGHT.name), model.dims, prior),
        )
        found = search(tree, self.paths, with_leaves=request.energy, backend=self.backend)
        extrinsic = self.scheme.by_user(found.extrinsic)
        if found.leaves is None:
            return Belief(extrinsic)
        return Belief(extrinsic, (_energy(model, tree, found.leaves),))

    def _sites(self, model: LinearModel, prior: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of the Gaussians that stand in for the undecided priors."""
        site = symbol_moments(self.scheme, prior, self.backend)
        is_deep = model.dims > min(self.paths, _SHALLOW)
        for _ in range(int(is_deep) if self.sweeps is None else self.sweeps):
            shift, precision, _ = model.cavity(*site)
            rows = shift, precision, *site
            step = constant(_EP_STEP, prior)
            site = refit_sites(
                self.scheme, prior, rows, step, damps="moments", backend=self.backend
            )
        mean, variance = site
        return mean, variance.clamp(min=_LEAST_VARIANCE)

    def _paths_at(self, size: FrameSize) -> tuple[int, int]:
        """The paths that it keeps, and the levels of a dimension."""
        levels = 1 << self.scheme.depth
        return min(self.paths, levels ** (size.dims - 1)), levels

    def working_values(self, size: FrameSize) -> float:
        paths, levels = self._paths_at(size)
        per_symbol = 8 * size.dims * levels
        if not has_kernels(self.backend, size.device):  # the twin holds whole trees
            per_symbol += size.dims * (paths * (levels + 6) + 12 * size.dims)
        return super().working_values(size) + per_symbol * size.symbols

    def relative_cost(self, size: FrameSize) -> int:
        paths, levels = self._paths_at(size)
        return max(1, paths * levels // 64)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, paths={self.paths}"


def _by_depth(knots: Tensor | None, dims: int, like: Tensor) -> Tensor:
    """The log of the pruned paths' weight at each depth, linear between the knots."""
    if knots is None:
        return like.new_zeros(dims)
    # On a GPU, the gradient of `interpolate` has no deterministic mode.
    places = [depth * (_KNOTS - 1) / max(1, dims - 1) for depth in range(dims)]
    shares = [tuple(max(0.0, 1 - abs(place - knot)) for knot in range(_KNOTS)) for place in places]
    return (constant(tuple(shares), knots) * knots.log()).sum(1)


def _energy(model: LinearModel, tree: Tree, leaves: Leaves) -> Energy:
    """A leaf's misfit is the Gaussian belief's free energy less the sum of the leaf's steps."""
    cavity = model.cavity(tree.mean, tree.variance)
    start = gaussian_energy(model, tree.mean, tree.variance, cavity)
    return Energy(
        misfit=start.misfit + start.divergence - leaves.mean_steps.sum(1),
        divergence=(leaves.mean_steps - leaves.log_total).sum(1),
    )
