"""What the network sees of a pixel: a patch around it, on a scale that spans stars and sky."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Batch, ring

_AXES = np.array([(0, 1), (1, 0), (0, -1), (-1, 0)])


NEIGHBOURS = ring(1)
# The patch is dense in the middle. It reaches far along the axes, where spectra and defects lie.
_PARTS = (
    ring(0),
    NEIGHBOURS,
    ring(2),
    *(distance * _AXES for distance in (4, 6, 9, 14, 24)),
    ring(3),
    *(square[square.all(1)] for square in (ring(4, 2), ring(6, 6), ring(9, 9))),
    ring(8)[abs(ring(8)).min(1) == 1],
)
PATCH = np.vstack(_PARTS)
REACH = int(PATCH.max())
# The pixels of the patch in which later rounds see hits replaced.
CLOSE = abs(PATCH).max(1) <= 3
# The patch's first pixels are the 3x3, then the 5x5, then those with the axes, then the 7x7.
INNER, NEAR, WITH_AXES, TAPS = np.cumsum([len(part) for part in _PARTS])[[1, 2, 7, 8]].tolist()
# The pixels that give a patch its orientation and its first level.
_BESIDE = np.vstack([NEIGHBOURS, 2 * NEIGHBOURS])
# The pixels that give its floor.
_DISTANT = 6 * NEIGHBOURS
# Values are linear up to this many sigma, and logarithmic beyond.
KNEE = 2.0
# Pixels differ in their response by about this much, even after flat-fielding.
FLAT_ERROR = 0.005


def compress(values: Array) -> Array:
    """Return values that are linear near zero, and logarithmic far from it."""
    size = np.abs(values)
    size += 1
    return np.copysign(np.log(size, out=size), values, out=size)


def expand(values: Array) -> Array:
    """Undo `compress`."""
    return np.copysign(np.expm1(np.abs(values)), values)


def turned_steps(patch: Array, width: int) -> Array:
    """Return a patch as steps in a flattened tile, with a column for each symmetry of a square."""
    turns = []
    for swap, flip_y, flip_x in np.ndindex(2, 2, 2):
        dy, dx = patch.T[::-1] if swap else patch.T
        turns.append((1 - 2 * flip_y) * dy * width + (1 - 2 * flip_x) * dx)
    return np.column_stack(turns)


@lru_cache(64)
def flat_offsets(width: int) -> Array:
    """Return the `turned_steps` of `PATCH`."""
    return turned_steps(PATCH, width)


def standard_turn(offsets: Array, light: Array) -> Array:
    """Return the symmetry after which each column's light rises in a standard direction."""
    down, across = offsets.T.astype(np.float32) @ light
    return 4 * (abs(down) > abs(across)) + 2 * (down < 0) + (across < 0)


