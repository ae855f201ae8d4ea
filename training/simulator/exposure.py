"""One random exposure, from the sky to the file."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from crrhoads._arrays import Array

from . import detector, hits, optics, subjects
from .chance import Dice
from .spectra import SPECTRA, stacked_rows

# Sides in pixels whose fine grids have quick Fourier transforms, and the rim that is cut off.
_SIDES, _RIM = (72, 128, 160, 192, 240, 288, 360), 6

# Frames whose light looks most like hits, or whose hits look most like light, are rare. So training
# makes more of them: these are their ingredients.
_CONFUSABLE = (
    ("EMCCD",),
    ("EMCCD", "stars"),
    ("shower",),
    ("shower", "stars", "seeing"),
    ("warm camera", "blank_sky"),
    ("radiation damage",),
    ("stars", "wingless"),
    ("stars", "undersampled"),
    ("cluster", "undersampled", "aberrated", "fast_lens"),
    ("stars", "airy", "diffraction"),
    ("satellites", "wingless", "undersampled"),
    ("stars", "crossing trail", "wingless", "undersampled"),
    ("grazing tracks", "short_slits", "fibres", "long_slit"),
    ("painted hits", "short_slits", "fibres", "long_slit", "stars"),
    ("faint spikes", "glow", "nebula", "flat_field"),
    ("bright hits", "stars", "seeing"),
    ("bright hits", "deep wells", "stars", "seeing"),
    ("masked", "scattered gaps"),
    ("smeared hits", "readout tails"),
    ("confusion",),
    ("stacked rows",),
)
# This share of the frames that training sees are of those kinds.
_CONFUSABLE_SHARE = 0.25


@dataclass(frozen=True)
class Simulated:
    """An exposure and its truth, in electrons."""

    data: Array
    # The same without the hits; the same without the noise as well; and that noise's sigma.
    unhit: Array
    light: Array
    sigma: Array
    # Whether the noise is near enough Gaussian that an outlier is not a photon.
    gaussian: bool
    mask: Array | None
    kind: str
    # The minor-axis FWHM of a star as the pixels record it, and its flux over its peak.
    fwhm: float
    area: float
    ingredients: tuple[str, ...]


def _image_of_the_sky(
    dice: Dice, shape: tuple[int, int], brightest: float
) -> tuple[Array, Array | None, str, float, float]:
    """Return the light in sigmas, any to be subtracted, the kind, and the PSF's measures."""
    inside = np.s_[_RIM:-_RIM, _RIM:-_RIM]
    if dice.has("stacked rows", 0.02):
        fwhm = dice.scale(1.8, 5)
        return stacked_rows(dice, shape, fwhm, brightest)[inside], None, "spectrum", fwhm, fwhm**2
    subject = dice.pick(subjects.IMAGES | SPECTRA)
    shares = optics.OPTICS
    if subject in SPECTRA:
        shares = {optics.spectrograph: 0.8, optics.aperture: 0.2, optics.wingless: 0.4}
    elif subject is subjects.spot_grid:
        shares = {optics.spectrograph: 0.5, optics.aperture: 0.5}
    elif subject is subjects.confusion:
        shares = {optics.wingless: 0.5, optics.undersampled: 0.3, optics.diffraction: 0.2}
    blur = dice.pick(shares)(dice)
    psf = optics.normalised(blur(1))
    fwhm, area = optics.measure(psf)
    fine = tuple(optics.FINE * side for side in shape)
    canvas = subjects.Canvas(np.zeros(fine, "f4"), area, brightest)
    subject(dice, canvas)
    if subject in (subjects.stars, subjects.galaxies) and dice.has("crossing trail", 0.12):
        subjects.crossing_trail(dice, canvas)
    light, template = optics.focus(canvas.light, psf), None
    if dice.has("field curvature", 0.25):
        # Each place has a blend of two PSFs.
        y, x = np.ogrid[-1 : 1 : shape[0] * 1j, -1 : 1 : shape[1] * 1j]
        share = ((y - dice.normal(0.5)) ** 2 + (x - dice.normal(0.5)) ** 2) / dice.uniform(1, 3)
        softer = optics.focus(canvas.light, optics.normalised(blur(dice.scale(1.08, 2))))
        light += (softer - light) * np.minimum(share, 1)
    elif dice.has("difference image", 0.05):
        other = optics.normalised(blur(np.exp(dice.normal(0.06))))
        shift = dice.normal(0.3) if dice.chance(0.7) else 0
        other += shift * (np.roll(other, 1, dice.rng.integers(2)) - other)
        template = optics.focus(canvas.light, other) * (1 + dice.normal(0.02))
        if dice.chance(0.3):
            # A nodded pair.
            template = np.roll(template, dice.rng.integers(5, 40), 0)
    if template is not None or ("trailed" in dice.ingredients and dice.has("tracked target", 0.3)):
        # Sources that are in this exposure alone, or that the telescope followed.
        sharp = psf if template is not None else optics.normalised(optics.spectrograph(dice)(1.4))
        canvas = subjects.Canvas(np.zeros(fine, "f4"), optics.measure(sharp)[1], brightest / 3)
        subjects.few_stars(dice, canvas)
        light += optics.focus(canvas.light, sharp)
    kind = "spectrum" if subject in SPECTRA else "image"
    if subject is subjects.blank_sky and dice.chance(0.6):
        kind = "dark"
    return light[inside], None if template is None else template[inside], kind, fwhm, area


