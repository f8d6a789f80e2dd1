"""A 5G receiver's `amplifiers` from the setting of that name, and the way back."""

from torch import nn

from ..link.stages.amplifier import LearnableAmplifier
from ..nr.receiver import PUSCHReceiver
from ..receiver.watching import is_watched
from ..support.registry import NO_STAGE
from .impairments import build_stage
from .schema import Settings
from .stage_lists import read_amplifiers
from .values import Impairments, is_import_path

_LEARNABLE = "learnable"


def build_amplifiers(settings: Settings) -> list[nn.Module | None]:
    """One entry stands for all users. Each then gets an instance, unless it is an object."""
    entries = settings.amplifiers or ((NO_STAGE, ()),)
    if len(entries) not in (1, settings.users):
        raise ValueError(
            f"amplifiers lists {len(entries)} stages for {settings.users} users; give one for all, "
            "or one for each"
        )
    return [
        None if name == NO_STAGE else build_stage("amplifiers", name, options, {})
        for name, options in entries * (settings.users // len(entries))
    ]


def may_learn_amplifiers(settings: Settings) -> bool:
    return any(name == _LEARNABLE or is_import_path(name) for name, _ in settings.amplifiers)


def describe_amplifiers(receiver: nn.Module) -> Impairments:
    """What a learnable one has learned is among the receiver's weights."""
    if not isinstance(receiver, PUSCHReceiver) or all(x is None for x in receiver.amplifiers):
        return ()
    return read_amplifiers([_by_name(stage) for stage in receiver.amplifiers], None)


def _by_name(stage: nn.Module | None) -> object:
    if type(stage) is LearnableAmplifier and not is_watched(stage):
        return {_LEARNABLE: stage.options()}
    return stage
