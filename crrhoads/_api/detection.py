"""`detect`: the hits of a frame, with the evidence for them."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from astropy.nddata import CCDData
from astropy.table import Table

from .._arrays import Array
from .._method.run import METHODS, Outcome
from .._plots import pictures
from . import record
from .request import Request, parse_request


def _locked(array: Array) -> Array:
    array.flags.writeable = False
    return array


@dataclass(frozen=True, eq=False)
class Detection:
    """
    The result of `detect`. Its maps are read-only, and are made when first used.

    In a notebook it shows itself as a summary and a picture.
    """

    #: The minor-axis FWHM that was used, in pixels.
    fwhm: float
    #: Where `fwhm` came from: ``"measured"``, ``"given"``, or ``"fallback"`` if there are no stars.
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
    _outcome: Outcome = field(repr=False)

    @cached_property
    def crmask(self) -> np.ndarray:
        """True at the hits, and nowhere else."""
        return _locked(self._outcome.mask())

    @cached_property
    def background(self) -> np.ndarray:
        """The sky level at each pixel."""
        return _locked(np.array(self._outcome.survey.sky.rows(slice(None), np.dtype(float))))

    @cached_property
    def noise(self) -> np.ndarray:
        """The standard deviation of the sky at each pixel."""
        survey = self._outcome.survey
        noise = survey.sky.noise.rows(slice(None)) * (not survey.sky.blank)
        return _locked(noise * np.sqrt(survey.variance.frame) if survey.variance else noise)

    @cached_property
    def significance(self) -> np.ndarray:
        """
        How far each pixel stands out, in standard deviations; positive at hits.

        At a hit it is the figure that got the pixel flagged. Elsewhere it is the paper's
        filter on the repaired frame: a unit Gaussian on sky, and negative on sources.
        Pixels that were not searched hold zero.
        """
        outcome, frame = self._outcome, self._request.frame
        assert outcome.residual is not None
        residual = outcome.residual.frame
        options = self._request.options
        filtered = METHODS[options.method].filtered(residual, outcome.kernel, options.workers)
        filtered /= outcome.kernel.noise
        if outcome.survey.variance:
            filtered /= np.sqrt(outcome.survey.variance.frame)
        filtered[np.isnan(residual) | ~np.isfinite(frame.data)] = 0
        if frame.mask is not None:
            filtered[frame.mask] = 0
        filtered[outcome.y, outcome.x] = outcome.significance
        return _locked(filtered)

    @cached_property
    def events(self) -> Table:
        """
        A table with a row for each hit, that is, each group of touching flagged pixels.

        ``x`` and ``y`` are its centroid, counted from 0; ``pixels`` is its area; ``charge``
        is what the repair removes; ``significance`` is that of its clearest pixel; and
        ``light`` is the most light beneath it, in units of the sky noise.
        """
        outcome, labels = self._outcome, record.label_hits(self._outcome)
        y, x, sky = outcome.y, outcome.x, outcome.survey.sky
        charge = outcome.values - outcome.fill
        weight = np.maximum(charge, 1e-6 * outcome.error)
        total = np.bincount(labels, weight)

        def greatest(values: Array) -> Array:
            result = np.full(len(total), -np.inf)
            np.maximum.at(result, labels, values)
            return result

        table = Table(
            {
                "x": np.bincount(labels, weight * x) / total,
                "y": np.bincount(labels, weight * y) / total,
                "pixels": np.bincount(labels),
                "charge": np.bincount(labels, charge).astype(float),
                "significance": greatest(outcome.significance),
                "light": greatest((outcome.fill - sky.at(y, x)) / sky.noise.at(y, x)),
            },
            units={"charge": self._request.unit},
        )
        for name in ("x", "y", "significance", "light"):
            table[name].format = ".1f"
        table["charge"].format = ".4g"
        return table

    def _repr_html_(self) -> str:
        return pictures.as_html(self)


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
    outcome = request.run(keep_residual=True)
    return as_detection(request, outcome)


def as_detection(request: Request, outcome: Outcome) -> Detection:
    """Wrap an outcome that has kept its residual."""
    return Detection(
        fwhm=outcome.survey.psf.fwhm,
        fwhm_source=record.fwhm_source(outcome, request.options),
        alpha=outcome.kernel.alpha,
        sigclip=outcome.sigclip,
        iterations=outcome.iterations,
        expected_false_alarms=outcome.expected_false_alarms,
        _request=request,
        _outcome=outcome,
    )
