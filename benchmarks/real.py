"""
Real hits in real frames, beside L.A.Cosmic. Run ``python -m benchmarks.real FOLDER``.

The folder holds a FITS cube for each set of repeated exposures, aligned to the nearest pixel. Its
header has GAIN, RDNOISE, BIAS and KIND; SHIFTS, each plane's "dy dx" on the detector, with "|"
between them; and SURE, which is false if the stars change too much for hits to be labelled.
"""

import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ccdproc
import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.stats import mad_std
from scipy import ndimage

import crrhoads

from .tables import save

# A hit stands this many sigma over this many times the light that the others show near it. The
# factor allows for changes of seeing, pointing and transparency.
HIT_SIGMA, HEADROOM = 10, 3
# A pixel is hot if it is this many sigma over its neighbours in another exposure too.
HOT_SIGMA = 4
# A source is this many sigma high. It is harmed if it loses that much, and this share of its light.
SOURCE_SIGMA, HARM_SHARE = 10, 0.02
# A set counts towards the mean share from this many hits.
ENOUGH_HITS = 10
Row = dict[str, Any]


@dataclass(frozen=True)
class Labels:
    """What the other exposures say of one. All are images, or index images."""

    # The number of each pixel's hit, or 0, and the level above which a pixel is surely hit.
    hits: np.ndarray
    ceiling: np.ndarray
    # The places of the sources, the light that the others confirm, and the loss that is harm.
    sources: tuple[np.ndarray, ...]
    confirmed: np.ndarray
    allowance: np.ndarray

    def score(self, cleaned: np.ndarray) -> Counter:
        """Count the hits and the sources, and those that were left in and that were harmed."""
        lost = _box_sums(np.fmax(self.confirmed - cleaned, 0))[self.sources]
        return Counter(
            hits=int(self.hits.max()),
            left=len(np.setdiff1d(self.hits[cleaned > self.ceiling], 0)),
            sources=len(lost),
            harmed=int(np.sum(lost > self.allowance)),
        )


def _box_sums(image: np.ndarray) -> np.ndarray:
    return 25 * ndimage.uniform_filter(image.astype(float), 5)


def _extended(image: np.ndarray, kind: str) -> np.ndarray:
    """Return an image without what is too small to be light, such as a cluster of hot pixels."""
    image = ndimage.median_filter(image, 3)
    if kind == "spectrum":
        along = np.maximum(*(ndimage.median_filter(image, size) for size in ((1, 15), (15, 1))))
        image = np.minimum(image, along)
    return image * (kind != "dark")


