"""
The audit of a result. It reads the frame and the mask, and owes nothing to the method.

Hits fall without regard to the light, their charge does not depend on it, no two are alike, and
none runs on across the frame. Flags that break one of those rules are taken to be real light.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .._arrays import CACHE_PIXELS, Array, Batch, among, in_pieces, quantile, ring
from .._groups import connect, greatest_of_each
from .._measure.pixels import Residual
from .hits import Caution, Doubts, Found
from .ridges import pieces_of_columns, pieces_of_lines

# A rule is broken if chance would break it as badly in this share of frames, by this many events.
_CHANCE, _FEWEST = 1e-3, 4
# The events are compared with this many places, and may exceed their share by this factor.
_PLACES, _LEEWAY = 1500, 1.1
_PLASTIC = 1.324717957
# An event is on a source if the light rises towards it by this many sigma, and by this share of
# its own peak, which the faint halo of a real hit does not reach.
_CLEAR, _HALO = 3.0, 0.01
# Light, or a dip, of this many sigma is not noise.
_LIT = 6.0
# An event shows its shape from this peak, in sigma, and this r.m.s. width, in pixels.
_BRIGHT, _RESOLVED = 15.0, 0.55
# Faint stars scatter by this much in the logarithms of their width and of their elongation.
_SAME_WIDTH, _SAME_STRETCH = 0.1, 0.25
# Events repeat if this many are alike, and they are this share of all that show their shape; in
# simulated hits it is under 0.3. From the third figure on, they are put back.
_FEWEST_ALIKE, _SHARE_ALIKE, _SURELY_ALIKE = 12, 0.45, 100
# This many shapes are tried as the centre of that group.
_MOST_SHAPES = 100
# From this many pixels in pieces of lines, the user is warned.
_MANY_PIXELS = 500
# A warning gives this many positions.
_NAMED = 5
_SUSPECT = (
    "Real light may have been removed: {} events {}. Mask any defects there, give psffwhm "
    "or psfk, or clean several exposures together with cosmicray_joint."
)
_WITHDRAWN = (
    "{} events were left in, since they repeat in shape or grow with the sources that they lie "
    "on, as hits do not. Any real hits among them remain; see Detection.doubtful. Give psfk, or "
    "kind='dark' if the frame holds no light."
)
_RIDGES = (
    "Real light may have been removed: long pieces of lines or traces were taken for hits and put "
    "back, and shorter ones may be lost. Give a model of the sky as inbkg."
)
_INNER, _OUTER = np.vstack([ring(1), ring(2), ring(3, 3)]), ring(6, 3)


@dataclass(frozen=True)
class Surroundings(Batch):
    """The unflagged pixels around some places, in units of the noise there."""

    # The median and the lowest of those within three pixels, over the median of those six away.
    rise: Array
    dip: Array
    # That outer median, and the central pixel over it.
    level: Array
    peak: Array

    @classmethod
    def of(cls, residual: Residual, flagged: Array, y: Array, x: Array) -> "Surroundings":
        """Measure around some pixels. ``flagged`` holds the sorted flat indices of the mask."""
        frame = residual.frame

        def unflagged(j: Array, i: Array) -> Array:
            return np.where(among(j * residual.shape[1] + i, flagged), np.nan, frame.sample(j, i))

        def measure(some: slice) -> Array:
            j, i = y[some], x[some]
            inner, outer = (
                unflagged(j[:, None] + dy, i[:, None] + dx) for dy, dx in (_INNER.T, _OUTER.T)
            )
            level, sky = quantile(outer, 0.5), residual.sky.level.at(j, i)
            light = np.fmax(level - sky, 0) * residual.scale
            noise = np.sqrt(residual.sky.noise.at(j, i) ** 2 + residual.poisson * light)
            measures = quantile(inner, 0.5) - level, quantile(inner, 0) - level, level - sky
            return np.array([*measures, frame.sample(j, i) - level]) / noise

        return cls(*np.hstack(in_pieces(measure, len(y), CACHE_PIXELS // len(_INNER))))


def greatest(y: Array, x: Array, charge: Array) -> tuple[tuple[int, int], ...]:
    """Return the few places, as (row, column), that have lost the most."""
    order = np.argsort(-charge, kind="stable")[:_NAMED]
    return tuple(zip(y[order].tolist(), x[order].tolist(), strict=True))


def audited(found: Found) -> Found:
    """Return the result with any warning, and without the flags that are surely on light."""
    hits, residual = found.hits, found.search.exposure.residual
    if found.search.model.kind == "dark" or len(hits) < _FEWEST:
        return found
    height, width = residual.shape
    labels, flagged = connect(hits.y * (width + 2) + hits.x, width + 2), hits.y * width + hits.x
    excess = residual.frame.sample(hits.y, hits.x) - residual.sky.level.at(hits.y, hits.x)
    removed = np.maximum(excess / residual.scale - hits.fill, 1e-6)
    peaks, charge = hits[greatest_of_each(labels, removed)], np.bincount(labels, removed)
    around = Surroundings.of(residual, flagged, peaks.y, peaks.x)
    # Multiples of the plastic number's powers cover a square evenly, and repeatably.
    y, x = (
        np.outer(_PLASTIC ** np.array([-1, -2]), np.arange(_PLACES)) % 1 * [[height], [width]]
    ).astype(int)
    anywhere = Surroundings.of(residual, flagged, y, x)

    cautions, withdrawn = list(found.cautions), np.zeros(len(peaks), bool)
    minor, stretch = shapes(labels, hits.y, hits.x, removed)
    alike = _alike(minor, stretch, around.peak)
    on_peaks = around.rise > np.maximum(_CLEAR, _HALO * around.peak)
    favours_peaks = _favoured(on_peaks, anywhere.rise > _CLEAR)
    if alike.sum() >= _SURELY_ALIKE:
        withdrawn |= alike
    if favours_peaks and _grow_together(around.rise[on_peaks], charge[on_peaks]):
        withdrawn |= on_peaks
    if withdrawn.any():
        cautions.append(Caution(_WITHDRAWN.format(withdrawn.sum())))
    ridges = pieces_of_lines(residual, hits, labels, removed, minor > _RESOLVED)
    withdrawn |= ridges | pieces_of_columns(residual, hits, labels, removed)
    if ridges[labels].sum() >= _MANY_PIXELS:
        cautions.append(
            Caution(_RIDGES, greatest(peaks.y[ridges], peaks.x[ridges], charge[ridges]))
        )
    lit, dipped = (
        (one.level + one.rise > _LIT for one in (around, anywhere)),
        (one.dip < -_LIT for one in (around, anywhere)),
    )
    suspects = {
        "have one shape, as the images of real sources do": alike,
        "lie on sources more often than chance would put them": on_peaks & favours_peaks,
        "lie on bright light more often than chance would put them": _if_favoured(*lit),
        "lie beside dips, such as dead pixels or a subtracted source leave": _if_favoured(*dipped),
    }
    for reason, events in suspects.items():
        if (events := events & ~withdrawn).any():
            text = _SUSPECT.format(events.sum(), reason)
            cautions.append(
                Caution(text, greatest(peaks.y[events], peaks.x[events], charge[events]))
            )
            break
    # The audit has no finer measure of doubt than even odds.
    doubts = Doubts(peaks.y, peaks.x, charge, np.full(len(peaks), 0.5))[withdrawn]
    doubtful = Doubts.join([found.doubtful, doubts])
    return replace(
        found, hits=hits[~withdrawn[labels]], doubtful=doubtful, cautions=tuple(cautions)
    )


def _favoured(events: Array, places: Array) -> bool:
    """Tell whether something is true of more events than of places chosen blindly."""
    share = (places.sum() + 1) / (len(places) + 1)
    # The share is itself uncertain, and a hit is a little easier to find in some places.
    share = min(_LEEWAY * share + 2 * np.sqrt(share / len(places)), 1)
    return events.sum() >= _FEWEST and special.bdtrc(events.sum() - 1, len(events), share) < _CHANCE


def _if_favoured(events: Array, places: Array) -> Array:
    return events & _favoured(events, places)


def _grow_together(light: Array, charge: Array) -> bool:
    """Tell whether brighter sources lose more, by Kendall's rank test."""
    # Importing scipy.stats takes most of a second, and few frames come this far.
    from scipy.stats import kendalltau

    return bool(kendalltau(light, charge, alternative="greater").pvalue < _CHANCE**2)


