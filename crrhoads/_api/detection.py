"""`detect`: the hits of a frame, with the evidence for them."""

import base64
import html
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.nddata import CCDData
from astropy.table import Table

from .. import _plots as plots
from .._arrays import Array, greatest_of_each
from .._detect.maps import background_map, noise_map, significance_map
from .._detect.results import FrameResult
from .._plots import Picture
from .arguments import Request, parse_request
from .output import repaired
from .reporting import describe

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Detection:
    """
    The result of `detect`. Its maps are read-only, and are made when first used.

    In a notebook it shows itself as a summary and a picture.

    Examples
    --------
    >>> import crrhoads
    >>> found = crrhoads.detect(crrhoads.simulate((200, 300)).ccd)
    >>> found.crmask.shape, found.events.colnames
    ((200, 300), ['x', 'y', 'pixels', 'charge', 'significance', 'light'])
    """

    #: What the frame was cleaned as: ``"image"``, ``"spectrum"``, ``"dark"`` or ``"extracted"``.
    kind: str
    #: The minor-axis FWHM that was used, in pixels.
    fwhm: float
    #: Where `fwhm` came from: ``"measured"``, ``"given"``, or with no stars
    #: ``"camera"`` or ``"fallback"``.
    fwhm_source: str
    #: The weight of the filter's delta function.
    alpha: float
    #: The threshold that was used.
    sigclip: float
    #: The number of iterations made.
    iterations: int
    #: How many pixels noise alone would get flagged in this frame.
    expected_false_alarms: float
    _request: Request = field(repr=False)
    _outcome: FrameResult = field(repr=False)

    def _read_only(self, image: Array) -> Array:
        image = self._request.as_given(image)
        image.flags.writeable = False
        return image

    @cached_property
    def crmask(self) -> np.ndarray:
        """True at the hits, and nowhere else."""
        return self._read_only(self._outcome.mask())

    @cached_property
    def background(self) -> np.ndarray:
        """The sky level at each pixel."""
        return self._read_only(background_map(self._outcome))

    @cached_property
    def noise(self) -> np.ndarray:
        """The standard deviation of the sky at each pixel."""
        return self._read_only(noise_map(self._outcome))

    @cached_property
    def significance(self) -> np.ndarray:
        """
        How far each pixel stands out, in standard deviations; positive at hits.

        At a hit it is the figure that got the pixel flagged. Elsewhere it is the paper's
        filter on the repaired frame: a unit Gaussian on sky, and negative on sources.
        Pixels that were not searched hold zero.
        """
        return self._read_only(significance_map(self._outcome))

    @cached_property
    def events(self) -> Table:
        """
        A table with a row for each hit, that is, each group of touching flagged pixels.

        ``x`` and ``y`` are its centroid, counted from 0; ``pixels`` is its area; ``charge``
        is what the repair removes; ``significance`` is that of its clearest pixel; and
        ``light`` is the most light beneath it, in units of the sky noise.
        """
        outcome, labels = self._outcome, self._outcome.labels()
        y, x = outcome.y, outcome.x
        sky, noise = outcome.sky_at(y, x)
        charge = outcome.values - outcome.fill
        # The floor gives a centroid to an event whose repair removes no charge.
        weight = np.maximum(charge, 1e-6 * outcome.error)
        share = weight / np.bincount(labels, weight)[labels]
        significance, light = (
            values[greatest_of_each(labels, values)].astype(float)
            for values in (outcome.significance, (outcome.fill - sky) / noise)
        )
        table = Table(
            {
                "x": np.bincount(labels, share * x).astype(float),
                "y": np.bincount(labels, share * y).astype(float),
                "pixels": np.bincount(labels),
                "charge": np.bincount(labels, charge).astype(float),
                "significance": significance,
                "light": light,
            },
            units={"charge": self._request.unit},
        )
        for name in ("x", "y", "significance", "light"):
            table[name].format = ".1f"
        table["charge"].format = ".4g"
        return table

    @cached_property
    def doubtful(self) -> Table:
        """
        A table of the events that were left in, since they may be real light.

        ``x`` and ``y`` are the brightest pixel; ``charge`` is the event's light; and ``chance``,
        from 0.05 up, is the probability that it is a hit. The likeliest come first. Hits
        that stayed because of ``protect`` are here too, with a ``chance`` of 1.
        """
        found = self._outcome.doubtful
        found = found[np.argsort(-found.chance, kind="stable")]
        columns = {"x": found.x, "y": found.y, "charge": found.charge, "chance": found.chance}
        table = Table(columns, units={"charge": self._request.unit})
        table["charge"].format, table["chance"].format = ".4g", ".2f"
        return table

    def _repr_html_(self) -> str:
        """Return a summary, the picture and the brightest hits, for a notebook."""
        summary = describe(self._outcome, self._request.options)
        parts = [f"<p><b>Cosmic rays:</b> {html.escape(summary)}</p>"]
        if plots.has_matplotlib():
            image = base64.b64encode(plots.as_png(as_picture(self), dpi=72)).decode("ascii")
            source = f"data:image/png;base64,{image}"
            parts.append(f'<img alt="The frame, its hits and the result" src="{source}">')
        brightest = self.events[np.argsort(-self.events["charge"])[:5]]
        table = "\n".join(brightest.pformat(max_width=-1, html=True))
        return "\n".join([*parts, f"<p>The brightest:</p>{table}" if len(brightest) else ""])


