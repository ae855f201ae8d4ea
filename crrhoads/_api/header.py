"""All that a header says of its frame, checked against the pixels, for a file or a CCDData."""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy import units as u

from .._detect.options import Options
from .._detect.run import prepare_planes
from .._measure.frame import Camera, Frame
from .camera import Conversion, parse_camera
from .frametype import implied_kind
from .keywords import Keywords
from .optics import with_optics

# The median of this many rows by this many columns is a frame's level.
_SAMPLE_SIDE = 64
# Saturation levels are quoted with a margin, but a pixel never holds this many times as much.
_MOST_OVER_FULL = 2
# A dark's spots of diffused charge may pass for stars under this FWHM, and now and then one of its
# larger hits does up to the second. [pixels]
_SPOT_FWHM, _LONE_HIT_FWHM = 1.6, 3.0
# A bias that was exposed no longer than this is believed, however like a spectrum its columns. [s]
_NO_TIME = 1e-3


@dataclass(frozen=True)
class FrameSettings:
    """The arguments for one frame, completed from its header."""

    camera: Camera
    conversion: Conversion | None
    options: Options
    # A message for each card that the pixels contradict.
    doubts: tuple[str, ...]


def interpret(
    header: Mapping[str, Any],
    frame: Frame,
    unit: u.UnitBase | None,
    options: Options,
    wcs: Any = None,
    **levels: Any,
) -> FrameSettings:
    """
    Return the camera and the kind of a frame, wherever the arguments leave them open.

    The ``levels`` are the arguments of `parse_camera`. A CCDData keeps the names of its axes in
    its ``wcs``, and not in its header.
    """
    camera, conversion = parse_camera(unit, header, data=frame.data, **levels)
    camera, doubts = with_optics(camera, header), []
    full = camera.full_well if levels.get("satlevel") is None else None
    if full and (level := _typical_level(frame)) >= full:
        wrong = level > _MOST_OVER_FULL * full
        camera = replace(camera, full_well=None) if wrong else camera
        doubts.append(
            f"Most of the frame is over the header's saturation level ({full:.6g}), so "
            + ("that level was not believed." if wrong else "it was not searched there.")
            + " If the level is wrong, give satlevel."
        )
    names = getattr(getattr(wcs, "wcs", None), "ctype", ())
    axes = {f"CTYPE{number}": name for number, name in enumerate(names, 1)}
    kind = options.kind or implied_kind(ChainMap(header, axes) if axes else header)  # type: ignore[arg-type]
    seconds = Keywords(header).number("EXPTIME")
    in_doubt = kind == "dark" and not options.kind and (seconds is None or seconds > _NO_TIME)
    if in_doubt and _shows_light(frame, camera, options.workers):
        kind = None
        doubts.append(
            "The header says that this is a dark or a bias, but the frame shows stars or a "
            "spectrum, which were kept. If it holds no light, set kind to dark."
        )
    return FrameSettings(camera, conversion, replace(options, kind=kind), tuple(doubts))


def _typical_level(frame: Frame) -> float:
    """Return the median of the usable pixels, or 0 if there are none."""
    y, x = (np.arange(0, length, length // _SAMPLE_SIDE + 1) for length in frame.data.shape)
    values = frame.sample(y[:, None], x, frame.data)
    values = values[np.isfinite(values)]
    return float(np.median(values)) if len(values) else 0.0


def _shows_light(frame: Frame, camera: Camera, workers: int) -> bool:
    """Tell whether a frame, measured as if nothing were known of it, has stars or a spectrum."""
    for search in prepare_planes(frame, camera, Options(workers=workers)):
        model = search.model
        widths = model.stars.minor if model.stars else np.zeros(0)
        has_stars = np.sum(widths > _SPOT_FWHM) > 1 or np.any(widths > _LONE_HIT_FWHM)
        if search.possible and (has_stars or model.kind == "spectrum"):
            return True
    return False
