"""
The audit of a result. It reads the frame and the mask, and owes nothing to the method.

Hits fall without regard to the light, their charge does not depend on it, no two are alike, and
none runs on across the frame. Flags that break one of those rules are taken to be real light.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .._arrays import (
    CACHE_PIXELS,
    Array,
    Batch,
    among,
    connect,
    greatest_of_each,
    in_pieces,
    quantile,
    ring,
)
from .._measure.pixels import Residual
from .results import Caution, DoubtfulEvents, HitPixels, PlaneResult

# A rule is broken if chance would break it as badly in this share of frames, by this many events.
_CHANCE, _FEWEST = 1e-3, 4
# The events are compared with this many places, and may exceed their share by this factor.
_PLACES, _LEEWAY = 1500, 1.1
# The plastic number gives the steps of the R2 sequence, which covers a square evenly.
_PLASTIC = 1.324717957
# An event is on a source if the light rises towards it by this many sigma, and by this share of
# its own peak, which the faint halo of a real hit does not reach.
_CLEAR, _HALO = 3.0, 0.01
# Light, or a dip, of this many sigma is not noise.
_BRIGHT_SIGMA = 6.0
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


def worst_places(y: Array, x: Array, charge: Array) -> tuple[tuple[int, int], ...]:
    """Return the few places, as (row, column), that have lost the most."""
    order = np.argsort(-charge, kind="stable")[:_NAMED]
    return tuple(zip(y[order].tolist(), x[order].tolist(), strict=True))


def audited(result: PlaneResult, unexplained: Array | None = None) -> PlaneResult:
    """
    Return the result with any warning, and without the flags that are surely on light.

    Joint cleaning gives the frame less the lines and traces that other exposures show, so that
    a hit is not put back as a piece of one of those.
    """
    hits, residual = result.hits, result.model.exposure.residual
    if result.model.sources.kind == "dark" or len(hits) < _FEWEST:
        return result
    height, width = residual.shape
    labels, flagged = connect(hits.y * (width + 2) + hits.x, width + 2), hits.y * width + hits.x
    excess = residual.frame.sample(hits.y, hits.x) - residual.sky.level.at(hits.y, hits.x)
    removed = np.maximum(excess / residual.scale - hits.fill, 1e-6)
    peaks, charge = hits[greatest_of_each(labels, removed)], np.bincount(labels, removed)
    around = Surroundings.of(residual, flagged, peaks.y, peaks.x)
    y, x = (
        np.outer(_PLASTIC ** np.array([-1, -2]), np.arange(_PLACES)) % 1 * [[height], [width]]
    ).astype(int)
    anywhere = Surroundings.of(residual, flagged, y, x)

    cautions, withdrawn = list(result.cautions), np.zeros(len(peaks), bool)
    minor, stretch = _shapes(labels, hits.y, hits.x, removed)
    alike = _alike(minor, stretch, around.peak)
    on_peaks = around.rise > np.maximum(_CLEAR, _HALO * around.peak)
    favours_peaks = _favoured(on_peaks, anywhere.rise > _CLEAR)
    if alike.sum() >= _SURELY_ALIKE:
        withdrawn |= alike
    if favours_peaks and _grow_together(around.rise[on_peaks], charge[on_peaks]):
        withdrawn |= on_peaks
    if withdrawn.any():
        cautions.append(Caution(_WITHDRAWN.format(withdrawn.sum())))
    if unexplained is not None:
        residual = replace(residual, frame=replace(residual.frame, data=unexplained))
    ridges = _pieces_of_lines(residual, hits, labels, removed, minor > _RESOLVED)
    withdrawn |= ridges | _pieces_of_columns(residual, hits, labels, removed)
    if ridges[labels].sum() >= _MANY_PIXELS:
        cautions.append(
            Caution(_RIDGES, worst_places(peaks.y[ridges], peaks.x[ridges], charge[ridges]))
        )
    lit, dipped = (
        (one.level + one.rise > _BRIGHT_SIGMA for one in (around, anywhere)),
        (one.dip < -_BRIGHT_SIGMA for one in (around, anywhere)),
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
                Caution(text, worst_places(peaks.y[events], peaks.x[events], charge[events]))
            )
            break
    # The audit has no finer measure of doubt than even odds.
    doubts = DoubtfulEvents(peaks.y, peaks.x, charge, np.full(len(peaks), 0.5))[withdrawn]
    doubtful = DoubtfulEvents.join([result.doubtful, doubts])
    return replace(
        result, hits=hits[~withdrawn[labels]], doubtful=doubtful, cautions=tuple(cautions)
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


def _shapes(labels: Array, y: Array, x: Array, charge: Array) -> tuple[Array, Array]:
    """Return each event's r.m.s. minor width, and the log of its elongation at twice its angle."""
    total = np.bincount(labels, charge)

    def mean(values: Array) -> Array:
        return np.bincount(labels, charge * values) / total

    dy, dx = y - mean(y)[labels], x - mean(x)[labels]
    size, stretch = mean(dx**2 + dy**2), mean(dx**2 - dy**2) + 2j * mean(dx * dy)
    minor, major = (np.sqrt(np.maximum(size + sign * abs(stretch), 1e-3) / 2) for sign in (-1, 1))
    return minor, np.log(major / minor) * np.exp(1j * np.angle(stretch))


