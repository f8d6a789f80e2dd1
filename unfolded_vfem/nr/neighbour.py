"""A stage: the user of a neighbouring cell."""

from dataclasses import replace
from functools import lru_cache

from torch import Tensor

from ..channel.grid import PRB
from ..link.stages.base import Scene, StageDraws
from ..link.stages.interferer import Interferer
from ..link.stages.values import Indices, Value
from ..support.messages import count_within
from .pusch import PUSCH
from .transmitter import SlotTransmitter

_CELLS = 1008


@lru_cache(maxsize=16)
def _in_other_cell(
    ours: PUSCH, cell_id: int, mcs: int, dmrs_port: int, prbs: tuple[int, ...] | None
) -> PUSCH:
    return replace(
        ours,
        prbs=prbs or ours.allocated_prbs,
        first_prb=0,
        carrier_prbs=ours.subcarriers // PRB,
        mcs=mcs,
        mcs_table=1,
        layers=1,
        antenna_ports=None,
        tpmi=None,
        dmrs_ports=[dmrs_port],
        cell_id=cell_id,
        dmrs_id=None,
        transform_precoding=False,
        dmrs_hopping=None,
        pi2_bpsk=False,
        scrambling_id=None,
        limited_buffer=False,
        bwp_prbs=None,
        fixed_payload=None,
        base_graph=None,
    )


class Neighbour(Interferer):
    """Adds sqrt(P) g x, where x is a PUSCH slot of one CP-OFDM layer, with its own DMRS.

    It has the symbols and the DMRS pattern of the link's users, and the sequences of its own cell.
    Its pilots therefore fall on theirs, and it leaves the same elements empty.

    Args:
        cell_id: by default the next after the first user's.
        mcs: in table 1.
        prbs: by default the users'. The other arguments are those of `Interferer`.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> cell = vfem.Neighbour(power_db=-5, cell_id=7)
        >>> link = vfem.build_link(pusch={"prbs": 2, "mcs": 4}, antennas=2, impairments=[cell])
        >>> link.draw(3).observation.received.shape
        torch.Size([3, 2, 288])
    """

    def __init__(
        self,
        power_db: Value = 0.0,
        *,
        cell_id: int | None = None,
        mcs: int = 14,
        dmrs_port: int = 0,
        prbs: Indices = None,
        profile: str = "C300",
        delay_spread: float = 1e-7,
        doppler: float = 100.0,
    ) -> None:
        super().__init__(
            power_db, prbs=prbs, profile=profile, delay_spread=delay_spread, doppler=doppler
        )
        self.cell_id = None if cell_id is None else count_within("cell_id", cell_id, 0, _CELLS - 1)
        self.mcs = count_within("mcs", mcs, 0, 28)
        self.dmrs_port = count_within("dmrs_port", dmrs_port, 0, 11)

    def user_in(self, scene: Scene) -> PUSCH:
        if not isinstance(scene.transmitter, SlotTransmitter):
            raise ValueError("a neighbour needs a link of 5G slots (`pusch`); use an interferer")
        ours = scene.transmitter.slot.users[0]
        cell_id = (ours.cell_id + 1) % _CELLS if self.cell_id is None else self.cell_id
        return _in_other_cell(ours, cell_id, self.mcs, self.dmrs_port, self.prbs)

    def check(self, scene: Scene) -> None:
        super().check(scene)
        self.user_in(scene)

    def sent(self, like: Tensor, random: StageDraws) -> Tensor:
        user = self.user_in(random.scene)
        return user.transmit(random.source().bits(0, user.payload_bits).to(like.dtype.to_real()))
