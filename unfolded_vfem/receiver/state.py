"""What passes from layer to layer."""

from dataclasses import InitVar, dataclass, fields, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..channel.model import LinearModel
from ..channel.observation import Observation
from ..channel.records import Offsets, frame_picker, map_tensors
from ..coding.base import Memory
from ..kernels.checks import check_tensor
from ..support.messages import one_of
from .framing import Framing


class FreeEnergy(NamedTuple):
    """The terms of a layer's free energy, each [sweeps, B]; only the last sweep unless traced."""

    energy: Tensor  # E_Q[-log p(r | b)]
    divergence: Tensor  # KL(Q || prior)
    parameters: Tensor  # the M step's term

    def total(self) -> Tensor:
        return self.energy + self.divergence + self.parameters


@dataclass(frozen=True, eq=False)
class ReceiverState:
    """A receiver between two layers. It never changes; `replace` makes a changed copy.

    LLRs are log P(0)/P(1). Those of coded bits are [B, K, T*m], in the channel's order. With
    `modulations` they have the labels of the detector's constellation.

    Attributes:
        observation: with the estimates so far. The next detection works on it.
        given: the observation as the caller gave it.
        prior: what the next detection is told: the decoder's extrinsic, after any learned change.
        message: the detector's extrinsic LLRs, as the decoder got them.
        decoded: the decoder's extrinsic LLRs, plus any `coded_prior`.
        info: the posterior LLRs of the information bits, [B, K, k]. None before the first layer.
        info_prior, coded_prior: as given to `TurboReceiver.start`.
        passed: which users' checks all hold, [B, U], if the decoder has checks such as a CRC.

    Examples:
        >>> import torch, unfolded_vfem as vfem
        >>> decoder = vfem.BCJR(vfem.ConvCode(["111", "101"]))
        >>> seen = vfem.Observation(torch.randn(8, 4, 20), torch.randn(4, 2), noise_var=0.5)
        >>> receiver = vfem.TurboReceiver(vfem.EP(), decoder, 2)
        >>> state: vfem.ReceiverState = receiver.start(seen)
        >>> for layer in receiver.layers:
        ...     state = layer(state.replace(prior=0.9 * state.prior))
        >>> state.info.shape
        torch.Size([8, 2, 8])
    """

    observation: Observation
    given: Observation
    prior: Tensor
    message: Tensor
    decoded: Tensor
    framing: Framing
    info: Tensor | None = None
    info_prior: Tensor | None = None
    coded_prior: Tensor | None = None
    terms: FreeEnergy | None = None
    detector_memory: Tensor | None = None  # the bit means where mean-field sweeps go on
    decoder_memory: Memory | None = None  # of a decoder that keeps its messages
    model: LinearModel | None = None  # of the last detection
    wants_energy: bool = True
    wants_sweeps: bool = False
    memory_kind: str | None = None  # of the decoder that left `decoder_memory`
    frames: Tensor | None = None  # after `select`, which frames of the start these are
    passed: Tensor | None = None
    # Programs may still pass these two, which have no effect.
    defers_m_step: InitVar[bool] = False
    deferred_m_step: InitVar[None] = None

    @property
    def offsets(self) -> Offsets | None:
        """Each user's `delay`, `carrier_offset` and `phase`, if the M step estimates them."""
        return self.observation.offsets

    @property
    def posterior(self) -> Tensor:
        """The posterior LLRs of the coded bits, [B, K, T*m]."""
        return self.message + self.decoded

    @property
    def evidence(self) -> Tensor:
        """The decoder's input [B, K, n], in the code's order: a repetition's `coded_prior`."""
        llr = self.framing.to_code(self.message)
        return llr if self.coded_prior is None else llr + self.coded_prior

    @property
    def free_energy(self) -> Tensor | None:
        """[B], in nats, at the priors and estimates that the last layer started from."""
        return None if self.terms is None else self.terms.total()[-1]

    def settled(self) -> "ReceiverState":
        """Itself, for programs that still call this: a state no longer defers its M step."""
        return self

    def memory_for(self, kind: str | None) -> Memory | None:
        """`decoder_memory`, unless a decoder of another kind left it."""
        return self.decoder_memory if self.memory_kind in (None, kind) else None

    def replace(self, **changes: Any) -> "ReceiverState":
        """A copy with other values. LLRs must keep their shape, and take the state's precision."""
        for name, value in list(changes.items()):
            old = getattr(self, one_of("field of a ReceiverState", name, _FIELDS))
            if isinstance(old, Observation) and not isinstance(value, Observation):
                raise TypeError(f"{name} must be an Observation, got {type(value).__name__}")
            if name in _LLRS and old is not None:
                check_tensor(name, value)
                if value.shape != old.shape:
                    shapes = f"{list(old.shape)}, got {list(value.shape)}"
                    raise ValueError(f"{name} must have shape {shapes}")
                changes[name] = value.to(old.dtype)
        return replace(self, **changes)

    def detach(self) -> "ReceiverState":
        """The same values, through which no gradient flows back."""
        names = (*_LLRS, *_MEMORIES)
        cut = {name: map_tensors(Tensor.detach, getattr(self, name)) for name in names}
        return replace(self, observation=self.observation.detach(), terms=None, model=None, **cut)

    def select(self, frames: Tensor) -> "ReceiverState":
        """Some of the frames, without the free energy."""
        pick = frame_picker(frames)
        chosen = {name: map_tensors(pick, getattr(self, name)) for name in (*_LLRS, *_MEMORIES)}
        order = self.framing.order
        if order is not None and order.dim() == 3:  # a shorter one serves all frames
            chosen["framing"] = self.framing._replace(order=order[frames])
        seen = {name: getattr(self, name).with_each(pick) for name in ("observation", "given")}
        numbers = self.frames
        if numbers is None:
            numbers = torch.arange(self.prior.shape[0], device=self.prior.device)
        return replace(self, terms=None, model=None, frames=numbers[frames], **chosen, **seen)


_FIELDS = tuple(field.name for field in fields(ReceiverState))
_LLRS = ("prior", "message", "decoded", "info", "info_prior", "coded_prior")
_MEMORIES = ("detector_memory", "decoder_memory", "passed")
