"""
The charge, in electrons, that particles and hot pixels leave in a sensor.

A particle frees charge along its path, and the charge spreads as it drifts to the pixels. The
three sensors bracket real ones: ``python -m training.compare_hits`` sets them side by side.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, signal, special

from crrhoads._arrays import Array
from crrhoads._simulate.scenery import add_stamp

from .chance import Dice

# A path is followed in steps of about this many pixels, for at most this many pixels.
_STEP, _LONGEST = 0.35, 90
_EDGES = np.arange(-3, 5, dtype="f4") - 0.5


@dataclass(frozen=True)
class Sensor:
    """The silicon. Lengths are in pixels."""

    thickness: float
    # Electrons freed along one pixel's length by a fast particle: about 80 to a micron.
    ionisation: float
    # The sigma of the charge cloud from the far side of the sensor.
    diffusion: float
    # The share of the charge that is freed where there is no field, and how far it wanders.
    halo: float = 0.0
    halo_sigma: float = 0.7
    # The shares of the hits that are scattered electrons, and that are X-rays.
    worms: float = 0.2
    spots: float = 0.15
    # The greatest cosine of a particle's angle to the normal.
    steepest: float = 1.0
    # Tracks along a row or a column look most like spectra and defects, so this share is extra.
    aligned: float = 0.15


def thin(dice: Dice) -> Sensor:
    """Return a thinned CCD or a CMOS sensor."""
    shares = {"worms": dice.uniform(0.05, 0.35), "spots": dice.uniform(0.05, 0.4)}
    return Sensor(dice.scale(0.6, 4), dice.scale(300, 1500), dice.uniform(0.12, 0.6), **shares)


def haloed(dice: Dice) -> Sensor:
    """Return a back-illuminated CCD with a field-free layer, as Hubble's cameras have."""
    halo = dice.scale(0.05, 0.5), dice.uniform(0.5, 0.95)
    return Sensor(dice.scale(0.6, 1.6), dice.scale(600, 1600), dice.uniform(0.1, 0.4), *halo, 0.05)


def thick(dice: Dice) -> Sensor:
    """Return a deep-depleted or fully depleted CCD."""
    shares = {"worms": dice.uniform(0.2, 0.55), "spots": dice.uniform(0.05, 0.3)}
    return Sensor(dice.scale(4, 17), dice.scale(500, 1800), dice.uniform(0.3, 0.85), **shares)


SENSORS = {thin: 0.36, haloed: 0.3, thick: 0.34}


