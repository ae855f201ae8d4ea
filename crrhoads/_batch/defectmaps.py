"""``crrhoads defects``: a map of each detector's defects, from a night's files."""

import io
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.io import fits

from .._api.header import frame_type
from .._api.reporting import VERSION, warn
from .._api.stacks import map_defects
from .._arrays import Array
from .._detect.defects import COLD, COLUMN, HOT
from .._fits.cleaning import OpenFile, Task
from .._fits.conventions import name_of, version_of
from .._fits.disk import atomically, printable
from .._fits.settings import MADE_FOR, MAX_GIGABYTES, Settings, parse_settings
from .._measure.frame import Camera, Frame
from .inputs import list_inputs
from .summary import reason

# The card by which a map of defects is known, and the cards that explain its bits.
_MARK = "CRDEFECT"
_BITS = {
    "CRBITHOT": (HOT, "hot pixels"),
    "CRBITCLD": (COLD, "cold pixels"),
    "CRBITCOL": (COLUMN, "pixels of bad columns or rows"),
}


class _Detector(NamedTuple):
    """What ``--mask`` knows an image by: its place in the file, its name and its version."""

    number: int
    name: str
    version: int | str
    shape: tuple[int, ...]


def save_defects(
    inputs: Sequence[str],
    output: Path,
    *,
    overwrite: bool = False,
    recursive: bool = False,
    ext: Sequence[str] | None = None,
    max_gigabytes: float = MAX_GIGABYTES,
) -> list[str]:
    """Write a map for each science image of some files, and return a line about each."""
    settings, output = parse_settings(ext=ext, max_gigabytes=max_gigabytes), output.expanduser()
    _check_output(output, overwrite)
    found = list_inputs(inputs, output, recursive, [])
    # A file that was counted twice would make its hits look like defects.
    paths = {os.path.realpath(path): path for path, _ in found}.values()
    tasks = [Task(path, output, printable(str(path))) for path in paths]
    maps, report = {}, []
    for detector, by_type in sorted(_by_detector(tasks, settings).items()):
        # A hot pixel does not show in a bias, nor a cold one in a dark, so each type is mapped.
        each = [map_defects(_frames(some, detector.number, settings)) for some in by_type.values()]
        if not (usable := [defects for defects in each if defects is not None]):
            raise ValueError(
                f"HDU {detector.number} needs two or more exposures of one type, such as darks, "
                "to tell its defects from hits."
            )
        maps[detector] = defects = np.bitwise_or.reduce(usable)
        counts = (f"{np.count_nonzero(defects & bit)} {what}" for bit, what in _BITS.values())
        report.append(f"HDU {detector.number}: {', '.join(counts)}.")
    # astropy cannot write to a file that was opened exclusively, as a draft is.
    _as_hdus(maps, chosen=bool(ext)).writeto(stream := io.BytesIO(), checksum=True)
    with atomically(output) as file:
        file.write(stream.getbuffer())
    return report


def _check_output(output: Path, overwrite: bool) -> None:
    """Refuse to replace any file but an earlier map, and that only with ``overwrite``."""
    if not output.exists():
        return
    try:
        is_map = _MARK in fits.getheader(output)
    except OSError:
        is_map = False
    if not is_map:
        raise ValueError(f"{output} exists and is not a map of defects; choose another --output.")
    if not overwrite:
        raise ValueError(f"{output} exists; use --overwrite to replace it.")


def _by_detector(
    tasks: list[Task], settings: Settings
) -> dict[_Detector, dict[str | None, list[Task]]]:
    """Return the files that hold each detector, by their type of frame."""
    night: dict[_Detector, dict[str | None, list[Task]]] = defaultdict(lambda: defaultdict(list))
    first: dict[int, tuple[_Detector, str]] = {}
    for task in tasks:
        try:
            images = OpenFile.open(task, settings).images
        except (ValueError, OSError) as error:
            warn(f"{task.name} was left out: {reason(error)}")
            continue
        for image in images:
            hdu, shape = image.hdu, image.shape
            detector = _Detector(image.number, name_of(hdu), version_of(hdu), shape)
            known, other = first.setdefault(image.number, (detector, task.name))
            if shape != known.shape:
                raise ValueError(
                    f"HDU {image.number} has the shape {shape} in {task.name} and {known.shape} "
                    f"in {other}; give the files of one detector and binning."
                )
            night[known][frame_type(image.header)].append(task)
    if not night:
        raise ValueError("None of the files has an image that can be read.")
    return night


def _frames(
    tasks: list[Task], number: int, settings: Settings
) -> Iterator[tuple[str, Frame, Camera]]:
    """Yield the frames of one HDU, a file at a time, with NaN outside the exposed region."""
    for task in tasks:
        file = OpenFile.open(task, settings)
        image = file.image(number)
        for index in range(image.frames):
            exposure = file.exposure(image, index)
            own, data = exposure.request.frame, np.full(image.shape, np.nan, "f4")
            data[image.exposed] = np.where(
                False if own.mask is None else own.mask, np.nan, own.data
            )
            yield f"HDU {number} of {task.name}", Frame(data), exposure.request.camera


def _as_hdus(maps: dict[_Detector, Array], *, chosen: bool) -> fits.HDUList:
    """
    Put each map in the place of its image, or a lone one in the primary HDU.

    If that one's image was ``chosen`` from a file's extensions, the header says which it was.
    """
    places = {detector: detector.number if len(maps) > 1 else 0 for detector in maps}
    hdus = fits.HDUList(
        [fits.PrimaryHDU(), *(fits.ImageHDU() for _ in range(max(places.values())))]
    )
    hdus[0].header[_MARK] = VERSION, "Defects mapped by this crrhoads version"
    for detector, place in places.items():
        hdus[place].data = maps[detector]
        hdus[place].header.update(_BITS)
        if detector.name and place:
            hdus[place].header.update(EXTNAME=detector.name, EXTVER=detector.version)
        if chosen and place != detector.number:
            hdus[0].header[MADE_FOR] = detector.number, "HDU that this map is for, counted from 0"
    return hdus
