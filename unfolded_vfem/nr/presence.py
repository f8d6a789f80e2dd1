"""Looks for each user's DMRS on a grid: whether it is there, how late, and how far off tune.

It needs no noise variance and no channel estimate. docs/reference/derivations.md derives the test.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from ..channel.grid import CYCLIC_PREFIX, OFDMGrid

FALSE_ALARM = 0.006  # the share of silent users that pass for sent
_OVERSAMPLING = 4
_PILOTS_AN_ANTENNA = 3  # fewer cannot show the antennas' covariance
_USUAL_DELAY = 0.15 * CYCLIC_PREFIX  # over the symbol's length
_USUAL_TURN = 0.04  # radians a symbol: 180 Hz at 30 kHz
_BATCH_PILOTS = 1 << 16


class Presence(NamedTuple):
    """Each is [B, U]. The offsets are those of the user's strongest path."""

    chance: np.ndarray  # that noise and interference alone would match the DMRS so well
    delay: np.ndarray  # in seconds
    carrier_offset: np.ndarray  # in Hz. It is zero with a single DMRS position


class _Places(NamedTuple):
    """Of each layer's pilots, on R symbols and C subcarriers."""

    indices: np.ndarray  # among the grid's pilots, [K, R, C]
    values: np.ndarray  # [K, R, C]
    subcarriers: np.ndarray  # [K, C]
    symbols: np.ndarray  # [positions, 1 or 2]: those of a double symbol count as one position


def _places_of(grid: OFDMGrid, layers: np.ndarray | slice) -> _Places:
    pilots = grid.pilots.numpy()[layers]
    symbols = np.flatnonzero(pilots.any((0, 2)))
    subcarriers = np.array([np.flatnonzero(own.any(0)) for own in pilots])
    places = symbols[:, None] * grid.subcarriers + subcarriers[:, None]
    values = np.take_along_axis(pilots[:, symbols], subcarriers[:, None], 2)
    length = 2 if symbols[0] + 1 in symbols else 1
    indices = np.searchsorted(grid.pilot_places.numpy(), places)
    return _Places(indices, values, subcarriers, symbols.reshape(-1, length))


def alias_period(grid: OFDMGrid) -> float:
    """The Hz by which carrier offsets that look alike on the DMRS differ, or infinity."""
    gaps = set(np.diff(_places_of(grid, slice(1)).symbols[:, 0]).tolist())
    return 1 / (gaps.pop() * grid.symbol_duration) if len(gaps) == 1 else math.inf


def find_users(grid: OFDMGrid, samples: np.ndarray, owners: Sequence[int]) -> Presence:
    """From the `samples` on the pilots' places, [B, N, P]. `owners` has each layer's user."""
    batches = np.array_split(samples, max(1, min(len(samples), samples.size // _BATCH_PILOTS)))
    by_user = []
    for user in np.unique(owners):
        search = _Search(grid, _places_of(grid, np.equal(owners, user)))
        by_user.append(np.concatenate([search.run(batch) for batch in batches], 1))
    return Presence._make(np.stack(by_user, 2))


class _Search:
    """Over delays of up to a cyclic prefix either way, and all turns that the symbols can show."""

    def __init__(self, grid: OFDMGrid, places: _Places) -> None:
        self.grid = grid
        self.places = places
        self.size = fft.next_fast_len(_OVERSAMPLING * max(grid.subcarriers, 32))
        reach = math.ceil(CYCLIC_PREFIX * self.size)
        self.taps = np.arange(-reach, reach + 1)
        times = self.places.symbols[:, 0]
        self.turns = np.zeros(1)
        if len(times) > 1:
            widest = math.pi / np.diff(times).min()
            step = math.pi / (_OVERSAMPLING * np.ptp(times))
            reach = round(widest / step) + 1
            self.turns = step * np.arange(-reach, reach + 1)
        self.phasors = np.exp(-1j * np.outer(self.turns, times))

    def run(self, samples: np.ndarray) -> Presence:
        """Of the one user, as [B]."""
        matched = samples[..., self.places.indices] * self.places.values.conj()
        shape = *matched.shape[:3], *self.places.symbols.shape, matched.shape[-1]
        by_position = matched.reshape(shape).sum(4)
        shares, chances = self._shares(by_position.swapaxes(1, 2))
        weights = np.outer(_weights(self.turns, _USUAL_TURN), self._delay_weights())
        odds = (weights / chances.clip(min=1e-300)).sum((2, 3))
        chance = 1 / odds.mean(1)  # a harmonic mean of chances is a chance again
        turn, tap = _peak(shares.sum(1))
        seconds = np.interp(tap, range(len(self.taps)), self.taps / self.size)
        radians = np.interp(turn, range(len(self.turns)), self.turns)
        return Presence(
            chance,
            delay=seconds / self.grid.subcarrier_spacing,
            carrier_offset=radians / (2 * math.pi * self.grid.symbol_duration),
        )

    def _delay_weights(self) -> np.ndarray:
        return _weights(self.taps / self.size, _USUAL_DELAY)

    def _shares(self, pilots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What a path of each turn and delay explains of [B, K, N, R, C], and its chance."""
        frames, layers, antennas, positions, width = pilots.shape
        count = positions * width
        rows = pilots.reshape(frames, layers, antennas, count)
        energy = np.square(abs(rows)).sum((2, 3), keepdims=True)
        rows = rows / np.sqrt(energy.clip(min=1e-300))
        left = antennas * (count - 1)
        if count >= _PILOTS_AN_ANTENNA * antennas:  # an interferer then counts as noise does
            covariance = rows @ rows.conj().swapaxes(2, 3) + 1e-9 * np.eye(antennas)
            rows = np.linalg.solve(np.linalg.cholesky(covariance), rows)
            left = count - antennas
        spectrum = np.zeros((*pilots.shape[:4], self.size), complex)
        subcarriers = self.places.subcarriers[None, :, None, None]
        np.put_along_axis(spectrum, subcarriers, rows.reshape(pilots.shape), 4)
        paths = self.phasors @ fft.ifft(spectrum, norm="forward")[..., self.taps]
        shares = (np.square(abs(paths)).sum(2) / count).clip(max=1)
        return shares, special.betainc(left, antennas, 1 - shares)


def _weights(values: np.ndarray, usual: float) -> np.ndarray:
    """Most users are nearly synchronised, so the values near zero get most of the test's power."""
    near = np.exp(-0.5 * np.square(values / usual))
    return 0.8 * near / near.sum() + 0.2 / len(values)


def _peak(surface: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each of [B, V, D] is largest, between its samples. A flat one gives its middle."""
    best = surface.reshape(len(surface), -1).argmax(1)
    row, column = np.unravel_index(best, surface.shape[1:])
    frames = np.arange(len(surface))
    down = surface[frames, :, column]
    across = surface[frames, row]
    return between_samples(down, row), between_samples(across, column)


def between_samples(values: np.ndarray, best: np.ndarray) -> np.ndarray:
    """The top of a parabola through the `best` of the last axis and its neighbours."""
    last = values.shape[-1] - 1
    around = (best[..., None] + np.array([-1, 0, 1])).clip(0, last)
    before, top, after = np.moveaxis(np.take_along_axis(values, around, -1), -1, 0)
    shift = (after - before) / (2 * (2 * top - before - after)).clip(min=1e-300)
    return np.where(top > 0, best + shift, last / 2)