def label(cube: np.ndarray, gain: float, shifts: np.ndarray, kind: str) -> Iterator[Labels]:
    """Label each exposure of a cube from the others. No cleaner has any part in it."""
    missing = ndimage.maximum_filter(~np.isfinite(cube).all(0), 5)
    cube = np.nan_to_num(cube, nan=np.nanmedian(cube))
    skies = np.percentile(cube, 25, axis=(1, 2), keepdims=True)
    light, smooth = cube - skies, ndimage.median_filter(cube - skies, (1, 3, 3))
    dark = smooth.min(0) <= np.median(smooth.min(0))
    sky_noise = mad_std((light[0] - light[1])[dark]) / np.sqrt(2)
    steady = _extended(np.sort(light, 0)[(len(cube) - 1) // 2], kind)
    noise = np.sqrt(sky_noise**2 + steady.clip(0) / gain)
    spikes = light - smooth > HOT_SIGMA * noise
    height = steady - ndimage.minimum_filter(steady, 11)
    peaks = (steady == ndimage.maximum_filter(steady, 7)) & (height > SOURCE_SIGMA * noise)
    # A median filter leaves plateaus, and each is one source.
    plateaus = ndimage.label(peaks, np.ones((3, 3)))[0]
    peaks.flat[:] = False
    peaks.flat[np.unique(plateaus, return_index=True)[1][1:]] = True
    for number, own in enumerate(light):
        rest = [other for other in range(len(cube)) if other != number]
        usual = np.sort(light[rest], 0)[(len(rest) - 1) // 2]
        on_the_detector = [
            ndimage.shift(spikes[other], shifts[other] - shifts[number], order=0, cval=True)
            for other in rest
        ]
        hot = np.any(on_the_detector, 0) & (spikes[number] | (own > usual + HOT_SIGMA * noise))
        ceiling = HEADROOM * ndimage.maximum_filter(usual, 5).clip(0) + HIT_SIGMA * noise
        struck = (own > ceiling) & ~hot & ~missing
        hits = ndimage.label(struck, np.ones((3, 3)))[0]
        sources = np.nonzero(peaks & ~missing & ~ndimage.maximum_filter(own > ceiling, 9))
        confirmed = _extended(np.minimum(own, usual), kind)
        flux = _box_sums(confirmed - steady + height)[sources]
        allowance = np.maximum(SOURCE_SIGMA * noise[sources], HARM_SHARE * flux)
        confirmed = np.minimum(confirmed, own) + skies[number]
        yield Labels(hits, ceiling + skies[number], sources, confirmed, allowance)


def _with_headers(cube: np.ndarray, header: fits.Header) -> list[CCDData]:
    """Give each frame its gain and read noise, and say if it is a dark."""
    meta = {key: header[key] for key in ("GAIN", "RDNOISE")}
    meta |= {"IMAGETYP": "dark"} if header["KIND"] == "dark" else {}
    return [CCDData(frame, unit="adu", meta=meta) for frame in cube]


def with_header(cube: np.ndarray, header: fits.Header) -> list[np.ndarray]:
    """Clean each frame alone, with its header."""
    return [crrhoads.cosmicray_rhoads(frame).data for frame in _with_headers(cube, header)]


def bare(cube: np.ndarray, header: fits.Header) -> list[np.ndarray]:
    """Clean each frame from its pixels alone."""
    return [crrhoads.cosmicray_rhoads(frame)[0] for frame in cube]


def jointly(cube: np.ndarray, header: fits.Header) -> list[np.ndarray]:
    """Clean the frames together, with their headers."""
    return [frame.data for frame in crrhoads.cosmicray_joint(_with_headers(cube, header))]


def lacosmic(cube: np.ndarray, header: fits.Header) -> list[np.ndarray]:
    """Clean each frame by L.A.Cosmic, which is told the gain and the read noise."""
    camera = {"gain": header["GAIN"], "readnoise": header["RDNOISE"], "satlevel": np.inf}
    return [
        ccdproc.cosmicray_lacosmic(frame, gain_apply=False, **camera)[0]
        for frame in np.nan_to_num(cube)
    ]


CLEANERS = with_header, bare, lacosmic


def count(path: Path, cleaners: tuple[Callable, ...] = CLEANERS) -> list[Counter]:
    """Return the totals of one set for each cleaner."""
    cube, header = fits.getdata(path, header=True)
    cube, totals = cube.astype("f4") - header["BIAS"], [Counter() for _ in cleaners]
    shifts = np.array([pair.split() for pair in header["SHIFTS"].split("|")], int)
    labelled = list(label(cube, header["GAIN"], shifts, header["KIND"]))
    for total, clean in zip(totals, cleaners, strict=True):
        with warnings.catch_warnings(action="ignore"):
            for labels, cleaned in zip(labelled, clean(cube, header), strict=True):
                total.update(labels.score(cleaned))
        if not header["SURE"]:
            total["hits"] = total["left"] = 0
    return totals


def table(folder: Path) -> Iterator[Row]:
    """Yield a row for each set, and then one for them all."""
    shares, sums = [], [Counter() for _ in CLEANERS]

    def row(name: str, totals: list[Counter], gone: list[float]) -> Row:
        return {
            "Set": name,
            "Hits": totals[0]["hits"],
            "Gone": " / ".join(f"{share:.1%}" for share in gone),
            "Sources": totals[0]["sources"],
            "Harmed": " / ".join(str(total["harmed"]) for total in totals),
        }

    for path in sorted(folder.glob("*.fits*")):
        totals = count(path)
        gone = [1 - total["left"] / total["hits"] for total in totals if total["hits"]]
        shares += [gone] * (totals[0]["hits"] >= ENOUGH_HITS)
        sums = [one + other for one, other in zip(sums, totals, strict=True)]
        yield row(path.name.split(".")[0], totals, gone)
    yield row("All", sums, np.mean(shares, 0).tolist())


if __name__ == "__main__":
    save("real", table(Path(sys.argv[1])))
