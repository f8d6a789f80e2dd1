"""The tree search's kernel, with a symbol vector in each lane. tensor.py has the equations.

The plan is made in float64, and the search runs in the precision of the inputs. Child number
`parent * levels + level` continues a parent with a level.
"""

from typing import Any, NamedTuple

from torch import Tensor

from ..gaussian.solver import Problem, row_start
from ..limits import IMPOSSIBLE
from ..marginals.cpu import extrinsic_llrs
from ..simd.functions import exp, label_of, labelled
from ..simd.jit import Fixed, Kernel
from ..simd.lanes import DOUBLE, Lanes, fma
from ..simd.memory import Places, allocated, scratch
from ..simd.tiles import Grid, Operand, Span, as_rows
from ..simd.trace import Cell, Index, as_int, least, loop, when
from .cpu_plan import Plan
from .selection import Network, comparisons
from .sums import column_log_sums, log_sum
from .tensor import Tree

_MOST_SINGLE_KEYS = 256  # the labels of more would leave a float32 key too few digits


class Job(NamedTuple):
    problem: Problem
    prior: Operand
    levels: Any
    bits: int  # of a dimension
    pruned: Any
    paths: Index
    network: Network
    label_mask: Index  # covers the number of any child
    has_double_keys: bool
    with_leaves: bool

    @classmethod
    def of(cls, grid: Grid, tree: Tree, paths: int, *, with_leaves: bool) -> "Job":
        _, dims, bits, _ = tree.prior.shape
        level_count = 1 << bits
        problem = Problem.of(grid, (tree.gram, tree.matched, tree.mean, tree.variance))
        children = paths * level_count
        prunes = paths < level_count ** (dims - 1)
        pairs = comparisons(paths if prunes else 1, level_count)
        return cls(
            problem=problem._replace(dims=dims),  # one kernel for all sizes
            prior=grid.input(as_rows(tree.prior)),
            levels=tree.levels.contiguous(),
            bits=Fixed(bits),
            pruned=tree.pruned.contiguous(),
            paths=paths,
            network=Network(pairs, len(pairs)),
            label_mask=(1 << (children - 1).bit_length()) - 1,
            has_double_keys=children > _MOST_SINGLE_KEYS,
            with_leaves=with_leaves,
        )

    def cost(self) -> int:
        """The multiplications of one symbol vector."""
        dims = self.problem.dims
        return dims * (dims * dims + self.paths * (dims + (40 << self.bits)))


