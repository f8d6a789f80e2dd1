"""Exact, differentiable and fast turbo receivers from variational free-energy minimisation.

The names here, in `plot` and in the modules of `sionna` are public. Everything else in the
package may change.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

__version__ = "0.2.0"

# Each is imported at its first use: `vfem --help` should not wait for torch, nor a decoder for
# Lightning.
_PUBLIC = {
    "channel.modulation": ["modulate"],
    "channel.demapper": ["demap"],
    "channel.observation": ["Observation"],
    "channel.grid": ["OFDMGrid"],
    "channel.preamble": ["Preamble"],
    "channel.sionna_axes": ["from_sionna"],
    "coding.codewords": ["Codewords"],
    "coding.per_user": ["PerUser"],
    "estimation.pilots.channel_em": ["ChannelEM", "PilotLMMSE"],
    "estimation.pilots.least_squares": ["PilotLS"],
    "estimation.pilots.prior": ["ChannelPrior"],
    "coding.bcjr": ["BCJR"],
    "coding.convolutional": ["ConvCode"],
    "coding.interleaver": ["Interleaver"],
    "coding.ldpc.fixed_5g": ["LDPC5G"],
    "coding.ldpc.code": ["LDPCCode"],
    "coding.ldpc.decoder": ["BeliefPropagation"],
    "coding.turbo": ["TurboCode", "TurboDecoder"],
    "coding.base": ["DecoderOutput"],
    "coding.uncoded": ["Uncoded"],
    "parts.learnable": ["Learnable"],
    "detectors.ddf": ["DDF", "DDFAided"],
    "detectors.discrete": ["DiscreteSISO", "TanhSIC"],
    "detectors.ep": ["EP"],
    "detectors.gepnet": ["GEPNet"],
    "detectors.oampnet": ["OAMPNet"],
    "detectors.exact": ["ExactAPP"],
    "detectors.gaussian": ["GaussianSISO"],
    "detectors.linear": ["Decorrelator", "MMSE", "MatchedFilter", "PIC", "SIC"],
    "detectors.protocol": ["DetectorOutput"],
    "detectors.tree": ["TreeSearch"],
    "nr.decoder": ["TransportDecoder"],
    "nr.pusch": ["PUSCH"],
    "nr.receiver": ["PUSCHReceiver"],
    "receiver.output": ["ReceiverOutput"],
    "receiver.presets": ["preset"],
    "receiver.state": ["ReceiverState"],
    "receiver.turbo": ["TurboReceiver"],
    "settings.checkpoints": ["load_checkpoint", "save_checkpoint"],
    "tasks.ber": ["simulate_ber"],
    "tasks.decode": ["decode_capture"],
    "tasks.simulate": ["build_link", "simulate_capture"],
    "tasks.train": ["train_receiver"],
    "training.module": ["ReceiverTraining"],
}

if TYPE_CHECKING:
    from ._api import *  # noqa: F403
else:
    _HOME = {name: module for module, names in _PUBLIC.items() for name in names}
    __all__ = sorted(_HOME)

    def __getattr__(name: str) -> object:
        if name == "plot":
            return _import_module(".plot", __name__)
        if name not in _HOME:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(_import_module(f".{_HOME[name]}", __name__), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
