"""Published receivers, as Lin and Lim place them in their framework (their Table III)."""

from typing import Any

from ..channel.modulation import NameOrPoints
from ..detectors.discrete import DiscreteSISO
from ..detectors.gaussian import GaussianSISO
from ..estimation.noise import NoiseEM
from ..support.messages import one_of
from ..support.registry import PRESETS
from .stack import Modules
from .turbo import TurboReceiver


def preset(
    name: str,
    decoder: Modules,
    iterations: int | None = None,
    *,
    modulation: NameOrPoints = "bpsk",
    **options: Any,
) -> TurboReceiver:
    """A named receiver. `options` go to `TurboReceiver`.

    - "wang-poor": the Gaussian detector in the hybrid schedule.
    - "alexander-grant-reed": one parallel cancellation from the decoder's posterior, flooding, with
      the noise plus interference estimated as the mean squared residual.
    - "kobayashi-boutros-caire": one serial sweep in the sequential schedule, with EM for the noise
      and the amplitudes, so the observation needs its `amplitude_error`.

    Examples:
        >>> import unfolded_vfem as vfem
        >>> vfem.preset("wang-poor", vfem.BCJR(vfem.ConvCode(["111", "101"]))).layers[0].schedule
        'hybrid'
    """
    if one_of("preset", name, PRESETS) == "wang-poor":
        return TurboReceiver(GaussianSISO(modulation), decoder, iterations, "hybrid", **options)
    if name == "kobayashi-boutros-caire":
        detector = DiscreteSISO(modulation, sweeps=1)
        options = {"estimate": "noise+amplitude"} | options
        return TurboReceiver(detector, decoder, iterations, "sequential", **options)
    detector = DiscreteSISO(modulation, sweeps=1, update="parallel")
    options = {"estimate": "noise"} | options
    receiver = TurboReceiver(detector, decoder, iterations, "flooding", **options)
    for module in receiver.modules():
        if isinstance(module, NoiseEM):
            module.plain_residual = True
    return receiver
