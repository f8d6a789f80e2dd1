"""The way back: the settings that would build a receiver object."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import combinations
from typing import NamedTuple

from torch import nn

from ..coding.codewords import SpreadCode
from ..coding.plain import as_decoder
from ..nr.driver import SlotDriver
from ..nr.receiver import PUSCHReceiver
from ..receiver.driver import Driver
from ..receiver.layer import Layer
from ..receiver.stack import check_one_link
from ..receiver.turbo import TurboReceiver
from ..support.hashing import frozen
from ..support.registry import PUSCH_DEFAULTS
from .amplifiers import describe_amplifiers
from .describe_parts import PartDescription, describe_decoder, describe_detector, describe_estimate
from .own_modules import ByLayer, OwnModules
from .parse import Given
from .schema import CODE_SETTINGS, FIELDS, PART_SETTINGS, PUSCH_SETTINGS

_LINK_OF_CODE = {*CODE_SETTINGS, *PUSCH_SETTINGS} - {"info_bits"}


class Description(NamedTuple):
    given: Given
    own: OwnModules  # those that no name of ours stands for


class _Column(NamedTuple):
    """One part in all layers. The settings describe `usual`, and `stack` the others."""

    key: str
    layers: Sequence[PartDescription]
    usual: PartDescription

    def _settings(self, part: PartDescription) -> Given:
        return {
            name: part.given.get(name, FIELDS[name].default) for name in PART_SETTINGS[self.key]
        }

    def changes(self, index: int) -> Given:
        """That layer's entry in `stack`."""
        own = self._settings(self.layers[index])
        usual = self._settings(self.usual)
        if own[self.key] != usual[self.key]:  # another class, which starts from its defaults
            usual = {name: FIELDS[name].default for name in own} | {self.key: None}
        return {name: value for name, value in own.items() if value != usual[name]}

    def is_per_layer(self) -> bool:
        """Whether two layers have equal settings, and yet an instance each."""
        instances = {id(part.module): part for part in self.layers if part.module is not None}
        described = [self._settings(part) for part in instances.values()]
        return any(one == other for one, other in combinations(described, 2))

    def own(self) -> ByLayer:
        modules = tuple(part.own for part in self.layers)
        return modules[0] if all(module is modules[0] for module in modules) else modules


def _decoders(layers: Sequence[Layer]) -> _Column:
    """The first of ours gives the link its code. A layer of another name is handed over."""
    known = {layer.decoder: describe_decoder(layer.decoder) for layer in layers}
    usual = next((part for part in known.values() if part.own is None), known[layers[0].decoder])

    def code_of(part: PartDescription) -> Given:
        return {key: value for key, value in part.given.items() if key != "decoder_options"}

    for decoder, part in known.items():
        if part.own is None and code_of(part) != code_of(usual):
            known[decoder] = describe_decoder(decoder, by_name=False)
    return _Column("code", [known[layer.decoder] for layer in layers], usual)


def _columns(layers: Sequence[Layer]) -> list[_Column]:
    detectors = [describe_detector(layer) for layer in layers]
    estimates = [describe_estimate(layer.estimator) for layer in layers]
    return [
        _Column("detector", detectors, detectors[0]),
        _decoders(layers),
        _Column("estimate", estimates, estimates[0]),
    ]


def _stack(columns: Sequence[_Column]) -> Given:
    """The settings of layers that differ."""
    entries = []
    for index in range(len(columns[0].layers)):
        changes = [pair for column in columns for pair in column.changes(index).items()]
        entries.append(tuple(sorted(changes)))
    return {
        "stack": tuple(entries) if any(entries) else (),
        "per_layer": tuple(column.key for column in columns if column.is_per_layer()),
    }


