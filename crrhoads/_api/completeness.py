"""`completeness`: what share of hits is found in the user's own frame."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import units as u
from astropy.nddata import CCDData
from astropy.table import Table
from numpy.typing import ArrayLike

from .. import _checks as checks
from .. import _plots as plots
from .._arrays import Array
from .._detect.pipeline import search_planes
from .._detect.results import FrameResult, planes
from .._simulate import scenery
from .arguments import Request, parse_request
from .output import as_float

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The sigma of an added track's charge cloud, which is that of a thin CCD. [pixels]
_DIFFUSION = 0.25
# Hits go on a grid, each moved by up to _JITTER so as to share no rows or columns. Its spacing is
# three FWHM and _GAP, so that no hit is in the filter of another. [pixels]
_JITTER, _GAP = 2, 8


@dataclass(frozen=True, eq=False)
class Completeness:
    """
    The result of `completeness`.

    Examples
    --------
    >>> import crrhoads
    >>> result = crrhoads.completeness(crrhoads.simulate((200, 200)).ccd, [20, 500], count=20)
    >>> 20 < result.half_charge < 500
    True
    >>> figure = result.plot()
    """

    #: For each ``charge``: the hits ``injected``, those ``found``, their ``share``, its ``error``.
    table: Table
    #: The charge at which half are found, or NaN if the charges tried do not span it.
    half_charge: float

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Draw the share found against charge, on ``figure`` or a new one, and return it."""
        figure = plots.figure_or_new(figure, (6, 4))
        axes, table = figure.subplots(), self.table
        axes.errorbar(table["charge"], table["share"], table["error"], marker="o", capsize=2)
        if np.isfinite(self.half_charge):
            axes.axvline(
                self.half_charge, color="k", ls=":", label=f"Half at {self.half_charge:.3g}"
            )
            axes.legend(loc="lower right")
        unit = f" ({table['charge'].unit})" if table["charge"].unit else " (units of the data)"
        axes.set(xscale="log", ylim=(-0.03, 1.03), xlabel=f"Charge{unit}", ylabel="Share found")
        return figure


def completeness(
    ccd: CCDData | np.ndarray,
    charges: ArrayLike | None = None,
    *,
    length: float = 0.0,
    count: int = 200,
    seed: int = 0,
    **options: Any,
) -> Completeness:
    """
    Add hits to a frame, and measure the share that is found again.

    Stars and galaxies hide faint hits, so the share depends on the frame. The paper
    advises measuring it this way.

    Parameters
    ----------
    ccd : `~astropy.nddata.CCDData` or `numpy.ndarray`
        The frame, which is not modified.
    charges : array-like, optional
        The total charges to try, in the units of the data. By default, 13 that span the threshold.
    length : float
        With 0 a hit is one pixel. Otherwise it is a straight track this many pixels long,
        which counts as found if its brightest pixel is flagged.
    count : int
        How many hits to add at each charge.
    seed : int
        Sets where they fall.
    **options
        Those of `detect`.

    Returns
    -------
    Completeness

    Examples
    --------
    >>> import crrhoads
    >>> result = crrhoads.completeness(crrhoads.simulate().ccd, [20, 500])
    >>> result.table["share"].round(1).tolist()
    [0.0, 1.0]
    """
    request = parse_request(ccd, **options)
    length = checks.number("length", length, or_zero=True, most=100)
    count = checks.count("count", count)
    original = request.run()
    if charges is None:
        threshold = original.sigclip * original.model.exposure.residual.scale * (1 + length)
        charges = threshold * 2 ** np.linspace(-1, 2, 13)
    values = charges.ravel() if isinstance(charges, u.Quantity) else np.ravel(charges)
    levels = np.sort([checks.number("charges", c, unit=request.unit or u.one) for c in values])
    if not len(levels):
        raise ValueError("charges is empty; give at least one, or leave it unset.")

    rng = np.random.default_rng(seed)
    # Mixing the charges lets each pass over the frame hold as many hits as fit.
    order = rng.permutation(np.repeat(np.arange(len(levels)), count))
    recovered: list[bool] = []
    while len(recovered) < len(order):
        recovered += _trial(request, original, levels[order[len(recovered) :]], length, rng)
    found = np.bincount(order, recovered).astype(int)
    # Half a hit is added to each side, so that the error is not 0 when none or all are found.
    share, smoothed = found / count, (found + 0.5) / (count + 1)
    table = Table(
        {
            "charge": levels,
            "injected": np.full(len(levels), count),
            "found": found,
            "share": share,
            "error": np.sqrt(smoothed * (1 - smoothed) / count),
        },
        units={"charge": request.unit},
    )
    table["charge"].format, table["share"].format, table["error"].format = ".4g", ".3f", ".3f"
    half = np.interp(0.5, np.maximum.accumulate(share), levels, left=np.nan, right=np.nan)
    return Completeness(table, float(half))


def _trial(
    request: Request, original: FrameResult, charges: Array, length: float, rng: np.random.Generator
) -> list[bool]:
    """Add as many of ``charges`` as fit well apart, search again, and tell which are found."""
    frame = request.frame
    data, taken = as_float(frame.data), original.mask() | ~np.isfinite(frame.data)
    if frame.mask is not None:
        taken |= frame.mask
    spacing = int(3 * original.fwhm + length) + _GAP
    grid = np.meshgrid(*(np.arange(rng.integers(min(spacing, n)), n, spacing) for n in data.shape))
    places = rng.permutation(np.reshape(grid, (2, -1)).T)
    places = (places + rng.integers(-_JITTER, _JITTER + 1, places.shape)).clip(
        0, np.array(data.shape) - 1
    )
    places = places[~taken[tuple(places.T)]][: len(charges)]
    if not original.iterations or taken.all():
        raise ValueError("ccd is blank, tiny or fully masked, so no hit can be found in it.")
    for (y, x), charge in zip(places, charges, strict=False):
        stamp = scenery.track(rng, length, _DIFFUSION, 0) if length else np.ones((1, 1))
        # Padding moves the brightest pixel to the middle, so that it lands on the place.
        peak = np.unravel_index(stamp.argmax(), stamp.shape)
        stamp = np.pad(stamp, [(n - 1 - at, at) for at, n in zip(peak, stamp.shape, strict=True)])
        scenery.add_stamp(data, charge * stamp, y, x)
    # The added hits must not change the model of the light, or the noise.
    trial = replace(frame, data=data)
    models = [
        replace(model, exposure=model.exposure.with_frame(trial.part(window)))
        for model, window in zip(original.models, planes(len(original.models)), strict=True)
    ]
    outcome = search_planes(trial, models)
    return outcome.mask()[tuple(places.T)].tolist()
