"""The sparse matrices by which `PilotLS` gets a grid's channel from the samples of its pilots."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...channel.grid import OFDMGrid

_FEW_TONES = 1 / 8  # of a user's fullest symbol. Fewer pilots show a phase, but not the channel.


class _Estimate(NamedTuple):
    subcarrier: float
    pilots: list[int]  # numbers of the pilots' places
    weights: np.ndarray


class Tones(NamedTuple):
    """One user's estimates in the symbols that have few, Q in all."""

    seen: sparse.csr_array  # from the pilots' samples, [Q, P]
    expected: sparse.csr_array  # the same places' channel, as the full symbols give it
    by_symbol: sparse.csr_array  # sums them in each symbol, and fills the gaps, [S, Q]


class UserFilter(NamedTuple):
    """Its channel on the grid is `in_time` times the L lines that its full pilot symbols give."""

    lines: sparse.csr_array  # from the pilots' samples, [L F, P]. No two lines share a pilot
    in_time: np.ndarray  # [S, L]
    tones: Tones | None


def _local_estimates(
    sent: np.ndarray, subcarriers: np.ndarray, numbers: np.ndarray
) -> list[list[_Estimate]] | None:
    """Each user's, from the shortest runs of these pilots that separate those who send in them.

    `sent` [K, P] and `subcarriers` [P] describe all pilots.
    """
    found: list[list[_Estimate]] = [[] for _ in sent]
    run: list[int] = []
    for number in sorted(numbers, key=subcarriers.__getitem__):
        run = [*run[-8 * len(sent) :], number]
        active = np.flatnonzero(sent[:, run].any(1))
        matrix = sent[:, run][active].T
        if len(run) >= len(active) and np.linalg.cond(matrix) < 100:
            for user, weights in zip(active, np.linalg.pinv(matrix), strict=True):
                found[user].append(_Estimate(subcarriers[run].mean(), run, weights))
            run = []
    is_served = [bool(own) for own in found] == sent[:, numbers].any(1).tolist()
    return found if is_served else None


def _interpolation(known: Sequence[float], wanted: np.ndarray) -> sparse.csr_array:
    """Linear between the places `known`, and constant beyond them, as [wanted, known]."""
    position = np.interp(wanted, known, np.arange(len(known)))
    low = position.astype(int)
    columns = np.stack([low, np.minimum(low + 1, len(known) - 1)])
    weights = np.stack([1 + low - position, position - low])
    rows = np.tile(np.arange(len(wanted)), 2)
    return sparse.csr_array((weights.ravel(), (rows, columns.ravel())), (len(wanted), len(known)))


def _as_matrix(estimates: Sequence[_Estimate], count: int) -> sparse.csr_array:
    """[estimates, count], for `count` pilots."""
    _, pilots, weights = zip(*estimates, strict=True)
    stored = np.concatenate(weights), np.concatenate(pilots), np.cumsum([0, *map(len, pilots)])
    return sparse.csr_array(stored, (len(estimates), count))


def _across_band(grid: OFDMGrid, estimates: Sequence[_Estimate]) -> sparse.csr_array:
    """The channel of one symbol, [F, P]."""
    known = [estimate.subcarrier for estimate in estimates]
    local = _as_matrix(estimates, len(grid.pilot_places))
    return _interpolation(known, np.arange(grid.subcarriers)) @ local


def _tones(grid: OFDMGrid, few: dict[int, list[_Estimate]], whole: sparse.csr_array) -> Tones:
    """`whole` gives the channel on all places, [S F, P]."""
    estimates = [estimate for own in few.values() for estimate in own]
    places = [s * grid.subcarriers + each.subcarrier for s, own in few.items() for each in own]
    sums = sparse.block_diag([np.ones((1, len(own))) for own in few.values()])
    return Tones(
        seen=_as_matrix(estimates, len(grid.pilot_places)),
        expected=_interpolation(range(whole.shape[0]), np.array(places)) @ whole,
        by_symbol=sparse.csr_array(_interpolation(list(few), np.arange(grid.symbols)) @ sums),
    )


def _user_filter(grid: OFDMGrid, by_symbol: dict[int, list[_Estimate]]) -> UserFilter:
    least = _FEW_TONES * max(map(len, by_symbol.values()))
    few = {symbol: own for symbol, own in by_symbol.items() if len(own) < least}
    full = [symbol for symbol in by_symbol if symbol not in few]
    lines = sparse.vstack([_across_band(grid, by_symbol[symbol]) for symbol in full]).tocsr()
    in_time = _interpolation(full, np.arange(grid.symbols)).toarray()
    if not few:
        return UserFilter(lines, in_time, None)
    if full[-1] - full[0] < len(full):  # the symbols of a preamble are averaged
        in_time = np.full(in_time.shape, 1 / len(full))
    spread = sparse.kron(in_time, sparse.eye(grid.subcarriers)).tocsr()
    return UserFilter(lines, in_time, _tones(grid, few, sparse.csr_array(spread @ lines)))


def grid_filters(grid: OFDMGrid) -> list[UserFilter]:
    symbols, subcarriers = np.divmod(grid.pilot_places.numpy(), grid.subcarriers)
    sent = grid.pilots.flatten(1).numpy()[:, grid.pilot_places.numpy()]
    rows = {
        symbol: _local_estimates(sent, subcarriers, np.flatnonzero(symbols == symbol))
        for symbol in np.unique(symbols)
    }
    if None in rows.values():  # a cover code across symbols
        rows = {0: _local_estimates(sent, subcarriers, np.arange(len(symbols)))}
    filters = []
    for user in range(grid.users):
        own = {symbol: found[user] for symbol, found in rows.items() if found and found[user]}
        if not own:
            raise ValueError("no few neighbouring pilots separate the users; use PilotLMMSE")
        filters.append(_user_filter(grid, own))
    return filters
