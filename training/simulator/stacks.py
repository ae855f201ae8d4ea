"""Several exposures of one field, between which the pointing, the PSF and some sources change."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from crrhoads._arrays import Array

from . import detector, hits, optics, subjects
from .chance import Dice
from .optics import FINE
from .spectra import SPECTRA, slitless

# The side in pixels, and the rim that is cut off, where the simulator's sky wraps around.
_SIDE, _RIM = 160, 8
_INSIDE = np.s_[_RIM:-_RIM, _RIM:-_RIM]
# No exposure is further than this from the first, in pixels.
_DITHER = 6
# With no light there is nothing to register.
_SUBJECTS = {
    subject: share
    for subject, share in (subjects.IMAGES | SPECTRA).items()
    if subject not in (subjects.blank_sky, subjects.flat_field)
}
# Sharp stars are the hardest to carry from one exposure to another, so there are more of them.
_OPTICS = optics.OPTICS | {optics.undersampled: 0.22, optics.diffraction: 0.36}


@dataclass(frozen=True)
class Shot:
    """One exposure of a stack and its truth, in electrons. See `Simulated`."""

    data: Array
    unhit: Array
    light: Array
    sigma: Array
    mask: Array | None
    # Its offset (y, x) in pixels, its sky level and its throughput.
    dither: Array
    sky: float
    throughput: float


@dataclass(frozen=True)
class Stack:
    """Some exposures, with the kind, the FWHM and the read noise that they have in common."""

    shots: list[Shot]
    kind: str
    fwhm: float
    readnoise: float


class _Field:
    """The sky, which changes between exposures, and the optics that see it."""

    def __init__(self, dice: Dice, brightest: float):
        self.dice, subject = dice, dice.pick(_SUBJECTS)
        self.is_spectrum = subject in SPECTRA
        family = optics.spectrograph if self.is_spectrum else dice.pick(_OPTICS)
        self.blur = family(dice)
        self.fwhm, self.area = optics.measure(optics.normalised(self.blur(1)))
        # In space the PSF hardly changes, and on the ground it may be another one altogether.
        self.widest = dice.rng.choice([1.03, 1.5, 1.5])
        from_the_air = family in (optics.seeing, optics.undersampled, optics.trailed)
        self.family = family if from_the_air and dice.chance(0.4) else None
        self.brightest = brightest
        self.steady = self._drawn(subject)
        moves = dice.has("moving sources", 0.3)
        self.moving = self._drawn(slitless if self.is_spectrum else subjects.stars) if moves else 0
        self.drift = FINE * dice.normal(dice.scale(0.5, 10), 2) * (1, not self.is_spectrum)
        self.change = dice.scale(0.05, 0.5) * dice.has("variable sources", 0.4)
        self.share_changed = dice.scale(0.05, 1)
        self.has_transients = dice.has("transients", 0.2 if self.is_spectrum else 0.65)
        self.is_turned = not self.is_spectrum and dice.has("turned", 0.3)

    def nod(self, dice: Dice) -> None:
        """Move bright traces along the slit each time, while its ends and the sky lines stay."""
        self.moving = self._drawn(slitless) * dice.scale(1, 3)
        self.drift = FINE * np.array([dice.uniform(5, 30), 0])

    def _drawn(self, subject: subjects.Subject) -> Array:
        canvas = subjects.Canvas(np.zeros((FINE * _SIDE,) * 2, "f4"), self.area, self.brightest)
        subject(self.dice, canvas)
        return canvas.light

    def _changes(self) -> Array:
        """Return a factor for each star, or for each line of a spectrum."""
        dice, side = self.dice, FINE * _SIDE
        shape = (1 if self.is_spectrum else _SIDE // 10, _SIDE // 10)
        logs = dice.normal(self.change, shape) * (dice.rng.random(shape) < self.share_changed)
        return ndimage.zoom(np.exp(logs).astype("f4"), np.divide(side, shape), order=1)

    def seen(self, number: int, dither: Array) -> Array:
        """Return the sources on the pixels of one exposure, in units of the sky's noise."""
        dice = self.dice
        light = self.steady * self._changes() if self.change else self.steady
        if np.ndim(self.moving):
            light = light + np.roll(self.moving, (number * self.drift).astype(int), (0, 1)) / 3
        if self.has_transients and dice.chance(0.7):
            new = dice.pick(
                {subjects.few_stars: 0.5, subjects.stars: 0.4, subjects.satellites: 0.1}
            )
            light = light + self._drawn(new) * dice.scale(0.01, 1)
        blur = self.family(dice) if self.family and number else self.blur
        psf = optics.normalised(blur(dice.scale(1, self.widest)))
        if self.is_turned:
            light = ndimage.rotate(light, dice.normal(1.5), reshape=False, order=1, mode="wrap")
            psf = np.rot90(psf, int(dice.rng.integers(4)) * dice.chance(0.3))
        steps, rest = np.divmod(FINE * dither, 1)
        light = np.roll(light, steps.astype(int), (0, 1))
        return optics.focus(light, ndimage.shift(psf, rest, order=1))[_INSIDE]


