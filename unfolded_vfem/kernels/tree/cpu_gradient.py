"""The tree search's backward pass. It searches each tile again, and then retraces both ways.

So training keeps the search's inputs and nothing else. Which children were kept is a constant. The
gradient of a log-sum goes to each of its terms with the share exp(term - log-sum).
"""

from typing import Any

from torch import Tensor

from ..gaussian.solver import row_start
from ..marginals.cpu import extrinsic_llrs
from ..simd.functions import exp, label_of
from ..simd.gradient import pull_back
from ..simd.jit import Kernel
from ..simd.lanes import Lanes, fma, minimum
from ..simd.memory import Places, allocated, scratch
from ..simd.tiles import Grid, Operand, Span, Tile, as_rows
from ..simd.trace import Cell, Index, loop, when
from .cpu import Job, Search
from .cpu_plan_gradient import PlanGradient, TreeGradients
from .tensor import Tree


def _share(term: Lanes, log_sum: Lanes) -> Lanes:
    return exp(minimum(term - log_sum, 0))


class _SearchGradient:
    """Its arrays are the gradients of the search's arrays of the same names."""

    def __init__(self, search: Search) -> None:
        self.search = search
        self.plan = PlanGradient(search.plan)
        self.kind = kind = search.kind
        dims = search.dims
        self.extrinsic = scratch(search.job.bits * dims, kind)
        # By depth.
        self.pruned = scratch(dims, kind)
        self.pruned_above = scratch(dims, kind)
        self.weights = scratch(dims * search.paths, kind)
        self.steps = scratch(dims * search.children, kind)
        # Of one depth.
        self.metrics = scratch(search.levels, kind)
        self.gains = scratch(search.paths, kind)
        self.totals = scratch(search.paths, kind)
        self.centres = scratch(2 * dims * search.paths, kind)
        self.onward = scratch(search.children, kind)
        self.surprises = scratch(search.children, kind)
        self.child_weights = scratch(search.children, kind)
        self.child_totals = scratch(search.children, kind)

    def read(self, tile: Tile, extrinsic_grad: Operand) -> None:
        bits = self.search.job.bits
        for dim in loop(0, self.search.dims):
            for bit in range(bits):
                given = tile.read(extrinsic_grad, dim * bits + bit)
                self.extrinsic[bit * self.search.dims + dim] = given

    def _retrace_demapping(self, depth: Index) -> None:
        search = self.search
        bits = search.job.bits
        first = depth * search.levels
        at = Places.of(search.plan.order[depth])
        given = [(self.extrinsic + bit * search.dims).gather(at) for bit in range(bits)]
        metrics = [search.metrics[first + level] for level in range(search.levels)]
        prior = search.plan.prior_at(depth)
        found = pull_back(extrinsic_llrs(metrics, prior), given, [*metrics, *prior])
        for bit in range(bits):
            self.plan.prior[depth * bits + bit] = found[search.levels + bit]
        for number, of_metric in enumerate(found[: search.levels]):
            self.metrics[number] = of_metric
        self.pruned_above[depth] = 0
        for level in loop(0, search.levels):
            guess = search.pruned_above[depth] + search.plan.first_guess[first + level]
            gradient = self.metrics[level] * _share(guess, search.metrics[first + level])
            self.plan.first_guess[first + level] = gradient
            self.pruned_above[depth] += gradient

    def _retrace_sums(self, depth: Index) -> None:
        """A child counts in its level's metric, and in its parent's gain."""
        search = self.search
        first = depth * search.levels
        self.plan.log_prior.fill(loop(first, first + search.levels), 0)
        for parent in loop(0, search.parents(depth)):
            place = depth * search.paths + parent
            self.weights[place] = 0
            for level in loop(0, search.levels):
                child = parent * search.levels + level
                onward = search.onward[child]
                in_metric = _share(search.weights[place] + onward, search.metrics[first + level])
                in_gain = _share(onward + search.plan.log_prior[first + level], search.gains[place])
                of_metric = self.metrics[level] * in_metric
                of_gain = self.gains[parent] * in_gain
                self.weights[place] += of_metric
                self.plan.log_prior[first + level] += of_gain
                self.steps[depth * search.children + child] = of_metric + of_gain
                self.onward[child] = of_metric + of_gain

    def retrace_ascent(self) -> None:
        search = self.search
        self.gains[0] = 0
        for depth in loop(0, search.dims):
            search.fill_onward(depth)
            self._retrace_demapping(depth)
            self._retrace_sums(depth)
            self.pruned[depth] = 0
            with when(depth < search.dims - 1):
                for path in loop(0, search.parents(depth + 1)):
                    child = search.kept_child(depth, path)
                    self.gains[path] = self.onward.gather(child)
                    self.onward.scatter(child, self.kind(0))
                for pruned_child in loop(0, search.parents(depth) * search.levels):
                    self.pruned[depth] += self.onward[pruned_child]

    def retrace_leaves(self, log_total_grad: Lanes, mean_steps_grad: Lanes) -> None:
        search = self.search
        log_total, mean_steps = search.leaves()
        for child in loop(0, search.parents(search.dims - 1) * search.levels):
            share = _share(search.child_weights[child], log_total)
            excess = search.leaf_steps(child) - mean_steps
            self.child_weights[child] = share * fma(mean_steps_grad, excess, log_total_grad)
            self.child_totals[child] = share * mean_steps_grad

    def _retrace_pruning(self, depth: Index) -> None:
        """It treats every child as pruned. `_retrace_promotion` overwrites the kept ones."""
        search = self.search
        below = search.pruned_above[depth + 1]
        gradient = self.pruned_above[depth + 1]
        through = gradient * _share(search.pruned_above[depth], below)
        self.pruned_above[depth] += through
        self.pruned[depth] += gradient - through
        for parent in loop(0, search.parents(depth)):
            for level in loop(0, search.levels):
                child = parent * search.levels + level
                step = search.steps[depth * search.children + child]
                log_prior = search.plan.log_prior[depth * search.levels + level]
                weight = search.weights[depth * search.paths + parent] + step + log_prior
                counted = self.kind(search.key(weight, child)) + search.job.pruned[depth]
                self.child_weights[child] = gradient * _share(counted, below)
                self.child_totals[child] = self.surprises[child] = 0

    def _retrace_promotion(self, depth: Index) -> None:
        search = self.search
        dims = search.dims
        paths = search.paths
        old = self.centres + (depth & 1) * dims * paths
        new = self.centres + ((depth & 1) ^ 1) * dims * paths
        old.fill(loop((depth + 1) * paths, dims * paths), 0)
        search.fill_surprises(depth)
        for path in loop(0, search.parents(depth + 1)):
            key = search.kept[depth * paths + path]
            child = search.kept_child(depth, path)
            parent = label_of(key, search.job.label_mask, shift=search.job.bits)
            self.child_weights.scatter(child, self.weights[(depth + 1) * paths + path])
            if search.job.with_leaves:
                self.child_totals.scatter(child, self.totals[path])
            surprise = search.surprises.gather(child)
            surprise_grad = Cell(self.kind(0))
            for later in loop(depth + 1, dims):
                place = row_start(later) + depth
                gradient = new[later * paths + path]
                surprise_grad.value = fma(gradient, search.plan.root[place], surprise_grad.value)
                self.plan.root[place] = fma(gradient, surprise, self.plan.root[place])
                (old + later * paths).add_at(parent, gradient)
            self.surprises.scatter(child, surprise_grad.value)

    def _retrace_branching(self, depth: Index) -> None:
        search = self.search
        first = depth * search.levels
        diagonal = row_start(depth) + depth
        unit = 1 / search.plan.root[diagonal]
        centres = self.centres + ((depth & 1) * search.dims + depth) * search.paths
        self.plan.site_terms.fill(loop(first, first + search.levels), 0)
        for parent in loop(0, search.parents(depth)):
            centres[parent] = self.totals[parent] = 0
            for level in loop(0, search.levels):
                child = parent * search.levels + level
                of_weight = self.child_weights[child]
                of_total = self.child_totals[child]
                of_step = self.steps[depth * search.children + child] + of_weight + of_total
                self.weights[depth * search.paths + parent] += of_weight
                self.totals[parent] += of_total
                self.plan.log_prior[first + level] += of_weight
                self.plan.site_terms[first + level] += of_step
                surprise = search.surprises[child]
                of_distance = fma(-of_step, surprise, self.surprises[child]) * unit
                centres[parent] -= of_distance
                self.plan.root[diagonal] -= of_distance * surprise

    def retrace_descent(self) -> None:
        """The leaves' `child_weights` and `child_totals` must be set."""
        search = self.search
        self.plan.root.fill(loop(0, row_start(search.dims)), 0)
        self.surprises.fill(loop(0, search.children), 0)
        for depth in loop(search.dims - 1, -1, -1):
            with when(depth < search.dims - 1):
                self._retrace_pruning(depth)
                self._retrace_promotion(depth)
            self._retrace_branching(depth)
        for depth in loop(0, search.dims):
            self.plan.centre[depth] = self.centres[depth * search.paths]


