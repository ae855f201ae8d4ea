"""`simulate`: an exposure whose hits are known."""

from dataclasses import dataclass

import numpy as np
from astropy import units as u
from astropy.nddata import CCDData
from astropy.table import Table

from .. import _checks as checks
from . import scenery

# The simulated camera, which is a typical CCD. [electron]
READNOISE = 5.0
FULL_WELL = 120_000.0


@dataclass(frozen=True, eq=False)
class Simulation:
    """
    The result of `simulate`. All values are in electrons.

    Examples
    --------
    >>> import crrhoads
    >>> exposure = crrhoads.simulate((200, 200))
    >>> residual = (exposure.ccd.data - exposure.truth - exposure.hits) / exposure.noise
    >>> print(f"{residual.std():.1f}")
    1.0
    """

    #: The exposure, with noise and hits.
    ccd: CCDData
    #: The light, with neither.
    truth: np.ndarray
    #: The charge that cosmic rays added to each pixel.
    hits: np.ndarray
    #: The standard deviation of each pixel, hits aside.
    noise: np.ndarray
    #: The ``x``, ``y`` and ``peak`` of each star, or of each emission line of a spectrum.
    stars: Table


def simulate(
    shape: tuple[int, int] = (512, 512),
    *,
    fwhm: float = 3.5,
    beta: float | None = 3.5,
    elongation: float = 1.0,
    sky: float | np.ndarray = 300.0,
    stars: float = 500,
    peaks: tuple[float, float] = (60.0, 60_000.0),
    hits: float = 600,
    on_stars: float = 0.0,
    seed: int = 0,
    kind: str = "image",
    slit: float | None = None,
) -> Simulation:
    """
    Simulate an exposure, for trying things out on a frame whose truth is known.

    The camera has a read noise of 5 electrons, and bleeds along columns above 120,000.
    The hits are spots, straight tracks and worms, as from thin and from thick CCDs.

    Parameters
    ----------
    shape : (int, int)
        Rows and columns.
    fwhm, beta, elongation : float
        The stars' minor-axis FWHM in pixels, Moffat index (`None` for a Gaussian), and
        major axis over minor axis.
    sky : float or `numpy.ndarray`
        The smooth light in electrons, as a level or as an image.
    stars, hits : float
        How many of each there are per million pixels.
    peaks : (float, float)
        The range of the stars' peaks in electrons. Faint ones are the most common.
    on_stars : float
        The share of the stars that take a hit of their own.
    seed : int
        The same seed gives the same frame, within one release.
    kind : {"image", "spectrum"}
        A spectrum is dispersed along the rows. It has tilted, curved sky lines on the continuum
        ``sky``, and the traces of stars with absorption lines. Its ``stars`` are then emission
        lines with no continuum, and those that miss the slits are left out.
    slit : float, optional
        For a spectrum, the length in pixels of each of many slits: about 60 for a slit mask, 15
        for an echelle's orders, and 0 for fibres. By default there is one long slit.

    Returns
    -------
    Simulation

    Examples
    --------
    >>> import crrhoads
    >>> exposure = crrhoads.simulate((200, 300), stars=500)
    >>> exposure.ccd.shape, len(exposure.stars)
    ((200, 300), 30)
    """
    rng = np.random.default_rng(seed)
    if np.shape(shape) != (2,):
        raise ValueError(f"shape must be (rows, columns), not {shape!r}.")
    shape = checks.count("shape", shape[0]), checks.count("shape", shape[1])
    fwhm, elongation = checks.number("fwhm", fwhm), checks.number("elongation", elongation)
    wings = 1 / checks.number("beta", beta) if beta else scenery.NO_WINGS / 10
    peaks = checks.number("peaks", peaks[0]), checks.number("peaks", peaks[1])
    stars = checks.number("stars", stars, or_zero=True)
    hits = checks.number("hits", hits, or_zero=True)
    truth, charge = np.zeros(shape) + sky, np.zeros(shape)
    places = rng.uniform(0, np.array(shape) - 1, (round(stars * truth.size / 1e6), 2))
    if checks.choice("kind", kind, ("image", "spectrum")) == "image" and slit is not None:
        raise ValueError("slit needs kind='spectrum'.")
    if kind == "spectrum":
        slit = None if slit is None else checks.number("slit", slit, or_zero=True)
        # With a stream of its own, the spectrum does not depend on the number of emission lines.
        truth, lit = scenery.spectrum(rng.spawn(1)[0], truth, fwhm, slit)
        places = places[lit[tuple(places.round().astype(int).T)] > 0.9]
    # Squaring the random number makes faint stars the most common.
    heights = peaks[0] * (peaks[1] / peaks[0]) ** (rng.random(len(places)) ** 2)
    for (y, x), height in zip(places, heights, strict=True):
        radius = int(fwhm * elongation * (3 + height**0.2))
        stamp = scenery.star(fwhm, wings, elongation, y - round(y), x - round(x), radius)
        scenery.add_stamp(truth, height * stamp, round(y), round(x))

    aimed = places[rng.random(len(places)) < on_stars]
    aimed = (aimed + rng.normal(0, fwhm / 2, aimed.shape)).round().clip(0, np.array(shape) - 1)
    scattered = rng.integers(0, shape, (round(hits * truth.size / 1e6), 2))
    for y, x in np.vstack([scattered, aimed.astype(int)]):
        scenery.add_stamp(charge, scenery.random_hit(rng), y, x)

    data = rng.poisson(truth).astype(float)
    for image in (data, truth):
        scenery.overflow(image, FULL_WELL)
    data += rng.normal(0, READNOISE, shape)
    charge = np.minimum(charge, np.maximum(FULL_WELL - data, 0))
    ccd = CCDData((data + charge).astype(np.float32), unit=u.electron, meta={"RDNOISE": READNOISE})
    catalogue = Table({"x": places[:, 1], "y": places[:, 0], "peak": heights})
    return Simulation(ccd, truth, charge, np.sqrt(truth + READNOISE**2), catalogue)
