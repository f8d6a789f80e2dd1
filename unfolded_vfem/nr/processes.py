"""The HARQ processes of all users, over a log of grants."""

from collections import OrderedDict
from contextlib import suppress
from typing import NamedTuple

from .grant import Grant
from .harq import SoftBuffer
from .pusch import PUSCH
from .segmentation import Segmentation

_MOST_VALUES = 1 << 25  # in all buffers. Beyond, those that have waited longest are forgotten
_VALUES_OF_AN_ENTRY = 4096
_SIZE_ALONE = {"uci": False, "ptrs": False, "frequency_hopping": False}


class Attempt(NamedTuple):
    """One way to receive a grant."""

    user: PUSCH
    buffer: SoftBuffer | None = None
    transmissions: int = 1  # with this one


class Plan(NamedTuple):
    first: Attempt
    second: Attempt | None  # if the first finds the DMRS, and fails
    is_new: bool = False  # it owes nothing to earlier grants


class _Process(NamedTuple):
    toggle: int | None
    block: Segmentation | None
    buffer: SoftBuffer | None = None
    transmissions: int = 0
    has_passed: bool = False

    @property
    def values(self) -> int:
        held = 0 if self.buffer is None else self.buffer.soft.numel() + self.buffer.info.numel()
        return _VALUES_OF_AN_ENTRY + held


class Processes:
    """One for each cell, RNTI and process number."""

    def __init__(self) -> None:
        self._by_key: OrderedDict[tuple[int | None, int, int], _Process] = OrderedDict()
        self._values = 0

    def plan(self, grant: Grant, as_new: PUSCH | None = None) -> Plan:
        """New data clear the buffer, also where a ValueError says that the grant is of no use.

        A log may lack grants, so a retransmission is tried both with its buffer and alone.
        `as_new` is `grant.user()`, if that is at hand.
        """
        earlier = self._by_key.get(_key_of(grant))
        if earlier is None or earlier.block is None or _is_new(grant, earlier):
            try:
                user = as_new or grant.user()
            except ValueError:
                self._keep(grant, _Process(grant.toggle, _block_of(grant)))
                raise
            self._keep(grant, _Process(grant.toggle, user.code.segmentation))
            return Plan(Attempt(user), None, is_new=True)
        block = earlier.block
        user = grant.user(fixed_payload=block.payload_bits, base_graph=block.base_graph)
        alone = Attempt(user)
        if earlier.buffer is None:
            return Plan(alone, None)
        combined = Attempt(user, earlier.buffer, earlier.transmissions + 1)
        # A block that has passed would be returned whatever the slot holds, so it comes second.
        return Plan(alone, combined) if earlier.has_passed else Plan(combined, alone)

    def record(self, grant: Grant, attempt: Attempt, buffer: SoftBuffer, *, passed: bool) -> None:
        """The result of a grant that was sent. A silent one leaves its process as it is."""
        earlier = self._by_key.get(_key_of(grant))
        if earlier is not None and earlier.has_passed and not passed:
            return
        block = buffer.segmentation
        self._keep(grant, _Process(grant.toggle, block, buffer, attempt.transmissions, passed))

    def _keep(self, grant: Grant, process: _Process) -> None:
        if (old := self._by_key.pop(_key_of(grant), None)) is not None:
            self._values -= old.values
        self._by_key[_key_of(grant)] = process
        self._values += process.values
        while self._values > _MOST_VALUES:
            self._values -= self._by_key.popitem(last=False)[1].values


def _key_of(grant: Grant) -> tuple[int | None, int, int]:
    return grant.cell, grant.rnti, grant.process


def _is_new(grant: Grant, earlier: _Process) -> bool:
    size = grant.fields.get("fixed_payload")
    if earlier.block is not None and size not in (None, earlier.block.payload_bits):
        return True
    if grant.is_new is not None:
        return grant.is_new
    return grant.rv == 0 if grant.toggle is None else grant.toggle != earlier.toggle


def _block_of(grant: Grant) -> Segmentation | None:
    """A retransmission may need the size of a grant that could not be received."""
    with suppress(ValueError):
        return grant.user(**_SIZE_ALONE).code.segmentation
    return None
