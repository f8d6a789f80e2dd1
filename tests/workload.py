"""Small runs that reach every CPU kernel between them."""

import torch

import unfolded_vfem as vfem

MIMO = {"channel": "rayleigh", "users": 2, "antennas": 3, "info_bits": 14}
LINKS = [
    ({"info_bits": 12}, vfem.GaussianSISO, "flooding", "noise+amplitude"),
    ({"info_bits": 12}, vfem.GaussianSISO, "sequential", "none"),
    ({"info_bits": 12}, vfem.DiscreteSISO, "flooding", "none"),
    (MIMO | {"modulation": "16qam", "fading": "fast"}, vfem.EP, "flooding", "none"),
    (MIMO | {"modulation": "qpsk"}, vfem.ExactAPP, "flooding", "none"),
    (MIMO | {"modulation": "qpsk"}, vfem.TreeSearch, "flooding", "noise+channel"),
    ({"taps": "proakis-b", "info_bits": 40}, vfem.GaussianSISO, "flooding", "none"),
    ({"taps": "proakis-b", "info_bits": 40}, vfem.ExactAPP, "flooding", "none"),
]
SLOT = {"channel": "tdl", "users": 6, "antennas": 16, "subcarriers": 12, "modulation": "qpsk"}


def results(*, with_gradients):
    """Each run's LLRs, in float64 so that the twins give the same."""
    found = []

    def run(link, receiver):
        frames = link.draw(2)
        receiver.coded_bits = link.coded_bits
        with torch.no_grad():
            found.append(receiver(frames.observation, frames.interleaver).info)
        if with_gradients:
            frames.observation.received.requires_grad_()
            output = receiver(frames.observation, frames.interleaver)
            (output.info.sum() + output.free_energy.sum()).backward()

    for settings, detector, schedule, estimate in LINKS:
        link = vfem.build_link(**settings, dtype="float64")
        parts = detector(settings.get("modulation", "bpsk")), vfem.BCJR(link.code)
        run(link, vfem.TurboReceiver(*parts, 2, schedule, estimate=estimate))
    link = vfem.build_link(**SLOT, code="ldpc-nr", ebn0_db=-8, dtype="float64")
    decoder = vfem.BeliefPropagation(link.code, 2)
    run(link, vfem.TurboReceiver(vfem.EP("qpsk"), decoder, 2, estimate=vfem.ChannelEM()))
    interfered = SLOT | {"users": 1, "antennas": 2, "impairments": [vfem.Interferer(10)]}
    link = vfem.build_link(**interfered, code="ldpc-nr", ebn0_db=0, dtype="float64")
    step = vfem.ChannelEM(interferers=1)
    run(
        link,
        vfem.TurboReceiver(vfem.EP("qpsk"), vfem.BeliefPropagation(link.code, 2), 2, estimate=step),
    )
    turning = SLOT | {"users": 1, "antennas": 2, "carrier_offset": 700}  # not for the fused M step
    link = vfem.build_link(**turning, code="ldpc-nr", ebn0_db=20, dtype="float64")
    decoder = vfem.BeliefPropagation(link.code, 2)
    run(link, vfem.TurboReceiver(vfem.EP("qpsk"), decoder, 2, estimate=vfem.ChannelEM()))
    link = vfem.build_link(users=1, code="turbo-lte", info_bits=40, dtype="float64")
    run(link, vfem.TurboReceiver(vfem.MMSE(), vfem.TurboDecoder(link.code, 2), 1))
    receiver = vfem.PUSCHReceiver([vfem.PUSCH(2, 9)], iterations=2)
    seen = vfem.build_link(receiver, antennas=2, snr_db=0, dtype="float64").draw(2).observation
    found.append(receiver.receive(seen).llr[0])
    return found
