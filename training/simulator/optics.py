"""Point-spread functions. Each is drawn on a grid `FINE` times finer than the pixels."""

from collections.abc import Callable

import numpy as np
from scipy import fft, ndimage, signal, special

from crrhoads._arrays import Array

from .chance import Dice

FINE = 3
# The radius of a PSF's image, in pixels.
REACH = 26
_Y, _X = np.mgrid[(slice(-REACH * FINE, REACH * FINE + 1),) * 2].astype("f4") / FINE
_R = np.hypot(_Y, _X)
_TAPER = np.exp(-((_R / (0.85 * REACH)) ** 10))

# A function of a factor on the width returns the PSF, so that the focus can change over a frame.
Optics = Callable[[float], Array]


def _blurred(image: Array, kernel: Array) -> Array:
    return signal.fftconvolve(image.astype("f4"), kernel.astype("f4"), "same").clip(0)


def _drawn(places: Array, weights: Array) -> Array:
    """Return the image of some points, given as x + iy in pixels from the middle."""
    edges = (np.arange(len(_Y) + 1) - len(_Y) / 2) / FINE
    return np.histogram2d(places.imag, places.real, [edges] * 2, weights=weights)[0]


def seeing(dice: Dice, fwhm: float | None = None) -> Optics:
    """Return the atmosphere's blur: a Moffat profile, a core on a halo, or a Gaussian."""
    fwhm = fwhm or (dice.scale(1.9, 7.5) if dice.chance(0.9) else dice.scale(7, 18))
    across, along = dice.turned(_Y, _X)
    r2 = 4 * (across**2 + (along / (1 + 1.2 * dice.uniform(0, 1) ** 4)) ** 2) / fwhm**2
    form, beta = dice.uniform(0, 1), dice.scale(1.8, 8)
    halo, spread = dice.scale(0.01, 0.2), dice.uniform(1.6, 3)

    def psf(factor: float) -> Array:
        squares = r2 / factor**2
        if form < 0.62:
            return (1 + squares * (2 ** (1 / beta) - 1)) ** -beta
        if form < 0.7:
            return 1 / np.cosh(np.minimum(1.317 * np.sqrt(squares), 60))
        return np.exp2(-squares) + halo * (form < 0.85) * np.exp2(-squares / spread**2)

    return psf


def undersampled(dice: Dice) -> Optics:
    """Return the stars of a wide-field camera, which are under two pixels wide."""
    return seeing(dice, dice.uniform(0.85, 2.0))


def aberrated(dice: Dice) -> Optics:
    """Return a core with the flare of coma, of astigmatism or of a second image beside it."""
    width = dice.scale(0.8, 2) if dice.chance(0.5) else dice.scale(2, 4)
    core, (across, along) = seeing(dice, width), dice.turned(_Y, _X)
    length, opening, share = width * dice.scale(0.5, 3), dice.scale(0.2, 1), dice.uniform(0.3, 0.8)
    offset = length * dice.uniform(0, 1)

    def psf(factor: float) -> Array:
        reach = length * factor**2
        breadth = 0.15 + opening * (0.5 * reach + 0.4 * (along - offset)).clip(0)
        flare = np.exp(-(((along - offset) / reach) ** 2) - (across / breadth) ** 2)
        flare *= share / flare.sum()
        flare[REACH * FINE, REACH * FINE] += 1 - share
        return _blurred(flare, core(factor))

    return psf


def wingless(dice: Dice) -> Optics:
    """Return a Gaussian, as the diffusion of charge or a clean spectrograph's camera gives."""
    across, along = dice.turned(_Y, _X)
    stretch = 1 + 0.5 * dice.uniform(0, 1) ** 4
    squares = 4 * (across**2 + (along / stretch) ** 2) / dice.scale(0.72, 3.2) ** 2
    return lambda factor: np.exp2(-squares / factor**2)


