"""The guide to a spectrum's light: what runs on along its lines and traces, and the error of that."""

import json
import os
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._arrays import Array
from ..._measure.mesh import Mesh, Window
from ..._measure.pixels import Residual
from ..guide import Expected
from .directions import measure_directions
from .medians import REACH, STRIDE, Paths

S = json.loads(os.environ.get("S", "{}"))


def _flattened(light: Array, poisson: float) -> Array:
    """Return the light on a square-root scale, on which its photon noise is about 1."""
    return 2 * light / (1 + np.sqrt(1 + poisson * abs(light)))


def _around(combine: Callable[..., Array], image: Array) -> Array:
    """Combine the pixels of each 3x3 square. Those on the border are left meaningless."""
    source = image.ravel()
    for step in (1, image.shape[1]):
        target = np.empty_like(source)
        inner = combine(source[: -2 * step], source[2 * step :], out=target[step:-step])
        combine(inner, source[step:-step], out=inner)
        target[:step], target[-step:] = source[:step], source[-step:]
        source = target
    return source.reshape(image.shape)


@dataclass(frozen=True)
class SpectrumGuide:
    """Predicts a window from the ridges of each family in turn."""

    residual: Residual
    # The axis along which each family runs, and its slopes. The one that holds more comes first.
    families: tuple[tuple[int, Mesh], ...]

    @classmethod
    def measure(cls, residual: Residual, workers: int) -> "SpectrumGuide":
        """Return the guide for a frame."""
        found = [measure_directions(residual, axis, workers) for axis in (0, 1)]
        order = (0, 1) if found[0][1] >= found[1][1] else (1, 0)
        return cls(residual, tuple((axis, found[axis][0]) for axis in order))

    def __call__(self, window: Window, halo: int) -> Expected:
        """Return the prediction for a window with a margin."""
        margin, poisson = max(halo, REACH), float(self.residual.poisson)
        value, sky, _ = self.residual.read(window, margin)
        light, white = np.zeros((2, *value.shape), np.float32)
        for number, (axis, slopes) in enumerate(self.families):
            rest, total, error = ((m.T if axis else m) for m in (value, light, white))
            top, left = (window[n].start - margin for n in (axis, 1 - axis))
            paths = Paths.of(slopes, top, left, rest.shape)
            low, median, high = paths.quartiles(
                _flattened(rest[::STRIDE] - total[::STRIDE], poisson)
            )
            if number or S.get("sh1"):
                scatter = np.maximum(np.minimum(median - low, high - median) - S.get("s0", 1), 0)
                median *= np.clip(
                    S.get("s1", 1.5) - S.get("s2", 4) * scatter / (abs(median) + 1e-6), 0, 1
                )
            part = paths.interpolate(median)
            total += part * (1 + poisson / 4 * abs(part))
            rough = np.zeros_like(median)
            rough[:, 2:-2] = np.diff(median, 4) ** 2
            rough[:, 1:-1] += (rough[:, 2:] + rough[:, :-2]) / 2
            error += np.maximum(paths.interpolate(rough), 0)
        variance = sky + poisson * np.maximum(light, 0)
        white = variance * (S.get("v0", 0.06) + S.get("al", 0.02) ** 2 * white)
        rest = value - light
        rest[np.isnan(rest)] = 0
        noise = np.sqrt(variance)
        deficit = np.maximum(_around(np.add, rest) * (-1 / 9) - S.get("dn", 1.0) * noise, 0)
        least = np.maximum(_around(np.minimum, rest) + S.get("pn", 0.5) * noise, 0)
        least *= (
            np.minimum(least / np.maximum(S.get("pg", 0.3) * _around(np.maximum, rest), 1e-3), 1)
            ** 2
        )
        power = (S.get("dt", 1.5) * deficit) ** 2 + (S.get("pt", 1.5) * least) ** 2
        power = _around(np.add, _around(np.add, power)) / 81
        texture = np.sqrt(power + (S.get("fl", 0.01) * light) ** 2)
        inside = np.s_[margin - halo : halo - margin or None]
        maps = light, white, texture, np.zeros_like(light)
        return Expected(*(m[inside, inside] for m in maps))