def detect(ccd: CCDData | np.ndarray, **options: Any) -> Detection:
    """
    Find the cosmic-ray hits in one exposure, and return the evidence for them.

    Parameters
    ----------
    ccd : `~astropy.nddata.CCDData` or `numpy.ndarray`
        The frame, which is not modified.
    **options
        Those of `cosmicray_rhoads`, apart from the ones about its output: ``verbose``,
        ``gain_apply`` and ``add_keyword``.

    Returns
    -------
    Detection
        Values in it are in the units of ``ccd``, whatever the gain.

    Examples
    --------
    >>> import crrhoads
    >>> found = crrhoads.detect(crrhoads.simulate(fwhm=4, seed=1).ccd)
    >>> round(found.fwhm), found.fwhm_source
    (4, 'measured')
    """
    request = parse_request(ccd, **options)
    # The maps are made later, by when the caller may have changed the arrays.
    request = replace(request, frame=request.frame.copy())
    return as_detection(request, request.run())


def plot_detection(detection: Detection, figure: "Figure | None" = None) -> "Figure":
    """
    Draw what was found in a frame, to check by eye that it is right.

    At the top are the frame, the hits and the result. Below are the brightest hits and the
    hits on the brightest light, each before and after repair; the likeliest misses, from
    `Detection.doubtful`; and the histogram of `Detection.significance`, whose right side
    should follow the prediction for noise.

    Parameters
    ----------
    detection : Detection
        The result of `detect`.
    figure : `matplotlib.figure.Figure`, optional
        An empty figure to draw on. By default pyplot makes one.

    Returns
    -------
    `matplotlib.figure.Figure`

    Examples
    --------
    >>> import crrhoads
    >>> found = crrhoads.detect(crrhoads.simulate((200, 200)).ccd)
    >>> figure = crrhoads.plot_detection(found)
    >>> "hits" in figure.get_suptitle()
    True
    """
    if not isinstance(detection, Detection):
        raise TypeError("plot_detection takes the result of crrhoads.detect(ccd).")
    figure = plots.figure_or_new(figure, plots.SIZE)
    plots.draw(figure, as_picture(detection))
    return figure


def as_detection(request: Request, outcome: FrameResult) -> Detection:
    """Return the public form of what was found in a frame."""
    model = outcome.model
    return Detection(
        kind=model.sources.kind,
        fwhm=outcome.fwhm,
        fwhm_source=model.sources.psf.source,
        alpha=model.kernel(outcome.sigclip).alpha,
        sigclip=outcome.sigclip,
        iterations=outcome.iterations,
        expected_false_alarms=outcome.expected_false_alarms,
        _request=request,
        _outcome=outcome,
    )


def as_picture(found: Detection, title: str = "", origin: tuple[int, int] = (0, 0)) -> Picture:
    """Return what is drawn of a detection, whose frame starts at ``origin`` in a larger image."""
    request, outcome = found._request, found._outcome
    return Picture(
        title=title + describe(outcome, request.options),
        before=outcome.frame.data,
        after=repaired(request, outcome)[0],
        crmask=np.atleast_2d(found.crmask),
        significance=np.atleast_2d(found.significance),
        sigclip=found.sigclip,
        events=found.events,
        doubtful=found.doubtful,
        noise=outcome.model.exposure.residual.sky.typical_noise or 1.0,
        origin=origin,
    )
