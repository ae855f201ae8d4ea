"""What an imager points at. Each function adds light to a `Canvas`, before the optics blur it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from crrhoads._arrays import Array
from crrhoads._simulate.scenery import add_stamp

from .chance import Dice
from .optics import FINE


@dataclass
class Canvas:
    """Surface brightness on the fine grid, in units of the sky's noise for each pixel."""

    light: Array
    # The flux of a star whose peak is 1, and the peak of the brightest things.
    star: float
    brightest: float

    @property
    def shape(self) -> Array:
        """The rows and columns, in pixels."""
        return np.array(self.light.shape) // FINE

    def grid(self) -> tuple[Array, Array]:
        """Return the position in pixels of each row and of each column of the fine grid."""
        y, x = (np.arange(length, dtype="f4") / FINE for length in self.light.shape)
        return y[:, None], x

    def add_points(self, y: Array, x: Array, flux: Array) -> None:
        """Add point sources, each shared among the four cells around it."""
        (row, up), (column, over) = np.divmod(y * FINE, 1), np.divmod(x * FINE, 1)
        for j, i in np.ndindex(2, 2):
            share = (up if j else 1 - up) * (over if i else 1 - over)
            cells = (row + j).astype(int), (column + i).astype(int)
            at = np.ravel_multi_index(cells, self.light.shape, mode="wrap")
            np.add.at(self.light.reshape(-1), at, (FINE**2 * flux * share).astype("f4"))

    def add_smooth(self, image: Array) -> None:
        """Add light that is given on the pixels."""
        self.light += ndimage.uniform_filter(image.repeat(FINE, 0).repeat(FINE, 1), FINE)


Subject = Callable[[Dice, Canvas], None]


def _add_stars(dice: Dice, canvas: Canvas, places: Array) -> None:
    count = len(places)
    peaks = dice.scale(1, 8) * (1 - dice.uniform(0, 1, count)) ** -dice.uniform(1.1, 2.3)
    if dice.chance(0.25):
        peaks = dice.scale(dice.scale(3, canvas.brightest), canvas.brightest, count)
    peaks = np.minimum(peaks, canvas.brightest * dice.uniform(0.15, 1, count))
    canvas.add_points(places[:, 0], places[:, 1], canvas.star * peaks)
    if dice.has("blends", 0.3):
        # Close pairs are lopsided in every way, as hits are.
        paired = dice.rng.random(count) < dice.scale(0.05, 0.5)
        y, x = (places[paired] + dice.normal(0.7 * np.sqrt(canvas.star), (paired.sum(), 2))).T
        canvas.add_points(y, x, canvas.star * peaks[paired] * dice.scale(0.1, 1, len(y)))
    if count and _has_spikes(dice):
        _add_spikes(dice, canvas, places[np.argsort(-peaks)[:4]], -np.sort(-peaks)[:4])


def _has_spikes(dice: Dice) -> bool:
    """Decide whether bright stars show spikes, as they mostly do at the diffraction limit."""
    sharp = "diffraction" in dice.ingredients
    return dice.has("spikes", 0.2) or (sharp and dice.has("vanes", 0.45))


def _add_spikes(dice: Dice, canvas: Canvas, places: Array, peaks: Array) -> None:
    """Add the far diffraction spikes that the image of a PSF is too small to hold."""
    r, arms = np.arange(2, 120, 1 / FINE), dice.rng.choice([2, 4, 4, 6])
    beads = 1 + dice.uniform(0, 0.9) * np.cos(r / dice.scale(0.5, 8))
    profile = dice.scale(1e-4, 4e-3) / FINE * beads / (1 + (r / dice.scale(4, 30)) ** 2)
    headings = np.exp(1j * (dice.uniform(0, 7) + np.arange(arms) * 2 * np.pi / arms))
    apart = dice.uniform(1, 3) * dice.chance(0.4)
    for (y, x), peak in zip(places, peaks, strict=True):
        path = np.outer(headings, np.append(r + 1j * apart, r - 1j * apart)).ravel()
        flux = np.tile(profile * peak * canvas.star / 2, 2 * arms)
        canvas.add_points(y + path.imag, x + path.real, flux)


def stars(dice: Dice, canvas: Canvas) -> None:
    """Add an ordinary field of stars."""
    count = dice.rng.poisson(dice.scale(1e-4, 6e-3) * canvas.shape.prod())
    _add_stars(dice, canvas, dice.uniform(0, 1, (count, 2)) * canvas.shape)


def cluster(dice: Dice, canvas: Canvas) -> None:
    """Add so many stars that they blend."""
    count = int(dice.scale(4e-3, 0.1) * canvas.shape.prod())
    _add_stars(dice, canvas, (0.5 + dice.normal(dice.scale(0.1, 2), (count, 2))) * canvas.shape)


