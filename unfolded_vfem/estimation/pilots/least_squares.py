"""Least squares on the pilots: the baseline that needs no prior."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ...channel.grid import OFDMGrid
from ...channel.observation import Observation
from ...channel.preamble import Preamble
from ...channel.records import ChannelUncertainty
from ..base import MStep, SoftSymbols
from .channel_em import required_pilots


class _Estimate(NamedTuple):
    subcarrier: float
    pilots: list[int]  # numbers of the pilots' places
    weights: np.ndarray


class _Filter(NamedTuple):
    """A sparse matrix from the pilots' samples to the channel, as [rows, most in a row]."""

    layout: OFDMGrid | Preamble
    columns: Tensor
    weights: Tensor


def _local_estimates(grid: OFDMGrid, numbers: np.ndarray) -> list[list[_Estimate]] | None:
    """Each user's, from the shortest runs of these pilots that separate those who send in them."""
    places = grid.pilot_places.numpy()
    sent = grid.pilots.flatten(1).numpy()[:, places]
    subcarriers = places % grid.subcarriers
    found: list[list[_Estimate]] = [[] for _ in range(grid.users)]
    run: list[int] = []
    for number in sorted(numbers, key=subcarriers.__getitem__):
        run = [*run[-8 * grid.users :], number]
        active = np.flatnonzero(sent[:, run].any(1))
        matrix = sent[:, run][active].T
        if len(run) >= len(active) and np.linalg.cond(matrix) < 100:
            for user, weights in zip(active, np.linalg.pinv(matrix), strict=True):
                found[user].append(_Estimate(subcarriers[run].mean(), run, weights))
            run = []
    is_served = [bool(own) for own in found] == sent[:, numbers].any(1).tolist()
    return found if is_served else None


def _interpolation(known: Sequence[float], count: int) -> sparse.csr_array:
    """Linear between the places `known`, and constant beyond them, as [count, len(known)]."""
    position = np.interp(np.arange(count), known, np.arange(len(known)))
    low = position.astype(int)
    columns = np.stack([low, np.minimum(low + 1, len(known) - 1)])
    weights = np.stack([1 + low - position, position - low])
    rows = np.tile(np.arange(count), 2)
    return sparse.csr_array((weights.ravel(), (rows, columns.ravel())), (count, len(known)))


def _grid_filter(grid: OFDMGrid) -> sparse.csr_array:
    """From the pilots' samples to the channel on the data's places, sparse [K Td, P]."""
    symbols = grid.pilot_places.numpy() // grid.subcarriers
    rows = {s: _local_estimates(grid, np.flatnonzero(symbols == s)) for s in np.unique(symbols)}
    if None in rows.values():  # a cover code across symbols
        rows = {0: _local_estimates(grid, np.arange(len(symbols)))}
    filters = []
    for user in range(grid.users):
        own = {symbol: found[user] for symbol, found in rows.items() if found and found[user]}
        if not own:
            raise ValueError("no few neighbouring pilots separate the users; use PilotLMMSE")
        lines = []
        for estimates in own.values():
            places, pilots, weights = zip(*estimates, strict=True)
            stored = (
                np.concatenate(weights),
                np.concatenate(pilots),
                np.cumsum([0, *map(len, pilots)]),
            )
            local = sparse.csr_array(stored, (len(places), len(symbols)))
            lines.append(_interpolation(places, grid.subcarriers) @ local)
        in_time = sparse.kron(_interpolation(list(own), grid.symbols), sparse.eye(grid.subcarriers))
        filters.append((in_time.tocsr() @ sparse.vstack(lines).tocsr())[grid.data_places.numpy()])
    return sparse.vstack(filters).tocsr()


def _filter_of(layout: OFDMGrid | Preamble) -> _Filter:
    if isinstance(layout, OFDMGrid):
        matrix = _grid_filter(layout)
    else:
        matrix = sparse.csr_array(np.linalg.pinv(layout.columns.flatten(0, 1).numpy().T))
    slots = matrix.indptr[:-1, None] + np.arange(np.diff(matrix.indptr).max())
    is_filled = slots < matrix.indptr[1:, None]
    slots = slots.clip(max=matrix.nnz - 1)
    columns = torch.tensor(matrix.indices[slots]).long()
    return _Filter(layout, columns, torch.tensor(matrix.data[slots] * is_filled))


class PilotLS(MStep):
    """h = y / pilot, interpolated linearly in frequency and then in time; data never refine it.

    Users who share pilots are separated on the fewest neighbouring ones that can. For a `Preamble`
    it is the pseudo-inverse. The detector gets the variance that noise leaves in the estimate.
    """

    estimates = frozenset({"channel"})
    refines = False

    def __init__(self) -> None:
        super().__init__()
        self._last_filter: _Filter | None = None

    def _filter(self, layout: OFDMGrid | Preamble) -> _Filter:
        found = self._last_filter
        if found is None or found.layout is not layout:
            with torch.inference_mode(False):  # or training could not use it
                found = self._last_filter = _filter_of(layout)
        return found

    def start(self, given: Observation) -> Observation:
        pilots = required_pilots("PilotLS", given)
        if given.noise_var is None:
            raise ValueError("PilotLS needs a noise_var; PilotLMMSE and ChannelEM estimate it")
        if pilots.knows_channel:
            return given
        layout = pilots.layout
        samples = pilots.received
        matrix = self._filter(layout)
        columns = matrix.columns.to(samples.device)
        weights = matrix.weights.to(samples)
        by_user = layout.users, -1
        response = (samples[..., columns] * weights).sum(-1).unflatten(-1, by_user)
        noise = given.sample_noise() if pilots.noise_var is None else pilots.noise_var
        noise = noise.expand(-1, -1, samples.shape[-1])
        errors = (noise[..., columns] * weights.abs().square()).sum(-1)
        error = errors.unflatten(-1, by_user).sum(2)
        if isinstance(layout, OFDMGrid):
            return given.replace(response=response, uncertainty=ChannelUncertainty(error))
        return given.replace(
            response=response,
            uncertainty=ChannelUncertainty(error.sum(-1, keepdim=True)),
            received=layout.without_echo(given.received, response),
        )

    def update(self, given: Observation, current: Observation, symbols: SoftSymbols) -> Observation:
        return current
