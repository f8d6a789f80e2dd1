"""Small links and their receivers, which between them take every path of a GPU."""

from reference import settings_of

from unfolded_vfem.simulation.simulator import Simulator

EM = {"estimate": "noise+amplitude", "amplitude_error": 0.1}
MIMO = {"channel": "rayleigh", "modulation": "16qam"}
RECEIVERS = [
    {"detector": "gaussian", "learn": "all", **EM},
    {
        "detector": "gaussian",
        "schedule": "sequential",
        "puncture": "1 1; 1 0",
        "termination": "tail-biting",
    },
    {
        "detector": "ddf-aided",
        "schedule": "hybrid",
        "m_step": "user",
        "sweeps": 1,
        "detector_options": {"order": [1, 0]},
        **EM,
    },
    {
        "detector": "discrete",
        "channel": "asynchronous",
        "sweeps": 1,
        "estimate": "noise+positive-amplitude",
    },
    {
        "detector": "ep",
        "sweeps": 1,
        "fading": "fast",
        "estimate": "noise+channel",
        "channel_error": 0.1,
        **MIMO,
    },
    {"detector": "exact", "antenna_correlation": 0.5, **MIMO},
    {"detector": "gaussian", "paths": 2, "estimate": "channel", **MIMO},
    {"detector": "tree", "detector_options": {"paths": 3}, "learn": "all", **MIMO},
    {"detector": "oampnet", "sweeps": 2, **MIMO},
    {"code": "ldpc-nr", "info_bits": 24, "decoder_options": {"iterations": 1, "weights": "edge"}},
    {"code": "turbo", "decoder_options": {"iterations": 1}},
    {"code": "ldpc-nr", "info_bits": 24, "decoder_options": {"iterations": 1, "early_stop": True}},
    {"pilots": 4, "paths": 2, "learn": "all", **MIMO},
    {"channel": "tdl", "subcarriers": 2, "modulation": "qpsk", "info_bits": 22},
    {
        "channel": "tdl",
        "subcarriers": 2,
        "modulation": "qpsk",
        "info_bits": 22,
        "known_channel": True,
        "impairments": "amplifier:backoff_db=3..5 polynomial:coefficients=[1,0.1] interferer tone "
        "impulses antennas:noises_db=3 iq-imbalance converter:bits=2..4",
    },
]


def simulator(raw, device):
    return Simulator(
        settings_of({"users": 2, "info_bits": 6, "octal": [7, 5], "iterations": 2} | raw), device
    )
