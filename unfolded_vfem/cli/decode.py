"""`vfem decode`."""

import argparse
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..tasks.decode import decode_capture
from .flags import given_reading, given_settings


def run(options: argparse.Namespace) -> None:
    results = decode_capture(
        options.capture,
        out=options.out,
        overwrite=options.overwrite,
        experiment=options.experiment,
        align=options.align,
        frame_size=options.frame_size,
        tail=not options.no_tail,
        lsb_first=options.lsb_first,
        device=options.device,
        threads=options.threads,
        grants=options.grants,
        picture=options.picture,
        learn_amplifiers=options.learn_amplifiers,
        **given_reading(options),
        **given_settings(options),
    )
    print(results["description"])
    if "crc_failures" in results:
        _print_transmissions(results)
    elif "mean_free_energy" in results:
        _print_iterations(results)


def _print_transmissions(results: Mapping[str, Any]) -> None:
    header = "transmission  user  CRC failures"
    print(f"{header}  BLER" if "bler" in results else header)
    for place, share in np.ndenumerate(results["crc_failures"]):
        bler = f"  {results['bler'][place]:.3e}" if "bler" in results else ""
        print(f"{place[0] + 1:12}  {place[1]:4}  {share:12.1%}{bler}")


def _print_iterations(results: Mapping[str, Any]) -> None:
    header = "iteration  free energy  noise variance"
    print(f"{header}  BER" if "ber" in results else header)
    means = zip(results["mean_free_energy"], results["mean_noise_var"], strict=True)
    for index, (energy, noise) in enumerate(means):
        ber = f"  {results['ber'][index]:.3e}" if "ber" in results else ""
        print(f"{index + 1:9}  {energy:11.1f}  {noise:14.4g}{ber}")
    print(f"Estimated SNR {results['snr_db']:.1f} dB, estimated BER {results['estimated_ber']:.1e}")
