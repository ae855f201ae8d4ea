"""The numbers that the kernels need for one tile, in one record."""

from typing import Any

import numpy as np

from .._compile import record
from .._measure.psf import Psf
from .search import Search

Settings = Any
import json
import os

T = json.loads(os.environ.get("T", "{}"))


LONE_RIM, RIM = 0.8, 0.5
MOST_ROUNDS = 10


def new_settings(search: Search, psf: Psf, k: float) -> Settings:
    options, model, poisson = search.options, search.model, search.exposure.residual.poisson
    sigfrac, kernel_scale, rounds, dark = (
        options.sigfrac,
        options.kernel_scale,
        options.niter or MOST_ROUNDS,
        model.kind == "dark",
    )
    rarity = model.source_rarity, model.hit_rarity
    s = record(
        **dict.fromkeys(
            "k rim lone_rim poisson tolerance spread source_cost event_cost".split(), "f4"
        ),
        **dict.fromkeys("texture_y texture_x wide speckle".split(), "f4"),
        falls=("f4", 12),
        wide_falls=("f4", 12),
        peaks=("f4", 9),
        t=("f4", 16), u=("f4", 8), lag="i8",
        **dict.fromkeys("oversampling margin rounds dark".split(), "i8"),
    )
    s.k, s.rim, s.lone_rim = (
        k,
        k * (RIM if sigfrac is None else sigfrac),
        k * (LONE_RIM if sigfrac is None else sigfrac),
    )
    s.poisson, s.tolerance, s.spread = poisson, T.get("tol", 1.5) * psf.misfit, psf.spread
    s.source_cost, s.event_cost = (
        T.get("src", -2) + rarity[0],
        (T.get("ev", 1) + rarity[1]) * (k / 4.5) ** 2,
    )
    s.speckle = (T.get("sp", 2) * psf.speckle) ** 2
    s.texture_y = s.texture_x = 4 / (T.get("tex", 1.2) * psf.finest) ** 2
    s.falls = psf.falls
    width = max(kernel_scale * psf.finest, T.get("wmin", 2.4)) if not dark else 20
    near = np.array([1.5, 1, 1, 2, 2, 4, 4, 8, 8])
    far = np.array([5.5, *(4 * near[1:])])
    inner, outer = 0.5 ** (4 * near / width**2), 0.5 ** (4 * far / width**2)
    s.wide = 4 / max(T.get("wide", 2.4), T.get("wf", 0.85) * psf.finest) ** 2
    s.wide_falls = [
        *0.5 ** (near[1:] * s.wide),
        *np.minimum(psf.falls[8:], (1 + 0.3 * s.wide * far[5:]) ** -2.5),
    ]
    s.peaks = (1 - inner) / (inner - outer) * (not dark)
    s.oversampling, s.rounds, s.dark = psf.oversampling, rounds, dark
    s.margin = np.clip(round(psf.finest * T.get("mar", 0.8) + 2.5), 4, 9)
    s.t = [
        T.get(f"t{n}", v)
        for n, v in enumerate(
            [2, 1.0, 0.01, 0.3, 0.15, 0.5, 0.25, 6, 1.5, 4, 6, 0.15, 5, 1, 0, 2]
        )
    ]
    s.lag = max(round(0.6 * psf.finest), 1)
    s.u = [T.get(f'u{n}', v) for n, v in enumerate([2, 2.8, 1, 1, 0.2, .25, 2, 2.3])]
    return s
