"""The public names. Everything else in the package may change."""

from .channel.modulation import modulate
from .channel.observation import Observation
from .coding.bcjr import BCJR
from .coding.convolutional import ConvCode
from .coding.interleaver import Interleaver
from .coding.ldpc import LDPC5G
from .coding.protocol import DecoderOutput, Uncoded
from .detectors.base import DetectorOutput
from .detectors.ddf import DDF, DDFAided
from .detectors.discrete import DiscreteSISO, TanhSIC
from .detectors.ep import EP
from .detectors.exact import ExactAPP
from .detectors.gaussian import GaussianSISO
from .detectors.linear import MMSE, PIC, SIC, Decorrelator, MatchedFilter
from .receiver.presets import preset
from .receiver.turbo import ReceiverOutput, TurboReceiver
from .settings.checkpoints import load_checkpoint

__all__ = [
    "BCJR", "DDF", "EP", "LDPC5G", "MMSE", "PIC", "SIC", "ConvCode", "DDFAided", "DecoderOutput",
    "Decorrelator", "DetectorOutput", "DiscreteSISO", "ExactAPP", "GaussianSISO", "Interleaver",
    "MatchedFilter", "Observation", "ReceiverOutput", "TanhSIC", "TurboReceiver", "Uncoded",
    "load_checkpoint", "modulate", "preset",
]  # fmt: skip
