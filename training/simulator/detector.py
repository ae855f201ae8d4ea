"""
What a detector and its pipeline do to an exposure.

Each step acts on three planes alike: the expected light, the light with its noise, and that with
the hits as well. So the truth is known after every one of them.
"""

from typing import Any

import numpy as np
from scipy import ndimage, signal, special

from crrhoads._arrays import Array
from crrhoads._simulate.scenery import overflow

from .chance import Dice


def illuminate(dice: Dice, light: Array, sky: float) -> Array:
    """Return the expected electrons: sources and sky, with what shades or modulates them."""
    height, width = light.shape
    y, x = np.ogrid[:height, :width]
    light = light + sky * (1 + dice.normal(0.04) * x / width + dice.normal(0.04) * y / height)
    if dice.has("fringes", 0.07):
        waves = np.sin(dice.clouds(light.shape, 3.5) * dice.scale(2, 10))
        light *= 1 + dice.scale(0.01, 0.15) * waves
    if dice.has("vignetting", 0.06):
        r = np.hypot(y / height - dice.uniform(0.3, 0.7), x / width - dice.uniform(0.3, 0.7))
        light *= special.expit((dice.uniform(0.35, 0.7) - r) * dice.scale(8, 200))
    if dice.has("unlit margin", 0.08):
        edge = dice.rng.integers(1, 35)
        light *= (x >= edge) & (y < height - dice.rng.integers(0, 30))
        if dice.chance(0.3):
            # The last lit column collects some of its neighbours' charge, and leaves a tail.
            light[:, edge] *= dice.uniform(0.5, 1.6)
            light[:, :edge] = light[:, [edge]] * dice.uniform(0, 0.6) ** (edge - x[:, :edge])
    return light


# The filter over each pixel of a repeating cell: 0 is red, 1 green and 2 blue.
_BAYER = np.array([[0, 1], [1, 2]])
_X_TRANS = np.array([[1, 1, 0], [1, 1, 2], [2, 0, 1]])
_MOSAICS = {
    "Bayer": _BAYER,
    "quad Bayer": _BAYER.repeat(2, 0).repeat(2, 1),
    "nona Bayer": _BAYER.repeat(3, 0).repeat(3, 1),
    "X-Trans": np.block([[_X_TRANS, 2 - _X_TRANS], [2 - _X_TRANS, _X_TRANS]]),
}


def filter_colours(dice: Dice, light: Array, sky: float) -> Array:
    """Return the light behind a mosaic of filters. The sky and each subject have their colours."""
    name = dice.pick({"Bayer": 0.7, "quad Bayer": 0.1, "nona Bayer": 0.04, "X-Trans": 0.16})
    cell, (y, x) = _MOSAICS[name], np.indices(light.shape) + dice.rng.integers(6, size=(2, 1, 1))
    colour = cell[y % len(cell), x % len(cell)]
    response = np.array([dice.uniform(0.3, 1), 1, dice.uniform(0.3, 1)])[colour]
    redness = dice.normal(0.4) + dice.scale(0.05, 0.6) * dice.clouds(light.shape, 2.5, 40)
    tint = np.exp(redness * (1 - colour) - abs(redness))
    return response * (np.minimum(light, sky) + (light - sky).clip(0) * tint)


