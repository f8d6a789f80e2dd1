"""All groups of settings together, under their flat names. This module needs no torch."""

from dataclasses import dataclass, fields, replace
from typing import Any

from ..support import registry
from ..support.registry import OFDM_CHANNELS
from . import groups
from .groups import Stop, names_of

CODE_SETTINGS = names_of(groups.CodeSettings)
PUSCH_SETTINGS = names_of(groups.PUSCHSettings)  # either makes it a link of 5G slots
NOISE_SETTINGS = names_of(groups.NoiseSettings)  # each replaces the other
# Of each part of a layer: first its class, then that one's arguments. `stack` may vary them.
PART_SETTINGS = {
    "detector": ("detector", "sweeps", "detector_options"),
    "code": ("code", "decoder_options"),
    "estimate": ("estimate", "estimate_options"),
}
SCENARIOS: dict[str, dict[str, object]] = {
    "I": {},
    "II": {"channel": "random", "users": 32, "chips": 32, "generators": ("111", "101")},
}


@dataclass(frozen=True)
class Settings(
    groups.RunSettings,
    groups.ReceiverSettings,
    groups.NoiseSettings,
    groups.CodeSettings,
    groups.ErrorSettings,
    groups.HARQSettings,
    groups.PUSCHSettings,
    groups.SetSettings,
    groups.OffsetSettings,
    groups.TDLSettings,
    groups.GridSettings,
    groups.ChannelSettings,
):
    """One receiver on one link at one Eb/N0. The defaults are the paper's scenario I."""

    @property
    def bits_a_symbol(self) -> int:
        return (
            len(self.points).bit_length() - 1
            if self.points
            else registry.MODULATIONS[self.modulation]
        )

    @property
    def has_pilots(self) -> bool:
        return bool(self.pilots) or self.channel in OFDM_CHANNELS

    @property
    def is_pusch(self) -> bool:
        return bool(self.pusch or self.pusch_users)

    @property
    def counts_symbols(self) -> bool:
        return self.ser or (self.snr_db is not None and self.code == "none")

    @property
    def shows_blocks(self) -> bool:
        """Whether results have the block error rate without being asked."""
        is_coded_by_snr = self.snr_db is not None and self.code != "none"
        return self.has_pilots or self.codewords > 1 or is_coded_by_snr

    @property
    def codeword_bits(self) -> int:
        """`coded_bits`, or by default what fills an OFDM slot, or else a rate of a half."""
        if self.coded_bits or self.channel not in OFDM_CHANNELS:
            return self.coded_bits or 2 * self.info_bits
        symbols = self.subcarriers * (self.ofdm_symbols - len(set(self.pilot_symbols)))
        return symbols * self.bits_a_symbol * self.streams // self.codewords

    def is_set_in(self, index: int, key: str) -> bool:
        """Whether `stack` gives the layer of this index its own value of a setting."""
        return bool(self.stack) and key in dict(self.stack[index])

    def of_layer(self, index: int) -> "Settings":
        """With what `stack` says of one layer. A class named there starts without options."""
        if not self.stack:
            return self
        own = dict(self.stack[index])
        reset = [name for key in own for name in PART_SETTINGS.get(key, ())]
        changes: dict[str, Any] = dict.fromkeys(reset) | own
        for name, value in changes.items():
            changes[name] = FIELDS[name].default if value is None else value
        return replace(self, stack=(), **changes)

    def changed(self, *sections: str) -> dict[str, object]:
        """The settings of these sections (or all) that differ from their defaults."""
        chosen = [f for f in fields(self) if not sections or f.metadata["section"] in sections]
        return {f.name: getattr(self, f.name) for f in chosen if getattr(self, f.name) != f.default}


FIELDS = {f.name: f for f in (*fields(Settings), *fields(Stop))}
