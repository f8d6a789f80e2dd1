"""What each name in a file or flag stands for. This module needs no torch.

A constructor is given the settings that its arguments are named after, and the user's options.
`names.ESTIMATORS` is the table of M steps.
"""

from typing import NamedTuple

DETECTORS = {
    "gaussian": "detectors.gaussian:GaussianSISO",
    "discrete": "detectors.discrete:DiscreteSISO",
    "ddf": "detectors.ddf:DDF",
    "ddf-aided": "detectors.ddf:DDFAided",
    "exact": "detectors.exact:ExactAPP",
    "ep": "detectors.ep:EP",
    "matched-filter": "detectors.linear:MatchedFilter",
    "decorrelator": "detectors.linear:Decorrelator",
    "mmse": "detectors.linear:MMSE",
    "sic": "detectors.linear:SIC",
    "pic": "detectors.linear:PIC",
    "tanh-sic": "detectors.discrete:TanhSIC",
}

CHANNELS = {
    "correlated": "link.fixed:correlated",
    "random": "link.spreading:RandomSpreading",
    "asynchronous": "link.spreading:Asynchronous",
    "rayleigh": "link.rayleigh:Rayleigh",
    "signatures": "link.fixed:from_signatures",
    "taps": "link.fixed:from_taps",
    "tdl": "link.tdl:TDL",
    "set": "link.channel_set:ChannelSet",
}
OFDM_CHANNELS = ("tdl", "set")  # these are also given the `grid`


class Codec(NamedTuple):
    decoder: str
    code: str | None = None  # built first, and handed to the decoder


CODES = {
    "conv": Codec("coding.bcjr:BCJR", "coding.convolutional:ConvCode"),
    "none": Codec("coding.protocol:Uncoded"),
    "ldpc-5g": Codec("coding.ldpc.fixed_5g:LDPC5G"),
    "ldpc": Codec("coding.ldpc.decoder:BeliefPropagation", "settings.codes:from_matrix"),
    "ldpc-nr": Codec("coding.ldpc.decoder:BeliefPropagation", "settings.codes:nr"),
    "turbo": Codec("coding.turbo:TurboDecoder", "settings.codes:turbo"),
    "turbo-lte": Codec("coding.turbo:TurboDecoder", "coding.turbo:TurboCode.lte"),
}