class Search:
    def __init__(self, job: Job) -> None:
        self.job = job
        self.plan = Plan(job.problem, job.prior, job.levels, job.bits)
        self.kind = kind = job.prior.data.kind
        self.dims = dims = job.problem.dims
        self.paths = paths = job.paths
        self.levels = levels = 1 << job.bits
        self.children = children = levels * paths
        self.extrinsic = scratch(job.bits * dims, kind)  # by bit, then by dimension
        # By depth, for the way up and for the gradient.
        self.weights = scratch(dims * paths, kind)
        self.steps = scratch(dims * children, kind)
        self.pruned_above = scratch(dims, kind)
        self.kept = scratch(dims * paths, DOUBLE if job.has_double_keys else kind)
        self.gains = scratch(dims * paths, kind)
        self.metrics = scratch(dims * levels, kind)
        # Of one depth. The next is written to the other half of `centres` and `totals`.
        self.centres = scratch(2 * dims * paths, kind)
        self.totals = scratch(2 * paths, kind)
        self.surprises = scratch(children, kind)
        self.child_weights = scratch(children, kind)
        self.keys = scratch(children, self.kept.kind)  # those weights, labelled with their children
        self.onward = scratch(children, kind)

    def parents(self, depth: Index) -> Index:
        """How many there are at this depth."""
        unpruned = as_int(1) << least(as_int(depth) * self.job.bits, 32)
        return least(unpruned, self.paths)

    def kept_child(self, depth: Index, path: Index) -> Places:
        """The child at this depth that is the next depth's parent number `path`."""
        return label_of(self.kept[depth * self.paths + path], self.job.label_mask)

    def key(self, weight: Lanes, child: Index) -> Lanes:
        return labelled(self.keys.kind(weight), child, self.job.label_mask)

    def leaf_steps(self, child: Index) -> Lanes:
        """After `descend`: their sum along the path to this leaf."""
        last = self.dims - 1
        above = self.totals[(last & 1) * self.paths + child // self.levels]
        return above + self.steps[last * self.children + child]

    def fill_surprises(self, depth: Index) -> None:
        """It also works after `descend`, since no depth overwrites the centres of one above."""
        unit = 1 / self.plan.root[row_start(depth) + depth]
        centres = self.centres + ((depth & 1) * self.dims + depth) * self.paths
        for level in loop(0, self.levels):
            value = self.kind(self.job.levels[level])
            for parent in loop(0, self.parents(depth)):
                self.surprises[parent * self.levels + level] = (value - centres[parent]) * unit

    def _branch(self, depth: Index) -> None:
        """Give each parent its children."""
        self.fill_surprises(depth)
        for level in loop(0, self.levels):
            site_term = self.plan.site_terms[depth * self.levels + level]
            log_prior = self.plan.log_prior[depth * self.levels + level]
            for parent in loop(0, self.parents(depth)):
                child = parent * self.levels + level
                surprise = self.surprises[child]
                step = fma(-0.5 * surprise, surprise, site_term)
                self.steps[depth * self.children + child] = step
                weight = self.weights[depth * self.paths + parent] + step + log_prior
                self.child_weights[child] = weight
                self.keys[child] = self.key(weight, child)

    def _prune(self, depth: Index) -> None:
        """Bring the keys of the heaviest children to the front, and add up the others."""
        count = self.parents(depth) * self.levels
        self.pruned_above[depth + 1] = above = self.pruned_above[depth]
        with when(count > self.paths):
            padding = self.key(self.keys.kind(IMPOSSIBLE), 0)
            self.keys.fill(loop(count, self.children), padding)
            self.job.network.run(self.keys)
            starts = [block * self.paths for block in range(1, self.levels)]
            dropped = column_log_sums(
                self.paths, lambda i: [self.kind(self.keys[start + i]) for start in starts]
            )
            weighted = [block + self.job.pruned[depth] for block in dropped]
            self.pruned_above[depth + 1] = log_sum([above, *weighted])

    def _promote(self, depth: Index) -> None:
        """Make the children at the front of `keys` the next parents."""
        old = depth & 1
        new = old ^ 1
        for path in loop(0, self.parents(depth + 1)):
            self.kept[depth * self.paths + path] = key = self.keys[path]
            child = label_of(key, self.job.label_mask)
            parent = label_of(key, self.job.label_mask, shift=self.job.bits)
            self.weights[(depth + 1) * self.paths + path] = self.child_weights.gather(child)
            if self.job.with_leaves:
                total = (self.totals + old * self.paths).gather(parent)
                step = (self.steps + depth * self.children).gather(child)
                self.totals[new * self.paths + path] = total + step
            surprise = self.surprises.gather(child)
            for later in loop(depth + 1, self.dims):
                centre = (self.centres + (old * self.dims + later) * self.paths).gather(parent)
                moved = fma(surprise, self.plan.root[row_start(later) + depth], centre)
                self.centres[(new * self.dims + later) * self.paths + path] = moved

    def descend(self) -> None:
        self.weights[0] = self.totals[0] = 0
        self.pruned_above[0] = IMPOSSIBLE
        for depth in loop(0, self.dims):
            self.centres[depth * self.paths] = self.plan.centre[depth]
        self._branch(0)
        for depth in loop(0, self.dims - 1):
            self._prune(depth)
            self._promote(depth)
            self._branch(depth + 1)

    def leaves(self) -> tuple[Lanes, Lanes]:
        """After `descend`: the log of their total weight, and their mean sum of steps."""
        count = self.parents(self.dims - 1) * self.levels
        (log_total,) = column_log_sums(count, lambda child: [self.child_weights[child]])
        shares = Cell(self.kind(0))  # one, but for rounding
        weighted = Cell(self.kind(0))
        for child in loop(0, count):
            share = exp(self.child_weights[child] - log_total)
            shares.value += share
            weighted.value = fma(share, self.leaf_steps(child), weighted.value)
        return log_total, weighted.value / shares.value

    def _demap(self, depth: Index) -> None:
        levels = range(self.levels)

        def children(parent: Index) -> list[Lanes]:
            weight = self.weights[depth * self.paths + parent]
            return [weight + self.onward[parent * self.levels + level] for level in levels]

        said = column_log_sums(self.parents(depth), children)
        guess = self.plan.first_guess + depth * self.levels
        metric = [log_sum([said[x], self.pruned_above[depth] + guess[x]]) for x in levels]
        for level in levels:
            self.metrics[depth * self.levels + level] = metric[level]
        at = Places.of(self.plan.order[depth])
        for bit, llr in enumerate(extrinsic_llrs(metric, self.plan.prior_at(depth))):
            (self.extrinsic + bit * self.dims).scatter(at, llr)

    def fill_onward(self, depth: Index) -> None:
        """Each child's step and gain, from the gains of the next depth's parents."""
        count = self.parents(depth) * self.levels
        with when(depth >= self.dims - 1):
            self.onward.fill(loop(0, count), 0)
        with when(depth < self.dims - 1):
            self.onward.fill(loop(0, count), self.job.pruned[depth])
            for path in loop(0, self.parents(depth + 1)):
                gain = self.gains[(depth + 1) * self.paths + path]
                self.onward.scatter(self.kept_child(depth, path), gain)
        for child in loop(0, count):
            self.onward[child] += self.steps[depth * self.children + child]

    def ascend(self) -> None:
        for depth in loop(self.dims - 1, -1, -1):
            self.fill_onward(depth)
            self._demap(depth)
            log_prior = self.plan.log_prior + depth * self.levels
            for parent in loop(0, self.parents(depth)):
                onward = self.onward + parent * self.levels
                gain = log_sum([onward[x] + log_prior[x] for x in range(self.levels)])
                self.gains[depth * self.paths + parent] = gain


@Kernel
def _search(span: Span, outputs: Any, job: Job) -> None:
    extrinsic, *leaves = outputs
    search = Search(job)
    allocated()
    for tile in span.tiles():
        log_scale = search.plan.make(tile)
        search.descend()
        for row, value in enumerate(search.leaves() if job.with_leaves else ()):
            tile.write(leaves[0], row, value + log_scale)
        search.ascend()
        for dim in loop(0, search.dims):
            for bit in range(job.bits):
                llr = search.extrinsic[bit * search.dims + dim]
                tile.write(extrinsic, dim * job.bits + bit, llr)


def search(*inputs: Any) -> tuple[Tensor, Tensor]:
    *tensors, paths, with_leaves = inputs
    tree = Tree(*tensors)
    frames, _, times = tree.mean.shape
    grid = Grid(frames, times)
    job = Job.of(grid, tree, paths, with_leaves=with_leaves)
    extrinsic = tree.mean.new_empty(tree.prior.shape)
    leaves = tree.mean.new_empty(frames, 2 * with_leaves, times)
    outputs = [extrinsic, leaves] if with_leaves else [extrinsic]
    grid.run(_search, [*map(as_rows, outputs)], job, cost=job.cost())
    return extrinsic, leaves