@Kernel
def _differentiate(span: Span, results: Any, job: Job, given: Any) -> None:
    outputs = TreeGradients(*results)
    extrinsic_grad, *leaves_grad = given
    search = Search(job)
    gradient = _SearchGradient(search)
    allocated()
    for tile in span.tiles():
        search.plan.make(tile)
        search.descend()
        search.ascend()
        gradient.read(tile, extrinsic_grad)
        gradient.retrace_ascent()
        if job.with_leaves:
            log_total_grad, mean_steps_grad = tile.whole(leaves_grad[0], 2)
            gradient.retrace_leaves(log_total_grad, mean_steps_grad)
            log_scale_grad = log_total_grad + mean_steps_grad
        else:
            gradient.child_weights.fill(loop(0, search.children), 0)
            gradient.child_totals.fill(loop(0, search.children), 0)
            log_scale_grad = search.kind(0)
        gradient.retrace_descent()
        gradient.plan.write(tile, outputs, log_scale_grad)
        for depth in loop(0, search.dims):
            tile.write(outputs.pruned, depth, gradient.pruned[depth])


def backward(*inputs: Any) -> tuple[Tensor, ...]:
    *tensors, paths, with_leaves, extrinsic_grad, leaves_grad = inputs
    tree = Tree(*tensors)
    frames, _, times = tree.mean.shape
    grid = Grid(frames, times)
    job = Job.of(grid, tree, paths, with_leaves=with_leaves)
    *of_symbols, of_pruned = (x.new_empty(x.shape) for x in tree[: len(TreeGradients._fields)])
    outputs = [*map(as_rows, of_symbols), of_pruned.view(1, -1, 1, 1)]
    gradients = [extrinsic_grad, leaves_grad] if with_leaves else [extrinsic_grad]
    given = [grid.input(as_rows(gradient)) for gradient in gradients]
    grid.run(_differentiate, outputs, job, given, cost=3 * job.cost())
    return *of_symbols, of_pruned
