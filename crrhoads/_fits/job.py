"""Cleaning one file. This is what runs on a worker, which is sent paths and settings only."""

from collections.abc import Iterator
from pathlib import Path

from .._api import record
from .._api.detection import as_detection
from .._detect.cautions import cautions
from .._detect.options import Options
from .._detect.outcome import Outcome
from .._detect.repair import replacements
from .._detect.run import run
from .._plots import pictures
from . import disk, resume, writing
from .drafts import atomically
from .hdu import Hdu
from .layout import Image, find_images
from .plan import Task
from .reading import Exposure, exposures
from .settings import Settings
from .summary import Row, printable
from .writing import Repair


def clean_file(task: Task, settings: Settings) -> list[Row]:
    """Clean a file unless that is already done. Any failure is returned as a row."""
    try:
        contents = disk.read(task.source, settings.max_bytes)
        stamp = resume.stamp(contents, settings)
        if task.target.exists() and not settings.overwrite:
            masks = resume.finished_masks(contents, task.target, stamp, settings.max_bytes)
            if not settings.plot or all(_is_pictured(task.target, mask) for mask in masks):
                return [Row.from_mask(task.name, mask, "already done") for mask in masks]
        images, notes = find_images(contents.hdus, settings.extensions)
        masks = [
            writing.repair_image(image, _search(contents, image, task.target, settings))
            for image in images
        ]
        writing.add_warnings(masks[0], [*contents.doubts(), *notes])
        writing.save(contents, images[0], masks, stamp, task.target)
        return [Row.from_mask(task.name, mask, "cleaned") for mask in masks]
    except Exception as error:  # One bad file must not end the night's batch.
        return [Row.failure(task.name, error)]


def _search(
    contents: disk.FitsFile, image: Image, target: Path, settings: Settings
) -> Iterator[tuple[Exposure, Repair]]:
    """Run the method on each frame of an image in turn."""
    for exposure in exposures(contents, image, settings):
        request = exposure.request
        outcome = run(request.frame, request.camera, request.options)
        if settings.plot:
            _save_picture(exposure, outcome, target)
        yield exposure, as_repair(outcome, request.options)


def as_repair(outcome: Outcome, options: Options) -> Repair:
    """Return all that a file needs to know of an outcome."""
    cards = record.cards(outcome, options)
    cards.setdefault("CRKIND", (options.kind or "image", "Kind of frame it was cleaned as"))
    fills = None if options.cleantype == "none" else replacements(outcome, options.cleantype)
    return Repair(outcome.y, outcome.x, fills, cards, tuple(cautions(outcome, options)))


def _picture_path(target: Path, number: int, index: int, frames: int) -> Path:
    frame = f".{index}" if frames > 1 else ""
    return target.with_name(f"{target.name}.{number}{frame}.png")


def _is_pictured(target: Path, mask: Hdu) -> bool:
    number, frames = mask["CRSCIHDU"], mask["CRFRAMES"]
    return all(_picture_path(target, number, index, frames).exists() for index in range(frames))


def _save_picture(exposure: Exposure, outcome: Outcome, target: Path) -> None:
    number, frames = exposure.image.number, exposure.image.science.shape[0]
    title = f"{printable(target.name)} [{number}]" + f" frame {exposure.index}" * (frames > 1)
    with atomically(_picture_path(target, number, exposure.index, frames)) as file:
        pictures.save(as_detection(exposure.request, outcome), file, f"{title}: ", exposure.origin)