def saturate(dice: Dice, planes: Array, full: float) -> Array:
    """Return the planes as pixels that hold at most ``full`` electrons record them."""
    if planes.max() < full / 2:
        return planes
    if planes[1].max() > full and dice.has("bleeds", 0.5):
        hits = planes[2] - planes[1]
        # Some sensors spill a little into the next columns, and their wells differ.
        spill = ndimage.uniform_filter1d((planes[1] - full).clip(0), 3, axis=1)
        uneven = dice.rng.random(spill.shape) ** dice.rng.choice([0, 4])
        planes[:2] += np.minimum(spill, full) * uneven * dice.scale(0.01, 0.4) * dice.chance(0.4)
        noise = planes[1] - planes[0]
        overflow(planes[0], full)
        planes[1] = np.where(planes[0] < 0.999 * full, planes[0] + noise, full)
        planes[2] = planes[1] + hits
    excess, way = planes / full, dice.uniform(0, 1)
    if way < 0.2:
        # The response rolls off.
        power = dice.uniform(3, 10)
        return planes / (1 + abs(excess) ** power) ** (1 / power)
    if way < 0.45:
        # The flat top has been divided by a flat field, or the wells differ by column.
        shape = planes.shape[1:] if dice.chance(0.6) else planes.shape[2]
        return np.minimum(planes, full * (1 + dice.normal(dice.scale(0.004, 0.05), shape)))
    if way < 0.58 and dice.has("reversed cores", 1):
        # An infrared pixel that fills before its first read comes out low, or even as nothing.
        level = np.maximum(1 - (excess[0] - 1).clip(0) / dice.scale(0.05, 20), dice.uniform(0, 0.1))
        return np.minimum(planes, full * level)
    if way < 0.68 and dice.has("interpolated cores", 1):
        for row in np.flatnonzero((excess[0] > 1).any(1)):
            bad, x = excess[0, row] > 1, np.arange(planes.shape[2])
            if not bad.all():
                planes[:, row, bad] = np.interp(x[bad], x[~bad], planes[1, row, ~bad])
    return np.minimum(planes, full)


def transfer(dice: Dice, planes: Array) -> Array:
    """Return the planes after charge has leaked between pixels on its way to the amplifier."""
    if dice.has("coupled pixels", 0.08):
        share = dice.uniform(0.004, 0.03)
        kernel = [[[0, share, 0], [share, 1 - 4 * share, share], [0, share, 0]]]
        planes = ndimage.convolve(planes, kernel)
    if dice.has("transfer trails", 0.15):
        kept, share = np.exp(-1 / dice.scale(0.7, 8)), dice.scale(0.01, 0.2)
        # Traps take a greater share of a small packet than of a large one.
        lost = share * planes.clip(0) / (1 + planes.clip(0) / dice.scale(300, 1e6)) ** 0.4
        planes = planes - lost + signal.lfilter([0, 1 - kept], [1, -kept], lost, axis=1)
    return planes


