"""What the methods are told, already checked and free of units."""

from dataclasses import dataclass

from .._arrays import Array
from .._parts.psf import Psf

KINDS = ("image", "spectrum", "dark")


@dataclass(frozen=True)
class Options:
    """The settings. None means that the value is to come from the frame."""

    method: str = "extended"
    kind: str | None = None
    sigclip: float = 4.5
    sigfrac: float | None = None
    false_alarms: float | None = None
    niter: int | None = None
    cleantype: str | None = None
    psf: Psf | None = None
    wings: float | None = None
    kernel_scale: float = 0.9
    box_size: tuple[int, int] | None = None
    workers: int = 1


@dataclass(frozen=True)
class Camera:
    """What is known of the detector. Read noise and saturation are in electrons."""

    # Electrons per unit of the data. A header's value is believed only if the noise agrees.
    gain: float | None = None
    header_gain: float | None = None
    readnoise: float | None = None
    satlevel: float | None = None
    # Saturation in the units of the data, as headers give it.
    full_well: float | None = None
    subtracted_sky: float = 0.0


@dataclass(frozen=True)
class Frame:
    """The pixels, and any maps of the same shape that came with them."""

    data: Array
    mask: Array | None = None
    background: Array | None = None
    variance: Array | None = None