def _alike(minor: Array, stretch: Array, peak: Array) -> Array:
    """Tell which events are in the largest group of one shape, if that is too large for chance."""
    shown = (peak > _BRIGHT) & (minor > _RESOLVED)
    size, stretch = np.log(minor[shown]), stretch[shown]
    some = np.s_[:: len(size) // _MOST_SHAPES + 1, None]
    pairs = (abs(size[some] - size) < _SAME_WIDTH) & (abs(stretch[some] - stretch) < _SAME_STRETCH)
    if pairs.sum(1).max(initial=0) < max(_FEWEST_ALIKE, _SHARE_ALIKE * len(size)):
        return np.zeros(len(minor), bool)
    shown[shown] = pairs[pairs.sum(1).argmax()]
    return shown


def shapes(labels: Array, y: Array, x: Array, charge: Array) -> tuple[Array, Array]:
    """Return each event's r.m.s. minor width, and the log of its elongation at twice its angle."""
    total, place = np.bincount(labels, charge), x + 1j * y

    def mean(values: Array) -> Array:
        parts = (np.bincount(labels, charge * part) for part in (values.real, values.imag))
        return (next(parts) + 1j * next(parts)) / total

    offset = place - mean(place)[labels]
    size, stretch = mean(abs(offset) ** 2).real, mean(offset**2)
    minor, major = (np.sqrt(np.maximum(size + sign * abs(stretch), 1e-3) / 2) for sign in (-1, 1))
    return minor, np.log(major / minor) * np.exp(1j * np.angle(stretch))