def globular(dice: Dice, canvas: Canvas) -> None:
    """Add the core of a globular cluster, where the wings of bright stars leave no sky."""
    count = int(dice.scale(0.01, 0.12) * canvas.shape.prod())
    places, faintest = dice.uniform(0, 1, (count, 2)) * canvas.shape, dice.scale(3, 60)
    peaks = faintest * (1 - dice.uniform(0, 1, count)) ** -dice.uniform(1.2, 2.2)
    peaks = np.minimum(peaks, canvas.brightest * dice.uniform(0.1, 1, count))
    canvas.add_points(places[:, 0], places[:, 1], canvas.star * peaks)


def confusion(dice: Dice, canvas: Canvas) -> None:
    """Add a star or so to each pixel, as coarse pixels see the Milky Way. The faint ones merge."""
    count = int(dice.scale(0.1, 2.5) * canvas.shape.prod())
    places = dice.uniform(0, 1, (count, 2)) * canvas.shape
    peaks = dice.scale(0.3, 15) * dice.rng.pareto(dice.uniform(0.8, 1.6), count)
    peaks = np.minimum(peaks, canvas.brightest * dice.uniform(0.1, 1, count))
    canvas.add_points(places[:, 0], places[:, 1], canvas.star * peaks)


def few_stars(dice: Dice, canvas: Canvas) -> None:
    """Add one to three stars, which leaves little to learn the PSF from."""
    count = dice.rng.choice([1, 1, 2, 3])
    places = dice.uniform(0.2, 0.8, (count, 2)) * canvas.shape
    peaks = dice.scale(15, max(canvas.brightest, 30), count)
    canvas.add_points(places[:, 0], places[:, 1], canvas.star * peaks)
    if _has_spikes(dice):
        _add_spikes(dice, canvas, places, peaks)


def galaxies(dice: Dice, canvas: Canvas) -> None:
    """Add Sersic discs, some with nuclei and star-forming knots, and a few stars."""
    typical = dice.scale(1.2, 6)
    for _ in range(int(dice.scale(1, 50))):
        size, index = min(typical * np.exp(dice.normal(0.8)), 30), dice.scale(0.6, 4)
        reach = int(min(6 * size + 2, 70) * FINE)
        steps = np.arange(-reach, reach + 1, dtype="f4") / FINE
        v, u = dice.turned(steps[:, None], steps)
        r = np.hypot(v / dice.uniform(0.15, 1), u) + 0.15
        disc = np.exp(-(2 * index - 1 / 3) * (r / size) ** (1 / index))
        disc *= (1 - (r * FINE / reach) ** 2).clip(0) ** 2
        disc /= disc.sum()
        if dice.chance(0.4):
            knots = dice.rng.integers(disc.size, size=int(size**2 * dice.scale(0.3, 4)))
            disc.flat[knots] *= dice.scale(10, 1500, len(knots))
            disc[reach, reach] += dice.scale(1e-3, 0.3)
        peak = min(15 * np.exp(dice.normal(1.5)), canvas.brightest / 8)
        centre = dice.rng.integers(canvas.light.shape)
        add_stamp(canvas.light, disc * (FINE**2 * peak * (canvas.star + 4 * size**2)), *centre)
    if dice.chance(0.85):
        (stars, few_stars)[dice.rng.choice(2)](dice, canvas)


def nebula(dice: Dice, canvas: Canvas) -> None:
    """Add clouds of gas, perhaps with the filaments of a shock, and the stars before them."""
    shape = tuple(canvas.shape)
    gas = np.exp(dice.clouds(shape, dice.uniform(1.3, 2.6)) * dice.uniform(0.3, 1.2))
    canvas.add_smooth(gas / gas.max() * min(dice.scale(10, 1500), canvas.brightest))
    if dice.chance(0.3):
        sheet = dice.clouds(canvas.light.shape, dice.uniform(2.4, 3.2))
        canvas.light *= 0.3 + np.exp(-((sheet / dice.scale(0.01, 0.3)) ** 2))
    if dice.chance(0.8):
        stars(dice, canvas)


def glow(dice: Dice, canvas: Canvas) -> None:
    """Add bright, smooth light, such as the inner part of a near galaxy or of a comet."""
    swell = dice.clouds(tuple(canvas.shape), dice.uniform(2.6, 5), dice.scale(15, 300))
    light = np.exp(swell * dice.uniform(0.2, 1))
    canvas.add_smooth(light / light.max() * canvas.brightest * dice.scale(0.1, 1))
    if dice.chance(0.6):
        stars(dice, canvas)


def satellites(dice: Dice, canvas: Canvas) -> None:
    """Add stars, and the trails of asteroids and of satellites, which may glint."""
    stars(dice, canvas)
    for _ in range(dice.rng.integers(1, 7)):
        along = np.arange(0, dice.scale(4, 500), 0.5 / FINE)
        y, x = np.add(dice.turned(along, 0), (dice.uniform(0, 1, 2) * canvas.shape)[:, None])
        glint = 1 + dice.chance(0.2) * np.cos(along / dice.scale(1, 20))
        peak = dice.scale(3, max(canvas.brightest / 2, 6))
        canvas.add_points(y, x, glint * peak * np.sqrt(canvas.star) * 0.5 / FINE)