def fast_lens(dice: Dice) -> Optics:
    """Return the spot diagram of a lens far from its axis: a bright tip, with a fan or wings."""
    radii = np.sqrt(np.linspace(dice.uniform(0, 0.5) ** 2, 1, 40))
    pupil = np.outer(radii, np.exp(2j * np.pi * np.arange(90) / 90)).ravel()
    squares = abs(pupil) ** 2
    # Where each ray lands, in pixels, under Seidel's aberrations.
    coma = dice.scale(0.3, 3.5) * (2 * squares + pupil**2)
    defocus, astigmatism, spherical = dice.normal(dice.scale(0.1, 1.5), 3)
    rays = coma + (defocus + spherical * squares) * pupil + astigmatism * pupil.conj()
    rays *= np.exp(1j * dice.uniform(0, 7))
    # The rim of the pupil is vignetted, which fades the end of the fan.
    throughput, core = np.exp(-dice.uniform(0, 4) * squares), seeing(dice, dice.scale(0.8, 2.4))
    return lambda factor: _blurred(_drawn(rays * factor, throughput), core(1))


def diffraction(dice: Dice, resolution: float | None = None, turbulence: float = 0.0) -> Optics:
    """Return a telescope's diffraction pattern; ``resolution`` is lambda / D in pixels."""
    resolution, side = resolution or dice.scale(0.5, 3.8), 192
    steps = fft.fftfreq(side, 1 / side).astype("f4") * (2 * max(resolution, 0.7) * FINE / side)
    v, u = dice.turned(steps[:, None], steps)
    r, obscured, vane = np.hypot(v, u), dice.uniform(0, 0.45), dice.scale(0.004, 0.04)
    hexagon = np.maximum(abs(u), 0.5 * abs(u) + 0.866 * abs(v)) / 0.9
    outline = hexagon if dice.chance(0.2) else r
    # Defocus, astigmatism, coma, trefoil and spherical aberration, in radians.
    modes = 3.5 * r**2, 4.9 * u * v, 8.5 * (r**2 - 2 / 3) * v, 2.8 * u * (u**2 - 3 * v**2)
    phase = sum(dice.normal(0.2) * mode for mode in (*modes, 13.4 * r**2 * (r**2 - 1)))
    phase = phase * (4 if dice.chance(0.05) else 1)
    phase += (turbulence or 0.06) * dice.clouds(r.shape, 1.8, side / resolution / FINE / 3)
    pupil = (outline < 1) & (r > obscured)
    pupil = pupil * np.minimum(np.minimum(abs(u), abs(v)) / vane, 1)
    image = fft.fftshift(abs(fft.fft2((pupil * np.exp(1j * phase)).astype("c8"))) ** 2)
    cut = slice(side // 2 - REACH * FINE, side // 2 + REACH * FINE + 1)
    image, diffusion = image[cut, cut], FINE * dice.uniform(0.15, 0.5)
    if dice.chance(0.6):
        # A broad band smears the rings, since their radii go as the wavelength.
        band, at = dice.uniform(0.03, 0.15), np.array([_Y, _X]) * FINE
        scaled = (at * colour + REACH * FINE for colour in (1 - band, 1 + band))
        image = image + sum(ndimage.map_coordinates(image, places, order=1) for places in scaled)
    diffusion = max(diffusion, FINE * (0.55 - 0.4 * resolution))
    return lambda factor: ndimage.gaussian_filter(image, diffusion * factor)


def airy(dice: Dice) -> Optics:
    """Return a perfect telescope's rings, whose core may fill just two pixels by two."""
    phase = np.pi * np.maximum(_R, 1e-3) / dice.uniform(0.9, 2.6)
    obscured, diffusion = dice.uniform(-0.3, 0.45, 1).clip(1e-3), dice.uniform(-0.3, 0.3, 1).clip(0)
    image = ((special.j1(phase) - obscured * special.j1(obscured * phase)) / phase) ** 2
    return lambda factor: ndimage.gaussian_filter(image, FINE * diffusion.item() * factor)


def adaptive_optics(dice: Dice) -> Optics:
    """Return a diffraction core with speckles, on the halo that was not corrected."""
    core = diffraction(dice, dice.scale(1.6, 4.5), dice.uniform(0.4, 1.2))
    halo, share = seeing(dice, dice.scale(8, 22))(1), dice.scale(0.1, 4)
    return lambda factor: (sharp := core(factor)) / sharp.sum() + share * halo / halo.sum()


def defocused(dice: Dice) -> Optics:
    """Return the image of the pupil, with an uneven rim and the shadows of its vanes."""
    v, u = dice.turned(_Y, _X)
    r, angle = _R / dice.scale(2.5, 19), np.arctan2(v, u)
    lumps = sum(dice.normal(0.15) * np.cos(n * angle + dice.uniform(0, 7)) for n in range(1, 7))
    ring = (
        (r < 1) * (r > dice.uniform(0.15, 0.55)) * np.exp(lumps + dice.normal(0.4) * r.clip(0, 1))
    )
    ring *= np.minimum(abs(u), abs(v)) >= dice.uniform(-0.3, 0.4)
    blur = seeing(dice, dice.scale(1.5, 4))
    return lambda factor: _blurred(ring, blur(factor))


def trailed(dice: Dice) -> Optics:
    """Return stars that the guiding has drawn out: straight, wandering, or in a jump."""
    count = 240
    heading = dice.uniform(0, 7) + np.cumsum(dice.normal(dice.rng.choice([0, 0.03, 0.2]), count))
    path = np.cumsum(np.exp(1j * heading))
    path = (path - path.mean()) / np.ptp(abs(path - path[0])) * dice.scale(2.5, 20)
    dwell = np.ones(count)
    if dice.chance(0.35):
        dwell[[0, -1]] += count * dice.scale(0.1, 2, 2)
    track, blur = _drawn(path, dwell), seeing(dice, dice.scale(1.4, 4))
    return lambda factor: _blurred(track, blur(factor))


def aperture(dice: Dice) -> Optics:
    """Return the image of a fibre or a pinhole, through a camera that scatters very little."""
    radius, blur = dice.uniform(0.5, 4.5), dice.uniform(0.4, 1.1)
    halo = dice.scale(1e-6, 1e-2) / (1 + (_R / (radius + 2)) ** 2) ** 1.5
    return lambda factor: special.ndtr((radius - _R) / (blur * factor)) + halo


def spectrograph(dice: Dice) -> Optics:
    """Return the blur of a spectrograph's camera."""
    return seeing(dice, dice.uniform(1.0, 3.6))


def normalised(psf: Array) -> Array:
    """Return a PSF of unit sum that fades to nothing at the edge of its image."""
    psf = psf * _TAPER
    return (psf / psf.sum()).astype("f4")


def measure(psf: Array) -> tuple[float, float]:
    """Return a PSF's minor-axis FWHM as the pixels record it, and its flux over its peak."""
    recorded = ndimage.uniform_filter(psf, FINE)
    weight = special.expit(25 * (recorded / recorded.max() - 0.5)) * (recorded > recorded.max() / 4)
    some = weight > 0
    moments = np.cov(_Y[some], _X[some], aweights=weight[some], bias=True)
    # A filled ellipse's axis is four times its standard deviation.
    return 4 * np.sqrt(np.linalg.eigvalsh(moments)[0]), 1 / recorded.max() / FINE**2


def focus(light: Array, psf: Array) -> Array:
    """Return light on the fine grid, blurred by a PSF and averaged over each pixel."""
    # The sky is periodic: what leaves one edge comes in at the other, as from a star beyond it.
    blurred = fft.irfft2(fft.rfft2(light) * fft.rfft2(psf, light.shape), light.shape)
    blurred = np.roll(blurred, (-REACH * FINE,) * 2, (0, 1))
    rows = blurred.reshape(-1, FINE, light.shape[1]).sum(1)
    return np.maximum(sum(rows[:, start::FINE] for start in range(FINE)) / FINE**2, 0)


OPTICS = {
    seeing: 0.42,
    undersampled: 0.12,
    aberrated: 0.12,
    diffraction: 0.23,
    adaptive_optics: 0.05,
    defocused: 0.05,
    trailed: 0.07,
    fast_lens: 0.07,
    wingless: 0.08,
    airy: 0.06,
}
