"""`vfem decode`."""

import argparse

from ..io.variables import ALL_NAMES
from ..support.messages import one_of
from ..tasks.decode import decode_capture
from .flags import given_settings


def _pairs(flag: str, texts: list[str]) -> dict[str, str]:
    if not all("=" in text for text in texts):
        raise ValueError(f"{flag} takes pairs such as received=..., got {' '.join(texts)}")
    pairs = (text.split("=", 1) for text in texts)
    return {one_of("variable", name.lower(), ALL_NAMES): value for name, value in pairs}


def run(options: argparse.Namespace) -> None:
    results = decode_capture(
        options.capture,
        out=options.out,
        overwrite=options.overwrite,
        experiment=options.experiment,
        names=_pairs("--names", options.names),
        axes=_pairs("--axes", options.axes),
        format=options.format,
        iq=options.iq,
        recording=options.recording,
        align=options.align,
        offset=options.offset or 0,
        length=options.length,
        frame_size=options.frame_size,
        tail=not options.no_tail,
        lsb_first=options.lsb_first,
        device=options.device,
        threads=options.threads,
        **given_settings(options),
    )
    print(results["description"])
    header = "iteration  free energy  noise variance"
    print(f"{header}  BER" if "ber" in results else header)
    means = zip(results["mean_free_energy"], results["mean_noise_var"], strict=True)
    for index, (energy, noise) in enumerate(means):
        ber = f"  {results['ber'][index]:.3e}" if "ber" in results else ""
        print(f"{index + 1:9}  {energy:11.1f}  {noise:14.4g}{ber}")
    print(f"Estimated SNR {results['snr_db']:.1f} dB, estimated BER {results['estimated_ber']:.1e}")