# An event of this many pixels may be a piece of a line or a trace. Every so many are followed, at
# these slopes to either axis, to these distances.
_LARGE, _EVERY = 30, 3
_SLOPES, _ALONG = np.linspace(-0.09, 0.09, 7), np.array([-48, -36, -24, -12, 12, 24, 36, 48])
# A ridge has no gap: at these distances it is fainter by under this share of what was removed.
_NEARBY, _GAP = np.array([-9, -6, -3, 3, 6, 9]), 0.85
# A pixel is on such a ridge if the light there matches its own to this share of what was removed.
_MATCH = 0.3
# At most of those places a ridge stands this share over the light this many pixels to one side.
# A ray that only crosses some lines is as bright, but so are its sides.
_HEIGHT, _FLANK = 0.2, 4
# A row or a column is followed to these distances on either side of an event, which few tracks
# reach. Its height there is taken over the pixels this far to its sides.
_DISTANCES, _ASIDE = np.array([16, 28, 40, 52, 64, 76, 88, 100]), 2
# It is warm if this many of them are in the frame, and this share of those have one height, to this
# share and this many sigma, which the decaying tail of a hit has not.
_FEWEST_PLACES, _STEADY_SHARE, _STEADY, _SCATTER = 3, 0.8, 0.15, 3
# It explains a pixel if this share of what that lost lies under that height.
_EXPLAINED_SHARE = 0.6


def _rays(distances: Array) -> tuple[Array, Array]:
    """Return the offsets (dy, dx) to some distances, with a row for each slope to either axis."""
    across = np.rint(np.outer(_SLOPES, distances)).astype(np.intp)
    along = np.broadcast_to(distances, across.shape)
    return np.vstack([along, across]), np.vstack([across, along])


def _pieces_of_lines(
    residual: Residual, hits: HitPixels, labels: Array, removed: Array, wide: Array
) -> Array:
    """
    Tell which large and ``wide`` events are mostly as bright as a ridge that they lie along.

    ``labels`` is the event of each flagged pixel, and ``removed`` its charge in sky sigmas.
    """
    size = np.bincount(labels)
    tried = np.flatnonzero(((size >= _LARGE) & wide)[labels])[::_EVERY]
    dy, dx = _rays(np.append(_ALONG, _NEARBY))
    upright, aside = np.arange(len(dy)) < len(_SLOPES), np.array([-_FLANK, _FLANK])[:, None, None]

    def runs_on(some: slice) -> Array:
        y, x = hits.y[tried[some]], hits.x[tried[some]]
        charge = residual.scale * removed[tried[some], None]
        light = residual.frame.sample(y[:, None, None] + dy, x[:, None, None] + dx)
        far, near = (quantile(part, 0.5) for part in np.split(light, [len(_ALONG)], -1))
        own = residual.frame.sample(y, x)[:, None]
        pixel, way = np.nonzero((abs(own - far) < _MATCH * charge) & (own - near < _GAP * charge))
        flanks = residual.frame.sample(
            y[pixel, None] + dy[way] + aside * ~upright[way, None],
            x[pixel, None] + dx[way] + aside * upright[way, None],
        )
        height = np.fmax(*quantile(light[pixel, way] - flanks, 0.5))
        return np.bincount(pixel, height > _HEIGHT * charge[pixel, 0], len(y)) > 0

    on_ridge = np.concatenate(in_pieces(runs_on, len(tried), CACHE_PIXELS // dy.size))
    return np.bincount(labels[tried], removed[tried] * (on_ridge - 0.5), len(size)) > 0


def _pieces_of_columns(residual: Residual, hits: HitPixels, labels: Array, removed: Array) -> Array:
    """Tell which events are mostly the charge of a column, or a row, that is raised far beyond."""
    parts = in_pieces(
        lambda some: _on_columns(residual, hits[some], removed[some]), len(hits), CACHE_PIXELS
    )
    return np.bincount(labels, removed * np.concatenate(parts)) > np.bincount(labels, removed) / 2


def _on_columns(residual: Residual, hits: HitPixels, removed: Array) -> Array:
    """Tell which pixels have lost mostly the charge of such a column or row."""
    explained = np.zeros(len(hits), bool)
    for step in (1, 0), (-1, 0), (0, 1), (0, -1):
        nearest = _heights(residual, hits, step, _DISTANCES[:1])[:, 0]
        rows = np.flatnonzero(nearest > _EXPLAINED_SHARE * removed)
        heights = _heights(residual, hits[rows], step, _DISTANCES)
        usual, known = quantile(heights, 0.5)[:, None], np.isfinite(heights).sum(1)
        steady = (
            np.sum(abs(heights - usual) < _STEADY * usual + _SCATTER, 1) > _STEADY_SHARE * known
        )
        beyond = _heights(residual, hits[rows], step, np.zeros(1, int)) - usual
        high = (
            np.minimum(usual, removed[rows, None] - beyond)[:, 0] > _EXPLAINED_SHARE * removed[rows]
        )
        explained[rows] |= steady & high & (known >= _FEWEST_PLACES)
    return explained


def _heights(residual: Residual, hits: HitPixels, step: tuple[int, int], distances: Array) -> Array:
    """Return how far each pixel's row or column stands over its sides, at some steps from it."""
    (dy, dx), aside = step, np.array([0, -_ASIDE, _ASIDE])[:, None, None]
    y, x = hits.y[:, None] + dy * distances, hits.x[:, None] + dx * distances
    middle, *sides = residual.frame.sample(y + dx * aside, x + dy * aside)
    return (middle - np.fmax(*sides)) / residual.scale
