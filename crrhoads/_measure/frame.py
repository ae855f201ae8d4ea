"""A frame's pixels, maps and camera, already checked and stripped of astropy units."""

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array


@dataclass(frozen=True)
class Camera:
    """What is known of the detector. Read noise and saturation are in electrons."""

    # Electrons per unit of the data. A header's value is believed only if the noise agrees.
    gain: float | None = None
    header_gain: float | None = None
    readnoise: float | None = None
    satlevel: float | None = None
    # Saturation in the units of the data, as headers give it.
    saturation_in_data: float | None = None
    subtracted_sky: float = 0.0
    # Whether the pixels are a colour mosaic, or one colour of it.
    mosaic: bool = False
    # Whether a periodic pattern was found in the pixels, and is in the frame's background.
    patterned: bool = False
    # The FWHM in pixels of a well-known camera's stars, for a frame that shows none.
    fwhm: float | None = None


@dataclass(frozen=True)
class Frame:
    """The pixels, and any maps of the same shape that came with them."""

    data: Array
    mask: Array | None = None
    background: Array | None = None
    variance: Array | None = None
    # The pixels that are never flagged, though they count as light.
    protected: Array | None = None
    # The known defects, which are to be filled. They are in the mask too.
    defects: Array | None = None
    # The variance that extracted spectra came with, in any unit. It only raises the measured one.
    stated_variance: Array | None = None

    def with_defects(self, defects: Array) -> "Frame":
        """Return the frame with some pixels to be filled, and hidden from every measurement."""
        return replace(
            self, mask=defects if self.mask is None else self.mask | defects, defects=defects
        )

    def _maps(self) -> dict[str, Array]:
        return {name: image for name, image in vars(self).items() if image is not None}

    def part(self, window: tuple[slice, slice]) -> "Frame":
        """Return a view of some rows and columns."""
        return replace(self, **{name: image[window] for name, image in self._maps().items()})

    def copy(self) -> "Frame":
        """Return a frame that shares no memory with this one."""
        return replace(self, **{name: image.copy() for name, image in self._maps().items()})

    def grid(self, y: Array, x: Array) -> Array:
        """Return `sample` on the grid of rows ``y`` and columns ``x``."""
        return self.sample(y[:, None], x)

    def sample(self, y: Array, x: Array, image: Array | None = None) -> Array:
        """
        Return the data less any given background, or else ``image``, at some pixels.

        Those that are masked, not finite or outside the frame come out as NaN.
        """
        height, width = self.data.shape
        at = y.clip(0, height - 1), x.clip(0, width - 1)
        flat = at[0] * width + at[1]

        def read(pixels: Array) -> Array:
            # A flat index is three times as quick, but would copy an array that is not contiguous.
            return pixels.take(flat) if pixels.flags.c_contiguous else pixels[at]

        values = read(self.data if image is None else image).astype(float)
        if image is None and self.background is not None:
            values -= read(self.background)
        bad = ~np.isfinite(values)
        for outside in (at[0] != y, at[1] != x):
            bad = bad | outside if outside.any() else bad
        values[bad if self.mask is None else bad | read(self.mask)] = np.nan
        return values
