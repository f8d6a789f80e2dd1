"""The tree search in plain torch; docs/reference/derivations.md derives it.

It starts from the posterior N(mu, S) of r = H x + n under the Gaussian sites N(mean, variance), and
decides one real dimension at each depth. A path that gives dimension k the level x gains

    step = log N(x; mu_k, S_kk) - log site_k(x),    and the log prior of x,

where mu_k and S_kk are conditioned on the path. Each site is scaled so that, before any decision,
the children of its dimension would weigh one in all. Their steps are then its `first_guess`.
Inside, the B T symbol vectors share one axis n.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..gaussian.tensor import posterior_tensor
from ..limits import IMPOSSIBLE
from ..marginals.tensor import extrinsic_llrs, pattern_weights

# The two parts of a complex symbol tie exactly. The first must win, whatever the rounding.
TIE_BREAK = 1e-6
LEAST_VARIANCE = 1e-30


class Tree(NamedTuple):
    """What is searched. Each of the D dimensions has q bits, and L = 2^q levels."""

    gram: Tensor  # H'H, [B, D, D, 1 or T], in float64
    matched: Tensor  # H'r, [B, D, T], in float64
    mean: Tensor  # of the sites, [B, D, T]
    variance: Tensor
    prior: Tensor  # LLRs, [B, D, q, T]
    pruned: Tensor  # the log of a pruned path's factor at each depth, [D]
    levels: Tensor  # in the order of their labels, [L]; constants, which get no gradient


class Leaves(NamedTuple):
    """The complete paths, as if the sites were not scaled. Both are [B, T]."""

    log_total: Tensor  # of their weights
    mean_steps: Tensor  # the sum of a leaf's steps, averaged with those weights


class Found(NamedTuple):
    extrinsic: Tensor  # [B, D, q, T]
    leaves: Leaves | None  # if they were asked for


class _Plan(NamedTuple):
    """The Gaussian posterior in the order of the decisions: x = centre + root z, for white z."""

    order: Tensor  # [n, D]
    centre: Tensor  # [n, D]
    root: Tensor  # lower triangular, [n, D, D]
    site_terms: Tensor  # the part of each step that no path changes, [n, D, L]
    first_guess: Tensor  # [n, D, L]
    log_prior: Tensor  # [n, D, L]
    log_scale: Tensor  # of all sites together, [n]


class _Depth(NamedTuple):
    """What the way down leaves for the way up. It had M parents."""

    weights: Tensor  # of the parents, [n, M, 1]
    steps: Tensor  # to their children, [n, M, L]
    kept: Tensor  # the children's indices among M L, [n, M']
    dropped: Tensor  # the log of the other children's total weight, [n]


def _surest_first(covariance: Tensor) -> Tensor:
    """The pivots of a Cholesky factorisation that always takes the least variance left."""
    count, dims, _ = covariance.shape
    handicap = 1 + TIE_BREAK * torch.arange(dims, device=covariance.device, dtype=covariance.dtype)
    left = covariance.diagonal(0, 1, 2)
    columns = covariance.new_zeros(count, dims, dims)
    order = []
    for depth in range(dims):
        pivot = (left * handicap).argmin(1, keepdim=True)
        row = pivot.unsqueeze(2).expand(-1, 1, dims)
        column = covariance.gather(1, row) - columns.gather(1, row) @ columns.mT
        column = column.squeeze(1) * left.gather(1, pivot).clamp(min=LEAST_VARIANCE).rsqrt()
        columns = columns.select_scatter(column, 2, depth)
        left = (left - column.square()).scatter(1, pivot, torch.inf)
        order.append(pivot)
    return torch.cat(order, 1)


def _by_depth(values: Tensor, order: Tensor) -> Tensor:
    """[B, T, D, L] as [n, D, L], in the order of the decisions."""
    values = values.flatten(0, 1)
    return values.gather(1, order.unsqueeze(2).expand_as(values))


def _surprisal(levels: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    """-log N(level; mean, variance), less a constant, along a new last axis."""
    variance = variance.unsqueeze(-1)
    return ((levels - mean.unsqueeze(-1)).square() / variance + variance.log()) / 2


def _plan(tree: Tree) -> _Plan:
    """It is made in float64."""
    inputs = tree.gram, tree.matched, tree.mean, tree.variance
    variance, covariance, solution, *_ = posterior_tensor(*inputs)
    centre = tree.mean.mT + solution
    log_prior = pattern_weights(tree.prior).log_softmax(2).movedim(3, 1)
    of_sites = _surprisal(tree.levels.double(), tree.mean.mT.double(), variance)
    ratios = of_sites - _surprisal(tree.levels.double(), centre, covariance.diagonal(0, 2, 3))
    log_scales = (ratios + log_prior).logsumexp(3, keepdim=True)
    covariance = covariance.flatten(0, 1)
    order = _surest_first(covariance.detach())
    rows = order.unsqueeze(2).expand_as(covariance)
    root = torch.linalg.cholesky_ex(covariance.gather(1, rows).gather(2, rows.mT)).L
    site_terms = _by_depth(of_sites - log_scales, order) - root.diagonal(0, 1, 2).log()[..., None]
    dtype = tree.mean.dtype
    return _Plan(
        order=order,
        centre=centre.flatten(0, 1).gather(1, order).to(dtype),
        root=root.to(dtype),
        site_terms=site_terms.to(dtype),
        first_guess=_by_depth(ratios - log_scales, order).to(dtype),
        log_prior=_by_depth(log_prior, order),
        log_scale=log_scales.sum((2, 3)).flatten().to(dtype),
    )


def _descend(plan: _Plan, levels: Tensor, paths: int) -> tuple[list[_Depth], Tensor, Tensor]:
    """Each depth's record, and the leaves' log-weights and sums of steps, both [n, leaves]."""
    count, dims = plan.order.shape
    centres = plan.centre.unsqueeze(1)  # of the undecided dimensions, on each path
    weights = totals = plan.centre.new_zeros(count, 1)
    depths = []
    for depth in range(dims):
        surprise = (levels - centres[..., :1]) / plan.root[:, depth, depth, None, None]
        steps = plan.site_terms[:, None, depth] - surprise.square() / 2
        children = (weights.unsqueeze(2) + steps + plan.log_prior[:, None, depth]).flatten(1)
        width = children.shape[1] if depth == dims - 1 else min(paths, children.shape[1])
        kept = children.detach().topk(width, 1, sorted=False).indices
        dropped = children.scatter(1, kept, IMPOSSIBLE).logsumexp(1)
        depths.append(_Depth(weights.unsqueeze(2), steps, kept, dropped))
        weights = children.gather(1, kept)
        totals = (totals.unsqueeze(2) + steps).flatten(1).gather(1, kept)
        parents = (kept // len(levels)).unsqueeze(2).expand(-1, -1, dims - depth - 1)
        pull = surprise.flatten(1).gather(1, kept).unsqueeze(2)
        centres = (
            centres[..., 1:].gather(1, parents) + pull * plan.root[:, None, depth + 1 :, depth]
        )
    return depths, weights, totals


def _ascend(depths: list[_Depth], plan: _Plan, pruned: Tensor) -> list[Tensor]:
    """For each depth, what its children say of the levels, [n, L]."""
    gains = torch.zeros_like(depths[-1].steps).flatten(1)  # log(a subtree's weight / its root's)
    by_depth = []
    for depth, (weights, steps, kept, _) in reversed(list(enumerate(depths))):
        factor = pruned[depth].expand(steps.shape).flatten(1)
        onward = steps + factor.scatter(1, kept, gains).view_as(steps)
        by_depth.append((weights + onward).logsumexp(1))
        gains = (onward + plan.log_prior[:, None, depth]).logsumexp(2)
    return by_depth[::-1]


def _with_guesses(said: list[Tensor], depths: list[_Depth], plan: _Plan, pruned: Tensor) -> Tensor:
    """[n, D, L]. The paths that were pruned above a depth add its first guess."""
    above = torch.full_like(depths[0].dropped, IMPOSSIBLE)
    by_depth = []
    for depth, record in enumerate(depths):
        guess = above.unsqueeze(1) + plan.first_guess[:, depth]
        by_depth.append(torch.stack([said[depth], guess]).logsumexp(0))
        above = torch.stack([above, record.dropped + pruned[depth]]).logsumexp(0)
    return torch.stack(by_depth, 1)


def search_tensor(*inputs: Any) -> tuple[Tensor, Tensor]:
    """The extrinsic LLRs and the `Leaves` [B, 2 or 0, T], from (*tree, paths, with_leaves)."""
    *tensors, paths, with_leaves = inputs
    tree = Tree(*tensors)
    frames, _, times = tree.mean.shape
    plan = _plan(tree)
    depths, weights, totals = _descend(plan, tree.levels, paths)
    by_depth = _with_guesses(_ascend(depths, plan, tree.pruned), depths, plan, tree.pruned)
    places = plan.order.unsqueeze(2).expand_as(by_depth)
    by_dimension = torch.zeros_like(by_depth).scatter(1, places, by_depth)
    log_likelihood = by_dimension.unflatten(0, (frames, times)).movedim(1, 3).contiguous()
    extrinsic = extrinsic_llrs(log_likelihood, tree.prior)
    if not with_leaves:
        return extrinsic, extrinsic.new_empty(frames, 0, times)
    log_total = weights.logsumexp(1) + plan.log_scale
    mean_steps = (weights.softmax(1) * totals).sum(1) + plan.log_scale
    return extrinsic, torch.stack([log_total.view(frames, -1), mean_steps.view(frames, -1)], 1)
