"""Light that is predicted from outside a cutout: along a spectrum, or from other exposures."""

from typing import NamedTuple, Protocol

from .._arrays import Array
from .._measure.mesh import Window


class Expected(NamedTuple):
    """Finite float32 maps of a window and its halo, in the units of the exposure's residual."""

    # The light above the background.
    light: Array
    # The variance of its error that is independent from pixel to pixel. It is negative where
    # the light accounts for part of what was measured as the sky's noise.
    variance: Array
    # The standard deviation of its error that is as smooth as the PSF.
    texture: Array
    # What a further source costs here beyond its usual cost, in nats. It may be negative.
    rarity: Array


class Guide(Protocol):
    """A pure function of a window, which may be called from several threads."""

    def __call__(self, window: Window, halo: int) -> Expected:
        """Return the prediction for a window with a margin, which may reach outside the frame."""