def tracks(dice: Dice, sensor: Sensor, places: Array, shape: tuple[int, ...]) -> Array:
    """Return the charge of a particle through each of some places, given as rows of (y, x)."""
    count, rng = len(places), dice.rng
    kind = rng.random(count)
    worm, spot = kind < sensor.worms, kind > 1 - sensor.spots
    # An isotropic flux crosses a plane with the square of this cosine uniform.
    cosine = sensor.steepest * np.sqrt(dice.uniform(1e-4, 1, count))
    path = np.where(worm, rng.exponential(1.5 + 0.7 * sensor.thickness, count), 0)
    path = np.minimum(np.where(worm, path + 0.5, sensor.thickness / cosine), _LONGEST)
    length = path * np.where(worm, 0.8, np.sqrt(1 - cosine**2)) * ~spot
    # Slow particles ionise more, and Landau's distribution has a long tail.
    boost = np.exp(dice.normal(0.3, count) + rng.exponential(0.3, count) + 0.4 * worm)
    charge = sensor.ionisation * boost * np.where(spot, dice.scale(0.15, 4, count), path)

    steps = (length / _STEP).astype(int) + 2
    owner, first = np.repeat(np.arange(count), steps), np.cumsum(steps) - steps
    progress = (np.arange(len(owner)) - first[owner] + 0.5) / steps[owner]

    def summed(values: Array) -> Array:
        total = np.cumsum(values)
        return total - total[first + steps // 2][owner]

    curl = np.where(worm, dice.scale(0.08, 0.5, count), 0.004)[owner]
    along_an_axis = rng.integers(4, size=count) * np.pi / 2 + dice.normal(0.06, count)
    aligned = rng.random(count) < sensor.aligned
    heading = np.where(aligned, along_an_axis, dice.uniform(0, 7, count))
    heading = heading[owner] + summed(dice.normal(curl))
    at = summed(np.exp(1j * heading) * (length / steps)[owner])
    at += (places[:, 1] + 1j * places[:, 0])[owner]
    # A particle that crosses the sensor meets every depth. The others stay near one.
    depth = np.where((worm | spot)[owner], rng.random(count)[owner], progress)
    sigma = (0.04 + sensor.diffusion * np.sqrt(depth)).astype("f4")
    lumps = rng.gamma(dice.scale(1, 6), size=len(owner)) * np.exp(rng.exponential(0.25, len(owner)))
    lumps *= 1 + worm[owner] * 2 * progress**6
    lumps *= (charge / np.bincount(owner, lumps))[owner]

    def spread(position: Array, size: int) -> tuple[Array, Array]:
        pixel = np.rint(position)
        edges = (_EDGES - (position - pixel).astype("f4")[:, None]) / sigma[:, None]
        return (pixel.astype(int)[:, None] + np.arange(-3, 4)) % size, np.diff(special.ndtr(edges))

    (rows, down), (columns, across) = spread(at.imag, shape[0]), spread(at.real, shape[1])
    index = rows[:, :, None] * shape[1] + columns[:, None]
    shares = (lumps[:, None] * down)[:, :, None] * across[:, None]
    image = np.bincount(index.ravel(), shares.ravel(), np.prod(shape)).reshape(shape)
    if not sensor.halo:
        return image
    near, far = (ndimage.gaussian_filter(image, n * sensor.halo_sigma) for n in (1, 2))
    return image + sensor.halo * (0.85 * near + 0.15 * far - image)


def _add_blobs(dice: Dice, charge: Array) -> None:
    """Add the dense, round clouds of alpha particles, which their own repulsion flattens."""
    steps = np.arange(-9, 10)
    for _ in range(int(dice.scale(1, 25))):
        v, u = dice.turned(steps[:, None] - dice.uniform(0, 1), steps - dice.uniform(0, 1))
        r = np.hypot(v, u / dice.scale(1, 1.4)) / dice.uniform(1.1, 3.4)
        blob = dice.scale(2e3, 6e4) * np.exp(-(r ** dice.uniform(2.8, 5)))
        add_stamp(charge, blob, *dice.rng.integers(charge.shape))


def _add_clouds(dice: Dice, charge: Array) -> None:
    """Add the faint, round clouds of charge that is freed under a sensor's depleted layer."""
    steps = np.arange(-6, 7)
    for _ in range(int(dice.scale(1, 20))):
        y, x = dice.uniform(-0.5, 0.5, 2)
        squares = ((steps[:, None] - y) ** 2 + (steps - x) ** 2) / dice.uniform(0.7, 1.5) ** 2
        cloud = (1 + squares) ** -dice.uniform(2, 3.5)
        add_stamp(
            charge, dice.scale(400, 6000) * cloud / cloud.sum(), *dice.rng.integers(charge.shape)
        )


def _add_tails(dice: Dice, charge: Array) -> None:
    """Add hits so great that the amplifier takes many pixels of the row to recover."""
    for _ in range(dice.rng.integers(1, 6)):
        y, x = dice.rng.integers(charge.shape)
        peak, after = dice.scale(3e3, 6e4), np.arange(charge.shape[1] - x)
        tail = peak * dice.scale(0.005, 0.2) * np.exp(-after / dice.scale(5, 200))
        charge[y, x:] += tail * np.exp(dice.normal(dice.scale(0.003, 0.3), len(tail)))
        charge[y, x] += peak


def _grid(dice: Dice, shape: tuple[int, ...], closest: float) -> Array:
    """Return the places of a regular grid over some or all of a frame, as rows of (y, x)."""
    lines = []
    for length in shape:
        span = length * min(dice.uniform(0.3, 1.5), 1)
        start = dice.uniform(0, length - span)
        lines.append(np.arange(int(start), int(start + span), int(dice.scale(closest, 50))))
    return np.reshape(np.meshgrid(*lines, indexing="ij"), (2, -1)).T


def _add_painted(dice: Dice, charge: Array, light: Array, noise: float) -> None:
    """Add the hits that people draw to try a cleaner: even blocks, and lines one pixel wide."""
    count, typical = int(dice.scale(1, 60)), noise * dice.scale(10, 2000)
    places = dice.rng.integers(light.shape, size=(count, 2))
    if dice.chance(0.55):
        places = (
            _on_sources(dice, light, count)
            if dice.chance(0.75)
            else _grid(dice, light.shape, 14)[:150]
        )
    lines, scatter = dice.uniform(-0.2, 1.1), 0.5 * dice.chance(0.7)
    for y, x in places:
        stamp = np.zeros((61, 61))
        if not dice.chance(lines):
            tall, wide = dice.scale(1, 6.5, 2).astype(int)
            stamp[30 : 30 + tall, 30 : 30 + wide] = 1
        else:
            slope = dice.rng.choice([0, 1, dice.uniform(0, 1), dice.uniform(0, 0.15)])
            along = np.arange(int(dice.scale(3, 60))) - 30
            along -= int(along.mean())
            stamp[30 + np.rint(slope * along + 0.01).astype(int), 30 + along] = 1
        stamp *= np.exp(dice.normal(0.5 * dice.chance(0.3), stamp.shape) + dice.normal(scatter))
        add_stamp(charge, typical * np.rot90(stamp, int(dice.rng.integers(4))), int(y), int(x))


def _add_grazing(dice: Dice, charge: Array, light: Array) -> None:
    """Add long tracks, many of which run along a line or a trace and so look like it."""
    sensor, count = dice.pick(SENSORS)(dice), int(dice.scale(1, 8))
    steepest = min(sensor.thickness / dice.scale(8, 40), 1)
    sensor = replace(sensor, worms=0, spots=0, steepest=steepest, aligned=0.7)
    places = _on_sources(dice, light * dice.chance(0.75), count) + dice.normal(1, (count, 2))
    charge += tracks(dice, sensor, places, light.shape) * dice.scale(0.7, 4)


def _smeared(dice: Dice, charge: Array) -> Array:
    """Return the charge with a tail behind every hit, as traps leave behind dense packets."""
    kept, share = np.exp(-1 / dice.scale(1.5, 25)), dice.scale(0.02, 0.3)
    tails = signal.lfilter([0, 1 - kept], [1, -kept], charge, axis=int(dice.rng.integers(2)))
    return charge + share * tails


def _add_to_bright_light(dice: Dice, charge: Array, light: Array, noise: float) -> None:
    """Add hits that are as bright as the light that they fall on, however bright that is."""
    sensor, places = dice.pick(SENSORS)(dice), _on_sources(dice, light, int(dice.scale(1, 12)))
    for y, x in places:
        stamp = tracks(dice, sensor, 20 + dice.normal(0.8, (1, 2)), (41, 41))
        peak = noise * max(light[y, x], 10) * dice.scale(0.3, 8)
        add_stamp(charge, stamp * peak / stamp.max(), y, x)


def _dark_current(dice: Dice, shape: tuple[int, ...], noise: float) -> Array:
    """Return the charge of a warm or damaged sensor, in which a long tail of pixels are hot."""
    warm = dice.rng.random(shape) < dice.scale(0.02, 0.35)
    way, typical = dice.uniform(0, 1), noise * dice.scale(0.7, 10)
    if way < 0.4:
        heat = dice.rng.pareto(dice.uniform(0.8, 2.2), shape)
    elif way < 0.8:
        heat = np.exp(dice.normal(dice.uniform(0.6, 1.7), shape))
    else:
        # One kind of impurity gives one current, and so does a shower of steep particles.
        heat = dice.scale(2, 40) * dice.uniform(dice.uniform(0, 0.9), 1, shape)
    return np.minimum(warm * typical * heat, 5e4)


def aimed_at_cores(dice: Dice, light: Array, share: float) -> Array:
    """Return the charge of particles that strike near a share of the sources."""
    cores = np.argwhere((light == ndimage.maximum_filter(light, 7)) & (light > 15))
    cores = dice.rng.permutation(cores)
    if not len(cores := cores[dice.rng.random(len(cores)) < share][:40]):
        return np.zeros(light.shape)
    return tracks(
        dice, dice.pick(SENSORS)(dice), cores + dice.normal(1.2, cores.shape), light.shape
    )


def _on_sources(dice: Dice, light: Array, count: int) -> Array:
    """Return places, as rows of (y, x), that favour the brighter light."""
    weight = np.where(light > 5, light.clip(0, 1000) ** 0.7, 1e-9).ravel().astype(float)
    chosen = dice.rng.choice(light.size, count, p=weight / weight.sum())
    return np.transpose(np.divmod(chosen, light.shape[1]))


def strike(dice: Dice, light: Array, noise: float) -> Array:
    """Return all the charge that is not light. ``light`` is in units of the sky's ``noise``."""
    shape, charge = light.shape, np.zeros(light.shape)
    if dice.has("painted hits", 0.09):
        _add_painted(dice, charge, light, noise)
        if dice.chance(0.7):
            return charge
    rate = dice.scale(8e-3, 4e-2) if dice.has("heavy dose", 0.05) else dice.scale(8e-5, 7e-3)
    if dice.has("an hour in orbit", 0.07):
        rate = dice.scale(2e-3, 1.2e-2)
    count = dice.rng.poisson(rate * light.size)
    places = dice.uniform(0, 1, (count, 2)) * shape
    if dice.has("brief exposure", 0.07):
        places = places[: dice.rng.integers(1, 4)]
    elif dice.has("aimed", 0.37):
        # Hits on sources are rare and hard, so training sees more of them than nature gives.
        count = int(min(np.sum(light > 5) * dice.scale(1e-3, 1e-2), 80)) + 1
        aimed = _on_sources(dice, light, count) + dice.normal(0.6, (count, 2))
        places = dice.rng.permutation(np.vstack([places, aimed]))
    # Particles of very different energies make one sensor look like two.
    for part in np.array_split(places, 1 + dice.chance(0.35)):
        sensor = dice.pick(SENSORS)(dice)
        if len(part := part[: int(0.1 * light.size / (1 + sensor.thickness))]):
            charge += tracks(dice, sensor, part, shape)
    damaged = dice.has("radiation damage", 0.05)
    if damaged:
        # After years in orbit a thin sensor is full of warm pixels, and a long exposure of hits.
        places = dice.uniform(0, 1, (int(light.size * dice.scale(3e-3, 0.025)), 2)) * shape
        charge = tracks(dice, dice.pick({thin: 0.4, haloed: 0.6})(dice), places, shape)
        charge += _dark_current(dice, shape, noise)
    if dice.has("low bias", 0.05) and not damaged:
        # With too little voltage across a thick sensor, every track is wide from end to end.
        charge = ndimage.gaussian_filter(charge, dice.uniform(0.4, 0.9))
    if dice.has("faint spikes", 0.09):
        # Single pixels of a few sigma, however bright the light beneath.
        spikes = dice.rng.random(shape) < dice.scale(3e-4, 5e-3)
        if dice.chance(0.3):
            spikes[:] = False
            spikes[tuple(_grid(dice, shape, 6).T)] = True
        photons = np.sqrt(noise**2 + noise * light[spikes].clip(0))
        charge[spikes] += (
            photons * dice.scale(5, 15) * np.exp(dice.normal(dice.uniform(0, 0.3), len(photons)))
        )
    if dice.has("grazing tracks", 0.14):
        _add_grazing(dice, charge, light)
    if charge.max() > 30 and dice.has("faint hits", 0.08):
        # The brighter pixels of the hits come to just where a shape starts to show.
        charge *= min(noise * dice.scale(8, 40) / np.percentile(charge[charge > 30], 80), 1)
    if dice.has("bright hits", 0.1):
        _add_to_bright_light(dice, charge, light, noise)
    if dice.has("smeared hits", 0.6 if damaged else 0.05):
        charge = _smeared(dice, charge * (1 if damaged else dice.scale(1, 20)))
    if dice.has("blobs", 0.13):
        _add_blobs(dice, charge)
    if dice.has("clouds", 0.1):
        _add_clouds(dice, charge)
    if dice.has("readout tails", 0.08):
        _add_tails(dice, charge)
    if dice.has("hot pixels", 0.35):
        hot = dice.rng.integers(
            light.size, size=int(light.size * dice.scale(1e-4, 8e-2 if dice.chance(0.3) else 1e-2))
        )
        heat = dice.scale(5, 200) / (1 - dice.rng.random(len(hot))) ** dice.uniform(0.7, 1.5)
        charge.flat[hot] += np.minimum(heat, dice.scale(3e3, 5e4))
    if dice.has("warm camera", 0.07):
        charge += _dark_current(dice, shape, noise)
    if dice.has("shower", 0):
        # In the South Atlantic Anomaly a thin sensor can have a quarter of its pixels hit.
        struck, most = dice.rng.random(shape) < dice.scale(0.06, 0.3), noise * dice.scale(30, 1000)
        least = max(most * dice.scale(0.02, 0.5), 6 * noise)
        charge += struck * (dice.uniform if dice.chance(0.6) else dice.scale)(least, most, shape)
    return charge * (dice.scale(0.15, 3) if dice.chance(0.4) else 1)