def blemish(dice: Dice, planes: Array, sigma: Array, noise: float) -> None:
    """Add, in place, the defects and the patterns of the readout. None of them is a hit."""
    (height, width), rng = sigma.shape, dice.rng
    part: tuple[Any, ...]
    if dice.has("amplifiers", 0.12):
        part = (
            np.s_[..., rng.integers(width) :] if dice.chance(0.5) else np.s_[..., height // 2 :, :]
        )
        gain = np.exp(dice.normal(0.1))
        planes[part] = planes[part] * gain + noise * dice.normal(dice.scale(0.5, 40))
        sigma[part] *= gain
    if dice.has("banding", 0.08):
        planes += noise * dice.normal(dice.scale(0.2, 1.5), (height, 1))
    if dice.has("interleaved columns", 0.05):
        # Amplifiers take the columns in turn.
        offsets = noise * dice.normal(dice.scale(0.3, 15), rng.choice([2, 2, 3, 4, 4, 8]))
        planes += offsets.take(np.arange(width), mode="wrap")
    if dice.has("pickup", 0.03):
        across = dice.turned(*np.indices(sigma.shape))[0]
        planes += noise * dice.scale(0.3, 3) * np.sin(across * dice.uniform(0.3, 3))
    if dice.has("dark subtracted", 0.05):
        # Too strong a dark frame turns the warm pixels into dips.
        cold = rng.random(sigma.shape) < dice.scale(2e-3, 0.2)
        depth = noise * dice.scale(0.7, 4) * rng.pareto(dice.uniform(1.2, 3), cold.sum())
        planes[:, cold] -= np.minimum(depth, 1000 * noise)
    if dice.has("noisy strip", 0.04):
        start = rng.integers(width)
        part = np.s_[..., start : start + int(dice.scale(1, 60))]
        extra = noise * dice.scale(1, 5)
        planes[1:][part] += dice.normal(extra, sigma[part].shape)
        sigma[part] = np.hypot(sigma[part], extra)
    if dice.has("dead pixels", 0.18):
        dead = rng.random(sigma.shape) < dice.scale(1e-4, 8e-3)
        dead = ndimage.binary_dilation(dead, mask=rng.random(dead.shape) < dice.uniform(-0.5, 0.6))
        for _ in range(rng.integers(0, 4)):
            start = rng.integers(width)
            dead[rng.integers(-height, height).clip(0) :, start : start + rng.choice([1, 1, 2])] = (
                True
            )
        # With no bias left in them, dead pixels lie far under the sky.
        level = -noise * dice.scale(3, 300) * dice.chance(0.3)
        planes[:, dead] = planes[:, dead] * dice.uniform(-0.4, 0.85, 1).clip(0) + level
    if dice.has("warm columns", 0.2):
        for _ in range(rng.integers(1, 5)):
            # The first and last columns of a raw frame often stand out.
            x = rng.choice([0, 0, 1, -3, -2, -1, -1]) if dice.chance(0.2) else rng.integers(width)
            part = np.s_[..., rng.integers(-2 * height, height // 2).clip(0) :, x]
            heat = dice.scale(1.5, 300) if dice.chance(0.85) else dice.scale(300, 5000)
            planes[part] += noise * heat
            planes[1:][part] += dice.normal(np.sqrt(noise * heat), sigma[part].shape)
            sigma[part] = np.sqrt(sigma[part] ** 2 + noise * heat)
    if dice.has("offset columns", 0.05):
        # A hot pixel adds the same charge to each one that is clocked through it.
        for _ in range(rng.integers(1, 4)):
            start = rng.integers(-height, height * 2 // 3).clip(0)
            planes[:, start:, rng.integers(width)] += noise * dice.scale(2, 150)


def resample(dice: Dice, planes: Array, sigma: Array) -> tuple[Array, Array]:
    """Return the light moved onto other pixels, or smoothed. The hits are put back as they were."""
    hits, grid = planes[2] - planes[1], np.indices(sigma.shape)
    if dice.chance(0.25):
        width = dice.uniform(0.4, 1)
        moved = [ndimage.gaussian_filter(image, width) for image in (*planes[:2], sigma)]
    else:
        angle = dice.normal(0.05) * dice.chance(0.7)
        scale = dice.uniform(0.5, 1.3) if dice.chance(0.6) else 1
        at = scale * grid + angle * np.array([grid[1], -grid[0]]) + dice.uniform(0, 1, (2, 1, 1))
        orders = [dice.rng.choice([0, 1, 1, 3, 3])] * 2 + [1]
        moved = [
            ndimage.map_coordinates(image, at, order=order, mode="mirror")
            for image, order in zip((*planes[:2], sigma), orders, strict=True)
        ]
    light, unhit, sigma = moved
    sigma = sigma * np.std((unhit - light) / sigma)
    return np.array([light, unhit, unhit + hits * dice.chance(0.7)]), sigma


def bad_pixels(dice: Dice, light: Array) -> Array:
    """Return a mask of single pixels, columns, patches, and perhaps the cores of bright stars."""
    share = dice.scale(0.03, 0.4) if dice.has("scattered gaps", 0.2) else dice.scale(1e-4, 0.02)
    mask, rng = dice.rng.random(light.shape) < share, dice.rng
    for _ in range(rng.integers(0, 12)):
        y, x = rng.integers(light.shape)
        if dice.chance(0.5):
            y, x = np.unravel_index(np.argmax(light * rng.random(light.shape) ** 8), light.shape)
        tall, wide = (400, dice.scale(1, 4)) if dice.chance(0.35) else dice.scale(1, 25, 2)
        y, x = max(y - int(tall * rng.random()), 0), max(x - int((wide + 2) * rng.random()) + 1, 0)
        mask[y : y + int(tall), x : x + int(wide)] = True
    if dice.chance(0.25):
        mask |= light > light.max() * dice.uniform(0.3, 0.95)
    return mask & (mask.mean() < 0.5)