def confusable(seed: int) -> tuple[str, ...]:
    """Return the ingredients that training forces on a seed's frame. Most have none."""
    dice = Dice([seed, *b"confusable"])
    return _CONFUSABLE[seed % len(_CONFUSABLE)] if dice.chance(_CONFUSABLE_SHARE) else ()


def simulate(seed: int, without: Collection[str] = (), only: Collection[str] = ()) -> Simulated:
    """Return an exposure. The ingredients named in ``without`` never occur; ``only`` always do."""
    dice = Dice([seed, *b"crrhoads"], without, only)
    rng, shape = dice.rng, tuple(dice.rng.choice(_SIDES, 2))
    sky, readnoise, full = dice.scale(1, 1.5e4), dice.scale(1.5, 20), dice.scale(3e4, 2e5)
    if dice.chance(0.3):
        sky = dice.scale(2, 300)
    if dice.has("deep wells", 0.04):
        # A sum of many exposures, or an infrared sky.
        factor = dice.scale(10, 300)
        sky, readnoise, full = sky * factor, readnoise * factor**0.5, full * factor
    multiplied = dice.has("EMCCD", 0.03)
    starved = multiplied or dice.has("few photons", 0.015)
    if starved:
        sky, readnoise, full = dice.scale(0.01, 2), dice.scale(0.01, 0.25), dice.scale(300, 3e4)
    # With few photons the noise that matters is the height of the tail, not the sigma.
    tail = 1.8 if multiplied else 0.7 * starved
    noise = np.sqrt(sky + readnoise**2 + tail**2)
    top = dice.scale(1.5, 60) if dice.has("saturated", 0.22) else dice.scale(0.04, 0.9)
    sources, template, kind, fwhm, area = _image_of_the_sky(dice, shape, top * full / noise)
    if dice.chance(0.5):
        sources, template = sources.T, None if template is None else template.T
    light = detector.illuminate(dice, noise * sources.astype(float), sky)
    if kind == "image" and not starved and dice.has("colour mosaic", 0.09):
        light = detector.filter_colours(dice, light, sky)

    response = dice.scale(0.002, 0.025) * dice.chance(0.6)
    unhit = rng.poisson(light.clip(0) * (1 + dice.normal(response, light.shape))).astype(float)
    if multiplied:
        unhit = rng.gamma(unhit + 1e-9)
    # A survey's mosaic or a stack has lost its hits, and a photon counter's frames are brief.
    unstruck = dice.has("no hits", 0.45 if starved or "confusion" in dice.ingredients else 0.1)
    charge = 0 if unstruck else hits.strike(dice, sources, noise) * (0.05 if starved else 1)
    planes = detector.saturate(dice, np.array([light, unhit, unhit + charge]), full)
    planes = detector.transfer(dice, planes)
    planes[1:] += dice.normal(readnoise, light.shape)
    level = np.minimum(np.maximum(light, planes[0]), full).clip(0)
    sigma = np.sqrt((1 + multiplied) * level + readnoise**2 + (response * level) ** 2 + tail**2)
    if template is not None:
        other = np.minimum(noise * template + sky, full)
        spread = np.sqrt(other + readnoise**2) * dice.uniform(0.2, 1)
        planes -= other
        planes[1:] += dice.normal(spread)
        sigma = np.hypot(sigma, spread)
    elif kind == "spectrum" and dice.has("sky subtracted", 0.1):
        planes -= planes[0] * dice.uniform(0.9, 1.02)
    if not starved:
        detector.blemish(dice, planes, sigma, noise)
    if dice.has("resampled", 0.08):
        planes, sigma = detector.resample(dice, planes, sigma)
    if dice.has("few bits", 0.05):
        step = noise * dice.scale(0.7, 5)
        planes[1:] = np.rint(planes[1:] / step + dice.uniform(0, 1)) * step
        planes[0] += np.mean(planes[1] - planes[0])
        sigma = np.hypot(sigma, 0.45 * step)
    if dice.has("clipped sky", 0.015):
        planes = np.maximum(planes, np.percentile(planes[1], dice.uniform(5, 60)))
    if dice.has("zero padding", 0.03):
        across = dice.turned(*np.indices(sigma.shape))[0]
        planes[:, across > np.percentile(across, dice.uniform(65, 97))] = 0
    if "Bayer" in dice.ingredients and dice.has("one colour", 0.85):
        # One colour is cleaned at a time. Its pixels have gaps between them.
        planes, sigma, fwhm, area = planes[:, ::2, ::2], sigma[::2, ::2], fwhm / 2, area / 4
    mask = detector.bad_pixels(dice, planes[0]) if dice.has("masked", 0.2) else None
    if "bleeds" in dice.ingredients and dice.has("masked saturation", 0.2):
        mask = planes[1] > 0.9 * planes[1].max()
    gaussian = not starved and "few bits" not in dice.ingredients
    light, unhit, data = planes
    return Simulated(
        data, unhit, light, sigma, gaussian, mask, kind, fwhm, area, tuple(dice.ingredients)
    )
