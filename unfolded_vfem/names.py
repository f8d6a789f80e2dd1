"""The names that both the Python API and the command line accept."""

ESTIMATES = (
    *("none", "noise", "amplitude", "positive-amplitude", "channel"),
    *("noise+amplitude", "noise+positive-amplitude", "noise+channel"),
)
MODULATIONS = {"bpsk": 1, "qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}  # bits a symbol
TERMINATIONS = ("zero", "none", "tail-biting")
SCHEDULES = ("flooding", "sequential", "hybrid")
M_STEPS = ("iteration", "user")
PRESETS = ("wang-poor", "alexander-grant-reed", "kobayashi-boutros-caire")
