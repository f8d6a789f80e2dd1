"""The schedules that detect one user at a time. Flooding is `Layer.exchange` itself."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..channel.observation import Observation
from ..detectors.protocol import Request, UserPass
from ..kernels.precision import full_precision
from .detector_step import PreparedDetector
from .iteration import Iteration, Messages


class Exchange(NamedTuple):
    messages: Messages
    observation: Observation
    means: Tensor | None


def _with_user(values: Tensor, user: int, row: Tensor) -> Tensor:
    """A copy of [B, K, ...] with one user's row replaced."""
    return values.slice_scatter(row, 1, user, user + 1)


def _joined(users: list[Messages]) -> Messages:
    columns = zip(*users, strict=True)
    return Messages._make(None if column[0] is None else torch.cat(column, 1) for column in columns)


class _FreshPass:
    """Runs the detector for each user, without that user's prior, as the paper's Tables do."""

    def __init__(self, prepared: PreparedDetector, prior: Tensor, request: Request) -> None:
        self.prepared = prepared
        self.prior = prior
        self.means = request.means
        self.request = request._replace(energy=False, trace=False)

    def detect(self, user: int) -> Tensor:
        prior = self.prior
        model = self.prepared.model
        # With memory or QAM a user's bits interfere with each other, and need each other's priors.
        if not model.couples_times and model.modulation.depth == 1:
            prior = _with_user(prior, user, torch.zeros_like(prior[:, :1]))
        found = self.prepared.run(prior, self.request._replace(means=self.means, first_user=user))
        self.means = found.means
        return found.extrinsic.narrow(1, user, 1)

    def update(self, user: int, prior: Tensor) -> None:
        self.prior = _with_user(self.prior, user, prior)


def sequential(iteration: Iteration, *, estimate_each: bool) -> Exchange:
    """Detect and decode each user before the next. Perhaps re-estimate after each."""
    state = iteration.state
    detector = iteration.parts.detector
    observation = state.observation
    posterior = state.posterior if estimate_each else None
    fresh = _FreshPass(iteration.prepare_detector(observation), state.prior, iteration.request)
    users: UserPass = fresh
    if fresh.prepared.is_direct and not estimate_each:
        with full_precision(state.prior.device):
            shortcut = detector.user_pass(fresh.prepared.model, state.prior, iteration.request)
        users = fresh if shortcut is None else shortcut
    rows = []
    for user in range(state.prior.shape[1]):
        row = iteration.decode(users.detect(user), slice(user, user + 1))
        rows.append(row)
        users.update(user, row.prior)
        if posterior is not None:
            posterior = _with_user(posterior, user, row.posterior)
            observation = iteration.estimate_from(observation, posterior)
            fresh.prepared = iteration.prepare_detector(observation)
    return Exchange(_joined(rows), observation, fresh.means)


def hybrid(iteration: Iteration, *, estimate_each: bool) -> Exchange:
    """Detect each user on the old priors, perhaps re-estimating after each. Then decode all."""
    state = iteration.state
    observation = state.observation
    posterior = state.posterior if estimate_each else None
    users = _FreshPass(iteration.prepare_detector(observation), state.prior, iteration.request)
    rows = []
    for user in range(state.prior.shape[1]):
        rows.append(users.detect(user))
        if posterior is not None:
            posterior = _with_user(posterior, user, rows[-1] + state.prior.narrow(1, user, 1))
            observation = iteration.estimate_from(observation, posterior)
            users.prepared = iteration.prepare_detector(observation)
    messages = iteration.decode(torch.cat(rows, 1))
    return Exchange(messages, observation, users.means)
