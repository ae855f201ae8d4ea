"""
Compiling the inner loops, with numba.

A kernel allocates nothing: its caller owns every array. So `tracemalloc` sees all the memory,
and there is no thread pool to break a fork.
"""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])
# A kernel's numbers are of these types, which stand for Python's own in its annotations.
f32: Any = np.float32
intp: Any = np.intp
_CACHE_LINE = 64
# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "error_model": "numpy",
}


@cache
def _source_digest() -> str:
    """Return a digest of the whole package, since a kernel holds the constants that it imports."""
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]


def kernel(function: Function) -> Function:
    """Compile a function when Python first calls it. The plain one remains as ``py_func``."""
    # Numba files machine code under the function's name, and checks only the function's own file.
    function.__qualname__ += f"_{_source_digest()}"
    try:
        return numba.njit(function, cache=True, nogil=True, **_OPTIONS)
    except RuntimeError:  # There is nowhere to write a cache.
        return numba.njit(function, nogil=True, **_OPTIONS)


def helper(function: Function) -> Function:
    """Let kernels call a function. Called from Python, it stays as it is."""
    # Unless it is inlined, a process that compiles and one that loads the cache run different
    # copies of it, whose sums differ in the last digit.
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def record(**fields: Any) -> Any:
    """Return zeroed room for a kernel to work in, which it can pass on as a single pointer."""
    dtype = np.dtype((np.record, np.dtype(list(fields.items()), align=True)))
    room = np.zeros(dtype.itemsize + _CACHE_LINE, np.uint8)
    return np.ndarray(1, dtype, room, -room.ctypes.data % _CACHE_LINE)[0]
