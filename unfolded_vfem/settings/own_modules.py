"""A user's objects, which stand in for what settings would build."""

from typing import NamedTuple

from torch import nn

from .schema import Settings

# One module, or one for each layer; None where the settings say what to build.
ByLayer = nn.Module | tuple[nn.Module | None, ...] | None


class OwnModules(NamedTuple):
    """The fields are named after the settings that they replace."""

    detector: ByLayer = None
    code: ByLayer = None  # the decoder
    estimate: ByLayer = None

    def in_layer(self, key: str, index: int) -> nn.Module | None:
        own: ByLayer = getattr(self, key)
        return own[index] if isinstance(own, tuple) else own

    def link_decoder(self, settings: Settings) -> nn.Module | None:
        """The one whose code the link sends: that of the setting `code`, not of a layer's own."""
        layers = [i for i in range(settings.iterations) if not settings.is_set_in(i, "code")]
        return self.in_layer("code", layers[0]) if layers else None


NO_MODULES = OwnModules()