def simulate_stack(seed: int, counts: Sequence[int], without: Collection[str] = ()) -> Stack:
    """Return one of some ``counts`` of exposures, with none of the ingredients in ``without``."""
    dice = Dice([seed, *b"stack"], (*without, "hot pixels", "warm camera", "radiation damage"))
    sky, readnoise, full = dice.scale(5, 3000), dice.scale(3, 12), dice.scale(5e4, 2e5)
    noise, shape = np.sqrt(sky + readnoise**2), (_SIDE - 2 * _RIM,) * 2
    top = dice.scale(1.5, 20) if dice.has("saturated", 0.1) else dice.scale(0.04, 0.7)
    field, transposed = _Field(dice, top * full / noise), dice.chance(0.5)
    rarer = Dice([seed, *b"rarer"], without)
    if field.is_spectrum and rarer.has("nodded", 0.3):
        field.nod(rarer)
    # With too little voltage across a thick sensor, every exposure's tracks are wide.
    spread = rarer.uniform(0.5, 0.9) * rarer.has("wide worms", 0.12 if field.is_spectrum else 0.04)
    dithered = dice.chance(0.2 if field.is_spectrum else 0.7)
    reach = _DITHER if dithered else dice.scale(0.01, 0.3) * dice.chance(0.5)
    field.is_turned &= dithered
    response = 1 + dice.normal(dice.scale(0.002, 0.02) * dice.has("flat errors", 0.5), shape)
    heat = np.zeros(shape)
    # After years in orbit most pixels are warm, and a long exposure is so full of hits that many
    # fall where the next one is hit too.
    aged = not dithered and dice.has("aged in orbit", 0.2)
    if aged or dice.has("warm pixels", 0.25):
        share = dice.scale(0.1, 0.9) if aged else dice.scale(1e-3, 0.02 if dithered else 0.3)
        warm = dice.rng.random(shape) < share
        heat[warm] = noise * dice.scale(0.3, 3) / dice.uniform(1e-3, 1, warm.sum()) ** 0.8
    aimed = dice.scale(0.1, 0.6) * dice.has("aimed at stars", 0.6)
    depths, faulty = 2 if dice.has("unequal times", 0.2) else 0.1, dice.has("defects", 0.5)
    shots = []
    for number in range(dice.rng.choice(counts)):
        dither = dice.uniform(-reach, reach, 2) * (1, 1 if not field.is_spectrum else 0.1)
        throughput = dice.uniform(0.7, 1) * dice.scale(1 / (1 + depths), 1)
        sources, level = throughput * field.seen(number, dither), sky * dice.uniform(0.8, 1.3)
        if transposed:
            sources, dither = sources.T, dither[::-1]
        light = (level + noise * sources) * response + heat
        unhit = dice.rng.poisson(light).astype(float)
        charge = hits.aimed_at_cores(dice, sources, aimed)
        if not dice.has("no hits", 0.08):
            charge += hits.strike(dice, sources, noise)
        if aged:
            places = dice.uniform(0, 1, (int(light.size * dice.scale(3e-3, 0.02)), 2)) * shape
            charge += hits.tracks(dice, hits.haloed(dice), places, shape)
        if spread:
            places = rarer.uniform(0, 1, (int(rarer.scale(3, 30)), 2)) * shape
            worms = hits.tracks(rarer, hits.thick(rarer), places, shape) * rarer.scale(0.7, 3)
            charge += ndimage.gaussian_filter(worms, spread)
        # On shared pixels a warm one recurs as light does. Otherwise it is as good as a hit.
        planes = np.array([light - dithered * heat, unhit - dithered * heat, unhit + charge])
        same_detector = Dice([seed, *b"detector"], ("banding", "noisy strip", "warm columns"))
        planes = detector.saturate(same_detector, planes, full)
        planes[1:] += dice.normal(readnoise, shape)
        sigma = np.sqrt(np.minimum(light, full) + readnoise**2)
        same_detector = Dice([seed, *b"readout"], same_detector.without)
        if faulty:
            planes = detector.transfer(same_detector, planes)
            detector.blemish(same_detector, planes, sigma, noise)
        mask = detector.bad_pixels(dice, light) if faulty and dice.chance(0.2) else None
        light, unhit, data = planes
        shots.append(Shot(data, unhit, light, sigma, mask, dither, level, throughput))
    return Stack(shots, "spectrum" if field.is_spectrum else "image", field.fwhm, readnoise)