def low_quantile(samples: Array) -> Array:
    """Return the value a third of the way up each column's finite ones, or else 0."""
    ordered = samples.T.copy()
    ordered.sort()
    low = ordered[np.arange(len(ordered)), np.isfinite(samples).sum(0) // 3]
    low[np.isnan(low)] = 0
    return low


@dataclass(frozen=True)
class Sites(Batch):
    """The pixels that the network looks at. Values are in units of the sky's typical noise."""

    # The flat index in the tile, and the value there, which is NaN for a pixel to be filled.
    index: Array
    value: Array
    # The variance of the sky, and what each unit of light adds to it.
    sky_variance: Array
    poisson: Array
    # The symmetry that turns the patch so that its light rises in a standard direction.
    turn: Array
    # A first guess at the light, the background around, and `KNEE` times the noise of that.
    level: Array
    floor: Array
    unit: Array

    @classmethod
    def at(cls, image: Array, index: Array, sky_variance: Array, poisson: Array | float) -> "Sites":
        """Orient and scale the patches at some flat indices of an image."""
        flat, steps = image.ravel(), (image.shape[1], 1)
        poisson = np.broadcast_to(np.float32(poisson), index.shape)
        close, floor = (flat.take(index + (part @ steps)[:, None]) for part in (_BESIDE, _DISTANT))
        level = low_quantile(close)
        floor = np.minimum(low_quantile(floor), level)
        unit = KNEE * np.sqrt(sky_variance + poisson * np.maximum(floor, 0))
        turn = standard_turn(_BESIDE, compress((np.fmax(close, floor) - floor) / unit))
        return cls(index, flat[index], sky_variance, poisson, turn, level, floor, unit)

    def noise(self, light: Array) -> Array:
        """Return the sigma of a pixel that holds some light."""
        light = np.maximum(light, 0)
        return np.sqrt(self.sky_variance + light * (self.poisson + FLAT_ERROR**2 * light))

    def scaled(self, values: Array) -> Array:
        """Return values on the network's scale."""
        relative = values - self.floor
        relative /= self.unit
        return compress(relative)

    def unscaled(self, values: Array) -> Array:
        """Undo `scaled`."""
        return self.floor + self.unit * expand(values)

    def slope(self, light: Array) -> Array:
        """Return what one step of the network's scale is worth, at some level of light."""
        return self.unit + abs(light - self.floor)

    def patch_indices(self, width: int) -> Array:
        """Return flat indices, with a row for each pixel of a patch and a column for each site."""
        indices = flat_offsets(width).take(self.turn, 1)
        indices += self.index
        return indices


class Features(NamedTuple):
    """The inputs of one round, with a row for each site."""

    inputs: Array
    # The values whose weighted sum corrects the fill: the patch less the present estimate of the
    # light, on the network's scale, and last the sky.
    taps: Array
    # That estimate, and its pixel's sigma, on the same scale.
    light: Array
    noise: Array


class SiteNumbers(NamedTuple):
    """What describes each site apart from its patch, and the scales on which that is shown."""

    # The `Sites`' own floor and unit.
    floor: Array
    unit: Array
    # The estimate of the light, and the same on the network's scale.
    light: Array
    scaled_light: Array
    # The units of the 5x5 pixels about that light, and of the 3x3 pixels over the floor.
    near_unit: Array
    height: Array
    # The pixel's sigma on the network's scale.
    scaled_noise: Array
    # The `SCALARS` inputs, of which the last is the sky.
    scalars: list[Array]


SCALARS = 9
INPUTS = len(PATCH) + NEAR + INNER + WITH_AXES + SCALARS


def site_numbers(sites: Sites, light: Array) -> SiteNumbers:
    """Describe some sites, given an estimate of the light at each."""
    noise, scaled, slope = sites.noise(light), sites.scaled(light), sites.slope(light)
    own = np.where(np.isnan(sites.value), light, sites.value)
    # The offsets and factors only bring each input to about unit size.
    scalars = [
        sites.scaled(own) - scaled,
        compress((own - light) / noise) - 1,
        scaled / 2,
        compress(sites.floor / sites.unit) / 2,
        np.log(sites.sky_variance) / 2,
        np.log(noise),
        np.log(noise / slope) / 2 + 1,
        np.log(sites.poisson) / 2 + 1.5,
        (sites.scaled(np.zeros_like(light)) - scaled).clip(-2, 2),
    ]
    height = abs(own - sites.floor) + sites.unit
    return SiteNumbers(
        sites.floor, sites.unit, light, scaled, KNEE * noise, height, noise / slope, scalars
    )


def describe(sites: Sites, patches: Array, marks: Array, light: Array, *more: Array) -> Features:
    """
    Return the features of some patches, about an estimate of the light at their centres.

    Each array has a column for each site. ``marks`` is the chance that each of the first
    `WITH_AXES` pixels is hit. A missing pixel is NaN in ``patches``: it is marked -1, and is
    taken to hold the estimate. Any ``more`` rows are appended to the inputs.
    """
    own, missing = site_numbers(sites, light), np.isnan(patches)
    if missing.any():
        patches = np.where(missing, light, patches)
        marks = np.where(missing[:WITH_AXES], np.float32(-1), marks)
    shape = sites.scaled(patches)
    shape -= own.scaled_light
    near = compress((patches[:NEAR] - light) / own.near_unit)
    inner = ((patches[:INNER] - sites.floor) / own.height).clip(-3, 3)
    inputs = np.vstack([shape, near, inner, marks, *own.scalars, *more])
    taps = np.vstack([shape[:TAPS], own.scalars[-1]])
    return Features(inputs.T, taps.T, own.scaled_light, own.scaled_noise)
