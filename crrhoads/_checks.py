"""Checks of single arguments. Each error names the argument and what it should be."""

from collections.abc import Collection
from numbers import Real

import numpy as np
from astropy import units as u
from astropy.nddata import CCDData

from ._arrays import Array

# The upper limit of a number that need only be finite.
_LARGEST = 1e300


def number(
    name: str,
    value: object,
    *,
    above: float | None = 0,
    or_zero: bool = False,
    most: float = _LARGEST,
    unit: u.UnitBase = u.one,
) -> float:
    """
    Return a float, from a plain number or from a Quantity in ``unit``.

    It must be greater than ``above``, unless that is None, and no greater than ``most``.
    """
    if isinstance(value, u.Quantity):
        if not value.unit.is_equivalent(unit):
            wanted = f"in {unit}" if unit != u.one else "without a unit"
            raise ValueError(f"Inconsistent units: give {name} {wanted}, not in {value.unit}.")
        value = value.to_value(unit)
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a single number, not {type(value).__name__}.")
    checked = float(value)
    if (-np.inf if above is None else above) < checked <= most or (or_zero and checked == 0):
        return checked
    low = " of 0 or more" if or_zero else "" if above is None else f" above {above:g}"
    high = f", at most {most:g}" if most < _LARGEST else ""
    raise ValueError(f"{name} must be a finite number{low}{high}, not {checked:g}.")


def count(name: str, value: object, least: int = 1) -> int:
    """Return a whole number of at least ``least``."""
    checked = number(name, value, above=None)
    if checked < least or not checked.is_integer():
        raise ValueError(f"{name} must be a whole number of at least {least}, not {checked:g}.")
    return int(checked)


def choice(name: str, value: object, choices: Collection[str]) -> str:
    """Return one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def image(name: str, value: object, shape: tuple[int, ...] | None = None) -> Array:
    """Return a plain two-dimensional array of real numbers, without copying it."""
    if not isinstance(value, np.ndarray) or value.ndim == 0:
        # An argument that may be a CCDData has been unwrapped by now.
        given = type(value).__name__
        if isinstance(value, CCDData):
            raise TypeError(f"{name} must be a 2-D numpy array, not {given}; pass its data.")
        raise TypeError(f"{name} must be a 2-D numpy array or CCDData, not {given}.")
    array = np.asarray(getattr(value, "unmasked", value))
    if array.dtype.kind not in "fiu":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}; use astype(float).")
    if shape is not None and (1, *array.shape) == shape:
        # A 1-D spectrum is a frame of one row.
        array = array[None]
    if shape is not None and array.shape != shape:
        raise ValueError(f"{name} must have the frame's shape {shape}, not {array.shape}.")
    if array.ndim != 2:
        raise ValueError(f"{name} must be 2-D, not of shape {array.shape}; pass one image.")
    if not array.size:
        raise ValueError(f"{name} is empty (shape {array.shape}); pass an image with pixels.")
    return array


def selection(name: str, value: object, shape: tuple[int, ...]) -> Array:
    """Return a boolean image, from one that is true or non-zero at the chosen pixels."""
    value = value.data if isinstance(value, CCDData) else value
    if not isinstance(value, np.ndarray):
        raise TypeError(f"{name} must be a boolean 2-D numpy array, not {type(value).__name__}.")
    array = np.ma.filled(value, 0)
    return image(name, array.view(np.uint8) if array.dtype == bool else array, shape) != 0
