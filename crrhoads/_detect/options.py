"""What the methods are told, already checked and free of units."""

from dataclasses import dataclass

from .._measure.given import GivenPsf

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
    psf: GivenPsf | None = None
    psffwhm: float | None = None
    # Moffat's beta, if the stars are said to have that profile.
    psfbeta: float | None = None
    kernel_scale: float = 0.9
    box_size: tuple[int, int] | None = None
    workers: int = 1
