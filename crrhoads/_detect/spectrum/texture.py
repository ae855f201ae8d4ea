"""How much real light the ridges leave unexplained: spots, short lines and absorption lines."""

import numpy as np

from ..._arrays import Array
from ..._compile import f32, kernel

# Only pixels this many sigma from the prediction are looked at.
_NOTABLE = 4.0
# A spot's texture, as a share of the dimmest of its central 3x3. A source fits the rest.
_OF_SPOT = 0.8
# The texture is spread over 5x5 pixels, to reach the part of a feature that a hit covers.
_SPREAD = (np.outer([1, 2, 3, 2, 1], [1, 2, 3, 2, 1]) / 81).astype(np.float32)


@kernel
def add_texture(rest: Array, variance: Array, dy: int, dx: int, flank: float, power: Array) -> None:
    """
    Add to ``power`` the square of the texture in the residual ``rest``.

    Short lines run along the step ``(dy, dx)``, and have ``flank`` of their peak beside it.
    """
    height, width = rest.shape
    for y in range(2, height - 2):
        row, noises = rest[y], variance[y]
        for x in range(2, width - 2):
            if not row[x] * row[x] > f32(_NOTABLE**2) * noises[x]:
                continue
            noise, least, most, dip = np.sqrt(noises[x]), row[x], row[x], f32(0)
            for j in range(y - 1, y + 2):
                for i in range(x - 1, x + 2):
                    value = rest[j, i] if rest[j, i] == rest[j, i] else f32(0)
                    least, most = min(least, value), max(most, value)
                    dip -= min(value, f32(0)) / f32(9)
            # No hit makes a dip.
            square = max(dip - noise, f32(0)) ** 2
            crest = side = row[x]
            for n in range(-2, 3 if row[x] > 0 else -2):
                j, i = y + n * dy, x + n * dx
                crest = min(crest, rest[j, i])
                side = min(side, min(rest[j - dx, i - dy], rest[j + dx, i + dy]))
            # The least of nine pixels lies under their light, by about half the noise here.
            least, side = least + noise / f32(2), min(side, crest) + noise
            if row[x] > 0 and least > 0:
                # A round spot is fitted as a source. One that reaches along the slit is not.
                height = max(min(least, crest + noise), f32(0))
                full = min(least / (flank * most), f32(1))
                square += (f32(_OF_SPOT) * height * full * full) ** 2
            # A line may be as narrow as a track, but it is level along the slit.
            if crest > 0 and side > 0:
                level, wide = min(2 * crest / most, f32(1)), min(side / (flank * most), f32(1))
                square += (crest * (level * level * wide) ** 2) ** 2
            for j in range(5 if square > 0 else 0):
                for i in range(5):
                    power[y + j - 2, x + i - 2] += square * _SPREAD[j, i]