def crossing_trail(dice: Dice, canvas: Canvas) -> None:
    """Add the even trail of a satellite that enters the frame and leaves it."""
    along = np.arange(-canvas.shape.sum(), canvas.shape.sum(), 0.5 / FINE)
    path = np.add(dice.turned(along, 0), (dice.uniform(0.1, 0.9, 2) * canvas.shape)[:, None])
    y, x = path[:, ((path >= 0) & (path < canvas.shape[:, None])).all(0)]
    peak = dice.scale(4, max(canvas.brightest / 3, 8))
    canvas.add_points(y, x, np.full(len(y), peak * np.sqrt(canvas.star) * 0.5 / FINE))


def solar_system(dice: Dice, canvas: Canvas) -> None:
    """Add a textured disc, from a small planet to the Sun, or the corona around an occulter."""
    y, x = canvas.grid()
    middle = dice.uniform(0.2, 0.8, 2) * canvas.shape
    radius = dice.scale(3, 400)
    r = np.hypot(y - middle[0], x - middle[1], dtype="f4") / radius
    texture = dice.clouds(canvas.light.shape, dice.uniform(0.8, 2.2), dice.scale(10, 500))
    level = dice.scale(20, max(canvas.brightest / 2, 40))
    shape = (1 - r**2).clip(0) ** dice.scale(0.05, 0.5) + dice.scale(1e-3, 0.3) / (1 + r**4)
    if dice.has("coronagraph", 0.35):
        shape = special.expit(200 * (r - 1)) / (0.1 + r) ** dice.uniform(0, 3) + 0.02
    if "coronagraph" in dice.ingredients or dice.chance(0.2):
        # Stray light comes in arcs and rings, and so do a planet's bands and the Sun's loops.
        ripples = dice.clouds((2, 4096), dice.uniform(0.5, 1.3))[0] * dice.scale(0.003, 0.8)
        distance = np.hypot(y - middle[0], (x - middle[1]) * dice.scale(0.7, 1.4), dtype="f4")
        shape *= np.exp(ripples.take((FINE * distance).astype(np.intp)))
    if "coronagraph" in dice.ingredients and dice.chance(0.5):
        # The occulter's edge diffracts light into rings, which fade outwards.
        beyond = (r - 1).clip(0) * radius
        rings = np.cos(beyond * dice.scale(0.5, 2)) * np.exp(-beyond / dice.scale(3, 25))
        shape *= 1 + dice.uniform(0.05, 0.5) * rings
    canvas.light += level * shape * np.exp(texture * dice.scale(0.001, 0.7))
    if dice.chance(0.4):
        few_stars(dice, canvas)


def flat_field(dice: Dice, canvas: Canvas) -> None:
    """Add bright, even light, with the shadows of dust."""
    dust = special.expit(8 * (dice.clouds(tuple(canvas.shape), 2.5, dice.scale(8, 40)) - 2.2))
    canvas.add_smooth(
        canvas.brightest * dice.uniform(0.2, 0.7) * (1 - dice.scale(0.02, 0.7) * dust)
    )


def spot_grid(dice: Dice, canvas: Canvas) -> None:
    """Add a lattice of spots: pinholes, lenslets, the arc lines of fibres, or a laser comb."""
    pitch = dice.scale(5, 40, 2) if dice.chance(0.5) else dice.scale(6, 40) * np.ones(2)
    y, x = np.meshgrid(*map(np.arange, (0, 0), canvas.shape - pitch / 2, pitch), indexing="ij")
    if dice.chance(0.3):
        x = x + dice.normal(pitch[1], x.shape[1])
    y, x = y + dice.normal(0.04) * x, x + dice.normal(0.04) * y + dice.normal(0.3, x.shape)
    lines = np.exp(dice.normal(dice.scale(0.05, 1.5), x.shape[1])) * dice.uniform(0.6, 1, x.shape)
    peaks = np.minimum(dice.scale(10, max(canvas.brightest / 2, 20)) * lines, canvas.brightest)
    canvas.add_points(y.ravel(), x.ravel(), canvas.star * peaks.ravel())


def blank_sky(dice: Dice, canvas: Canvas) -> None:
    """Add nothing."""


IMAGES = {
    stars: 0.27,
    cluster: 0.14,
    few_stars: 0.07,
    galaxies: 0.12,
    nebula: 0.07,
    satellites: 0.06,
    solar_system: 0.06,
    flat_field: 0.01,
    spot_grid: 0.055,
    blank_sky: 0.085,
    globular: 0.04,
    confusion: 0.03,
    glow: 0.03,
}
