"""The methods' settings, already checked and stripped of astropy units."""

from dataclasses import dataclass

from .._measure.psf import GivenPsf

KINDS = ("image", "spectrum", "dark", "extracted")
# Unless sigfrac is given, a hit's neighbours must pass this share of the threshold.
_RIM = 0.5
# Those of a one-pixel hit, which shows no spread, must pass this share.
LONE_RIM = 0.8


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
    # Pixels within this many steps of a hit are flagged too.
    grow: int = 0
    workers: int = 1
    # Whether joint cleaning keeps what has the shape of a star, and is in one exposure only.
    transients: bool = True

    @property
    def rim(self) -> float:
        """The share of the threshold at which the neighbours of a hit are tested."""
        return min(_RIM if self.sigfrac is None else self.sigfrac, 1)