def _framing(receiver: TurboReceiver, decoder: PartDescription) -> Given:
    """What the receiver's interleaver and codeword length say of the link."""
    given: Given = {}
    length = receiver.coded_bits
    if receiver.interleaver is not None:
        order = receiver.interleaver.permutation
        length = length or order.shape[-1]
        rows = order.reshape(-1, order.shape[-1])
        if order.dim() < 3 or len(order) == 1:  # else it belongs to one batch, not to a link
            given["interleaver"] = frozen(rows)
            if len(rows) > 1:
                given["users"] = len(rows)
    assert decoder.module is not None
    code = as_decoder(decoder.module).outer_code()
    if length and isinstance(code, SpreadCode) and "codewords" in decoder.given:
        length = length * code.streams // code.count
        code = code.inner
    info_length = getattr(code, "info_length", None)
    if length and info_length is not None:
        # A module without a code of its own may hand other lengths to the decoder inside.
        with suppress(*() if hasattr(decoder.module, "code") else (ValueError,)):
            given["info_bits"] = info_length(length)
    return given


def driver_of(model: nn.Module) -> Driver:
    """For a receiver, or a module that holds one."""
    modules = model.modules() if isinstance(model, nn.Module) else ()
    found = next((module for module in modules if isinstance(module, TurboReceiver)), None)
    if found is None:
        kind = type(model).__name__
        raise TypeError(f"expected a TurboReceiver, or a module that holds one, got {kind}")
    return SlotDriver(model, found) if isinstance(found, PUSCHReceiver) else Driver(model, found)


def describe(receiver: TurboReceiver) -> Description:
    """The receiver's settings, on top of those of any link that it was trained on."""
    first = receiver.layers[0]
    # A module that a user has put among the layers is described as the first layer is.
    layers = [layer if isinstance(layer, Layer) else first for layer in receiver.layers]
    check_one_link(layers)
    detectors, decoders, estimates = columns = _columns(layers)
    given = {k: v for k, v in (receiver.trained_on or {}).items() if k not in _LINK_OF_CODE}
    given |= detectors.usual.given | decoders.usual.given | estimates.usual.given
    given |= _framing(receiver, decoders.usual) | _stack(columns)
    given |= {
        "schedule": first.schedule,
        "iterations": len(layers),
        "m_step": first.m_step,
        "amplifiers": describe_amplifiers(receiver),
        "early_exit": receiver.early_exit,
        "learn": receiver.learn,
        "share": receiver.share,
    }
    changed = {key: value for key, value in given.items() if value != FIELDS[key].default}
    changed["estimate"] = given["estimate"]  # a link with pilots has another default
    if isinstance(receiver, PUSCHReceiver):  # and so has a link of 5G slots
        changed |= {name: given[name] for name in PUSCH_DEFAULTS._fields}
    return Description(changed, OwnModules(detectors.own(), decoders.own(), estimates.own()))


def is_describable(receiver: nn.Module) -> bool:
    """Whether its constructor could have built it, so that settings and weights say it all."""
    if not isinstance(receiver, TurboReceiver):
        return False
    is_plain = type(receiver) is TurboReceiver and receiver.modulations is None
    if not (is_plain or type(receiver) is PUSCHReceiver):
        return False
    first = receiver.layers[0]
    return all(
        type(layer) is Layer
        and layer.index == index
        and (layer.schedule, layer.m_step) == (first.schedule, first.m_step)
        for index, layer in enumerate(receiver.layers)
    )


def under(description: Description, given: Given) -> Given:
    """`given` on top of a receiver's description, which it must not contradict."""
    for key, value in given.items():
        name = key.partition(".")[0]
        section = FIELDS[name].metadata["section"] if name in FIELDS else "link"
        is_fixed = section in ("receiver", "training") or name in (*_LINK_OF_CODE, "octal")
        own = description.given.get(name, FIELDS[name].default if name in FIELDS else None)
        if is_fixed and value != own:
            raise ValueError(f"the receiver object decides `{name}`; leave that setting out")
    if "scenario" not in given:
        return dict(given)
    # A scenario replaces the link, but not the receiver's code.
    kept = (*CODE_SETTINGS, "interleaver")
    return {name: description.given.get(name, FIELDS[name].default) for name in kept} | given
