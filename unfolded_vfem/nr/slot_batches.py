"""The batches of 5G slots that a user's DataLoader may give."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from ..kernels.checks import check_bits, check_tensor
from ..support.messages import one_of
from .pusch import PUSCH

_KEYS = ("received", "noise_var", "bits", "slot", "rv")
_FORMS = (
    "a batch of 5G slots is `received` [B, N, 14, F]; (received, bits); (received, noise_var, "
    "bits); or a dict of `received` and any of `noise_var`, `bits`, `slot` and `rv`"
)


def slot_arguments(batch: object, users: Sequence[PUSCH]) -> dict[str, Any] | None:
    """Those of `PUSCHReceiver.recorded`, or None for a batch that holds no whole slots."""
    given = _named(batch)
    if given is None:
        return None
    check_tensor("received", given["received"])
    if given.get("bits") is not None:
        given["bits"] = payloads_in(given["bits"], users, len(given["received"]))
    if isinstance(given.get("rv"), Tensor):  # one for each slot, as a DataLoader stacks them
        versions = given["rv"].unique().tolist()
        if len(versions) > 1:
            raise ValueError(f"the slots of a batch must have one rv, got {versions}")
        given["rv"] = versions[0]
    return given


def _named(batch: object) -> dict[str, Any] | None:
    if isinstance(batch, Mapping):
        if "received" not in batch or "signatures" in batch:
            return None
        return {one_of("key of a batch of slots", key, _KEYS): batch[key] for key in batch}
    items = [batch] if isinstance(batch, Tensor) else batch
    if not (isinstance(items, Sequence) and items and isinstance(items[0], Tensor)):
        return None
    if len(items) > 3:
        if items[0].dim() == 4:
            raise TypeError(f"{_FORMS}; got {len(items)} items")
        return None
    has_noise = len(items) == 3 or (len(items) == 2 and _is_noise(items[1]))
    return dict(zip(_KEYS if has_noise else ("received", "bits"), items, strict=False))


def _is_noise(item: object) -> bool:
    return isinstance(item, float) or (isinstance(item, Tensor) and item.dim() in (0, 1, 4))


def payloads_in(bits: object, users: Sequence[PUSCH], slots: int) -> tuple[Tensor, ...]:
    """Each user's, from a list of them, from [B, U, k], or from [B, all users' in a row]."""
    sizes = [user.payload_bits for user in users]
    if isinstance(bits, Tensor) and bits.shape == (slots, sum(sizes)):
        bits = bits.split(sizes, 1)
    elif isinstance(bits, Tensor) and bits.shape == (slots, len(sizes), max(sizes)):
        bits = [bits[:, user, :size] for user, size in enumerate(sizes)]
    shapes = [list(getattr(x, "shape", ())) for x in bits] if isinstance(bits, Sequence) else None
    if not isinstance(bits, Sequence) or shapes != [[slots, size] for size in sizes]:
        got = shapes or list(getattr(bits, "shape", ()))
        raise ValueError(
            f"bits must be a list of each user's, with {sizes} bits for each of {slots} slots; or "
            f"a tensor [{slots}, {sum(sizes)}] or [{slots}, {len(sizes)}, {max(sizes)}]. Got {got}"
        )
    for each in bits:
        check_bits(each)
    return tuple(each.bool() for each in bits)
