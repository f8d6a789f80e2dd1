"""What passes from layer to layer."""

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from ..channel.model import LinearModel
from ..channel.observation import Observation
from ..channel.records import map_tensors
from ..kernels.checks import check_tensor
from ..kernels.elementwise.op import permute
from ..support.messages import one_of


class FreeEnergy(NamedTuple):
    """The terms of a layer's free energy, each [sweeps, B]; only the last sweep unless traced."""

    energy: Tensor  # E_Q[-log p(r | b)]
    divergence: Tensor  # KL(Q || prior)
    parameters: Tensor  # the M step's term

    def total(self) -> Tensor:
        return self.energy + self.divergence + self.parameters


class Framing(NamedTuple):
    """How the users' codewords lie in a frame's bits."""

    order: Tensor | None  # the interleaver: [n], [K, n] or [B, K, n]
    coded_bits: int  # n; the rest of a user's bits is padding

    def order_of(self, users: slice) -> Tensor | None:
        order = self.order
        if order is None or order.dim() == 1 or users == slice(None):
            return order
        return order[..., users, :]

    def to_code(self, llr: Tensor, users: slice = slice(None)) -> Tensor:
        """From the channel's order [B, K, T*m] to the code's, [B, K, n]."""
        order = self.order_of(users)
        llr = llr[..., : self.coded_bits]
        return llr if order is None else permute(llr, order, True)

    def to_channel(self, llr: Tensor, length: int, users: slice = slice(None)) -> Tensor:
        """The reverse, with zeros for the padding up to `length`."""
        order = self.order_of(users)
        llr = llr if order is None else permute(llr, order, False)
        return llr if length == self.coded_bits else pad(llr, (0, length - self.coded_bits))


@dataclass(frozen=True, eq=False)
class ReceiverState:
    """A receiver between two layers. It never changes; `replace` makes a changed copy.

    LLRs are log P(0)/P(1). Those of coded bits are [B, K, T*m], in the channel's order.

    Attributes:
        observation: with the estimates so far. The next detection works on it.
        given: the observation as the caller gave it.
        prior: what the next detection is told: the decoder's extrinsic, after any learned change.
        message: the detector's extrinsic LLRs, as the decoder got them.
        decoded: the decoder's extrinsic LLRs, plus any `coded_prior`.
        info: the posterior LLRs of the information bits, [B, K, k]. None before the first layer.
        info_prior, coded_prior: as given to `TurboReceiver.start`.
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
    decoder_memory: Tensor | None = None  # [B, K, ...], of a decoder that keeps its messages
    model: LinearModel | None = None  # of the last detection
    wants_energy: bool = True
    wants_sweeps: bool = False

    @property
    def posterior(self) -> Tensor:
        """The posterior LLRs of the coded bits, [B, K, T*m]."""
        return self.message + self.decoded

    @property
    def evidence(self) -> Tensor:
        """The decoder's input [B, K, n], in the code's order: a retransmission's `coded_prior`."""
        llr = self.framing.to_code(self.message)
        return llr if self.coded_prior is None else llr + self.coded_prior

    @property
    def free_energy(self) -> Tensor | None:
        """[B], in nats, at the priors and estimates that the last layer started from."""
        return None if self.terms is None else self.terms.total()[-1]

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
        names = (*_LLRS, "detector_memory", "decoder_memory")
        cut = {name: map_tensors(Tensor.detach, getattr(self, name)) for name in names}
        return replace(self, observation=self.observation.detach(), terms=None, model=None, **cut)

    def select(self, frames: Tensor) -> "ReceiverState":
        """Some of the frames, without the free energy."""
        chosen = {
            name: map_tensors(lambda tensor: tensor[frames], getattr(self, name))
            for name in (*_LLRS, "detector_memory", "decoder_memory")
        }
        order = self.framing.order
        if order is not None and order.dim() == 3:  # a shorter one serves all frames
            chosen["framing"] = self.framing._replace(order=order[frames])
        seen = {name: getattr(self, name).select(frames) for name in ("observation", "given")}
        return replace(self, terms=None, model=None, **chosen, **seen)


_FIELDS = tuple(field.name for field in fields(ReceiverState))
_LLRS = ("prior", "message", "decoded", "info", "info_prior", "coded_prior")
