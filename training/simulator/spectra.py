"""What a spectrograph records. The dispersion is along the rows, until the frame is turned."""

import numpy as np
from scipy import ndimage, special

from crrhoads._arrays import Array

from .chance import Dice
from .optics import FINE
from .subjects import Canvas, stars

# A spectrum is tabulated at this many wavelengths to a pixel, over this many pixels.
_STEPS, _SPAN = 12, 768


def _lines(dice: Dice, count: int, gap: float, width: float) -> Array:
    """Return ``count`` spectra of lines with a median peak of 1, through a slit of some width."""
    table = np.zeros((count, _STEPS * _SPAN), "f4")
    at = dice.rng.integers(table.size, size=dice.rng.poisson(count * _SPAN / gap))
    table.flat[at] = np.exp(dice.normal(1.3, len(at)))
    box = int(width * _STEPS) + 1
    return (
        ndimage.uniform_filter1d(ndimage.uniform_filter1d(table, box), _STEPS // FINE).clip(0) * box
    )


def _disperse(dice: Dice, canvas: Canvas, pitch: float, length: float, width: float) -> None:
    """Add the light of slits ``length`` by ``width`` pixels, which lie ``pitch`` apart."""
    y, x = canvas.grid()
    steep = 5 if dice.chance(0.1) else 1
    place = y + steep * dice.normal(0.025) * x + dice.normal(5e-5) * x**2
    place += dice.uniform(0, pitch) * (pitch < 200) - place.min()
    slit = (place / pitch).astype(np.intp)
    along, count = place - (slit.astype("f4") + 0.5) * pitch, slit.max() + 1
    shifts = dice.normal(dice.rng.choice([0.3, 1, 80]), count) + dice.normal(0.3) * np.arange(count)
    wave = x + shifts.astype("f4")[slit] + steep * dice.normal(0.05) * along
    wave += dice.normal(1.5e-4) * along**2
    wave = (wave * _STEPS).astype(np.intp) % (_STEPS * _SPAN)

    sky = dice.scale(0.5, 30) + dice.scale(4, 300) * _lines(dice, 1, dice.scale(6, 250), width)[0]
    if dice.has("lamp", 0.08):
        sky = sky * 0 + canvas.brightest * dice.uniform(0.05, 0.6)
    light = sky[wave]
    # Neighbouring slits share a few spectra, each at its own wavelengths.
    own = (slit % 4) * (_STEPS * _SPAN) + (wave + slit * 997) % (_STEPS * _SPAN)
    for _ in range(dice.rng.integers(0, 5) if pitch > 200 else dice.chance(0.75)):
        absorbed = np.exp(-dice.scale(0.05, 2) * _lines(dice, 4, dice.scale(8, 60), width))
        emitted = dice.scale(0.1, 3) * _lines(dice, 4, dice.scale(40, 400), width)
        spectrum = absorbed * (0.03 if dice.chance(0.25) else 1) + emitted
        flux = dice.scale(3, max(canvas.brightest / 2, 6)) * np.exp(dice.normal(0.8, count))
        offset = along - dice.uniform(-0.3, 0.3) * min(length, canvas.shape[0]) * (length > 6)
        size, at = dice.scale(0.6, 6), own
        if pitch > 200 and dice.chance(0.3):
            # A galaxy: wide and knotty, with lines that follow its rotation.
            swing = dice.normal(6) * np.tanh(offset / dice.scale(4, 20))
            at, size = own + (_STEPS * swing).astype(np.intp), dice.scale(8, 50)
        profile = 1 / (1 + (offset / size) ** 2)
        profile *= profile * profile * (1 + (size > 7) * 0.6 * np.sin(offset / dice.scale(1, 5)))
        light += spectrum.take(at, mode="wrap") * flux.astype("f4")[slit] * profile
    roughness = ndimage.gaussian_filter1d(dice.normal(dice.scale(0.003, 0.1), 4096), FINE)
    light *= (1 + roughness).astype("f4").take((place * FINE).astype(np.intp), mode="wrap")
    throughput = dice.uniform(0.6, 1.1, count) * (dice.uniform(0, 1, count) > 0.04 * (pitch < 200))
    light *= throughput.astype("f4")[slit] * special.expit((length / 2 - abs(along)) * 2 * FINE)
    canvas.light += np.minimum(light, canvas.brightest)
    if length > 6 and dice.chance(0.5):
        # Emission lines with no continuum.
        stars(dice, canvas)


def long_slit(dice: Dice, canvas: Canvas) -> None:
    """Add one slit, whose ends may lie in the frame."""
    height = float(canvas.shape[0])
    _disperse(
        dice, canvas, max(1.3 * height, 201), height * dice.uniform(0.6, 2), dice.scale(0.7, 6)
    )


def short_slits(dice: Dice, canvas: Canvas) -> None:
    """Add the slits of a mask, or the orders of an echelle."""
    pitch = dice.scale(11, 80)
    _disperse(dice, canvas, pitch, pitch * dice.uniform(0.35, 0.95), dice.scale(0.7, 6))


def fibres(dice: Dice, canvas: Canvas) -> None:
    """Add a spectrum for each of many fibres."""
    size = dice.scale(1, 4)
    _disperse(dice, canvas, size + dice.scale(3, 14), size, size)


def slitless(dice: Dice, canvas: Canvas) -> None:
    """Add the traces of point sources, with no sky lines."""
    slope = dice.normal(dice.rng.choice([0.005, 0.03]))
    for _ in range(int(dice.scale(1, 25))):
        x = np.arange(0, min(dice.scale(30, 3000), canvas.shape[1]), 1 / FINE)
        ripple = ndimage.gaussian_filter1d(dice.normal(dice.scale(0.02, 2), len(x)), 2 * FINE)
        peak = np.minimum(
            dice.scale(3, max(canvas.brightest, 6)) * np.exp(ripple), canvas.brightest
        )
        y0, x0 = dice.uniform(0, 1, 2) * (canvas.shape - (0, x[-1]))
        canvas.add_points(y0 + slope * x, x0 + x, peak * np.sqrt(canvas.star) / FINE)
    if dice.chance(0.3):
        stars(dice, canvas)


def lenslets(dice: Dice, canvas: Canvas) -> None:
    """Add the short, close spectra of a lenslet array, which a filter's edges cut off abruptly."""
    length, pitch = dice.scale(6, 60), dice.uniform(3, 10)
    period, slope = length + dice.scale(2, 25), dice.normal(dice.rng.choice([0.01, 0.1]))
    rows = np.arange(0, canvas.shape[0] - pitch / 2, pitch)[:, None]
    x0 = np.arange(0, canvas.shape[1] - period / 2, period) + rows / pitch * dice.uniform(0, period)
    y0 = rows + dice.normal(0.02) * x0 + dice.normal(0.1, x0.shape)
    along = np.arange(0, length, 1 / FINE)
    spectrum = np.exp(ndimage.gaussian_filter1d(dice.normal(dice.scale(0.05, 3), len(along)), FINE))
    scene = np.exp(dice.clouds((32, 32), dice.uniform(0, 2.5)) * dice.scale(0.05, 1.5))
    peaks = scene[
        tuple((at * 32 / n).astype(int) % 32 for at, n in zip((y0, x0), canvas.shape, strict=True))
    ]
    peaks = np.outer(peaks, spectrum) * dice.scale(8, max(canvas.brightest / 3, 16))
    flux = np.minimum(peaks, canvas.brightest).ravel() * np.sqrt(canvas.star) / FINE
    canvas.add_points(
        np.add.outer(y0, slope * along).ravel(), np.add.outer(x0, along).ravel(), flux
    )


def stacked_rows(dice: Dice, shape: tuple[int, int], fwhm: float, brightest: float) -> Array:
    """Return extracted spectra, one to a row. Nothing blurs one row into the next."""
    height, width = shape
    typical, line = dice.scale(1, max(brightest / 8, 2)), dice.scale(8, max(brightest / 3, 16))
    light = typical * np.exp(dice.normal(dice.scale(0.05, 1.5), (height, 1)))
    light = light * np.exp(dice.clouds((2, width), 2)[0] * dice.scale(0.02, 0.5)) * dice.chance(0.7)
    light = light.repeat(FINE, 1)
    # Each source has lines at wavelengths of its own, and all share those of the sky or the lamp.
    spikes = dice.rng.random(light.shape) < dice.scale(3e-4, 2e-2) / FINE
    lines = spikes * line * np.exp(dice.normal(dice.uniform(0.3, 1.3), light.shape))
    shared = (dice.rng.random(FINE * width) < dice.scale(2e-3, 0.05) / FINE) * dice.chance(0.6)
    shared = shared * dice.scale(5, max(brightest / 3, 10)) * np.exp(dice.normal(1, len(shared)))
    shifts = dice.normal(FINE * dice.rng.choice([0, 0.3, 2, 10]), (height, 1)).astype(int)
    shared = shared.take(np.arange(len(shared)) + shifts, mode="wrap")
    lines += shared * np.exp(dice.normal(dice.scale(0.02, 1), (height, 1)))
    sigma = FINE * fwhm / 2.355
    light += ndimage.gaussian_filter1d(lines, sigma) * np.sqrt(2 * np.pi) * sigma
    return np.minimum(light.reshape(height, width, FINE).mean(2), brightest)


SPECTRA = {long_slit: 0.115, short_slits: 0.08, fibres: 0.07, slitless: 0.04, lenslets: 0.025}
