"""
Compiling the inner loops, with numba.

A kernel allocates nothing and counts no references: its caller owns every array. So threads
do not contend, `tracemalloc` sees all the memory, and there is no thread pool to break a fork.
"""

import hashlib
import os
import sys
import tempfile
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import compiler, event
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])
# A kernel's numbers are of these types, which stand for Python's own in its annotations.
f32: Any = np.float32
intp: Any = np.intp
_CACHE_LINE = 64


class _Pipeline(compiler.Compiler):
    """
    Optimises each kernel once, with private copies of its helpers.

    Numba would optimise a helper again in each of its callers, which triples the time. It would
    also run whichever copy was loaded first, and their sums differ in the last digit.
    """

    def compile_extra(self, function: Any) -> Any:
        library = self.state.library = self.state.targetctx.codegen().create_library(
            function.__qualname__
        )
        library.enable_object_caching()
        if all(hasattr(library, name) for name in _INTERNALS):
            is_helper, optimise = (
                self.state.flags.no_cpython_wrapper,
                library._optimize_final_module,
            )

            def finish() -> None:
                if is_helper:
                    # Callers get it as it stands, and nothing of it is left to generate code for.
                    library._finalized = True
                    library._get_module_for_linking()
                for part in library._final_module.functions:
                    if not part.is_declaration and (
                        is_helper or part.linkage.name == "linkonce_odr"
                    ):
                        part.linkage = "internal"
                optimise()

            library._optimize_final_module = finish
        return super().compile_extra(function)


# A numba that lacks any of these compiles in its usual way.
_INTERNALS = ("_optimize_final_module", "_get_module_for_linking", "_final_module", "_finalized")
# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,
    "pipeline_class": _Pipeline,
}


def _source_digest(layer: str) -> str:
    """Tell versions apart. Numba checks a kernel's own file, and not those that it calls."""
    digest = hashlib.sha256(numba.__version__.encode())
    for folder in sorted({"_measure", layer}):
        for path in sorted(Path(__file__).with_name(folder).glob("*.py")):
            source = path.read_bytes()
            digest.update(source if b"@helper" in source or b"@kernel" in source else b"")
    return digest.hexdigest()[:16]


@cache
def cache_directory(layer: str = "_measure") -> Path | None:
    """Return the first writable place for a layer's machine code, or None if there is none."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    places = [os.environ.get("NUMBA_CACHE_DIR"), Path(__file__).parent / "__pycache__", home]
    for place in filter(None, places):
        directory = Path(place, f"crrhoads-{_source_digest(layer)}")
        try:
            if directory.is_absolute() or place == places[0]:
                directory.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=directory).close()
                return directory
        except OSError:
            continue
    return None


def kernel(function: Function) -> Function:
    """Compile a function when Python first calls it. The plain one remains as ``py_func``."""
    directory, usual = cache_directory(function.__module__.split(".")[1]), numba.config.CACHE_DIR
    # Numba reads this setting as it wraps the function.
    numba.config.CACHE_DIR = str(directory or usual)
    try:
        return numba.njit(function, cache=directory is not None, nogil=True, **_OPTIONS)
    finally:
        numba.config.CACHE_DIR = usual


def helper(function: Function) -> Function:
    """Let kernels call a function. Called from Python, it stays as it is."""
    return register_jitable(**_OPTIONS)(function)


def record(**fields: Any) -> Any:
    """Return zeroed room for a kernel to work in, which it can pass on as a single pointer."""
    dtype = np.dtype((np.record, np.dtype(list(fields.items()), align=True)))
    room = np.zeros(dtype.itemsize + _CACHE_LINE, np.uint8)
    return np.ndarray(1, dtype, room, -room.ctypes.data % _CACHE_LINE)[0]


class _Notice(event.Listener):
    """Says why the first call takes so long."""

    def __init__(self) -> None:
        self._once = threading.Semaphore()

    def on_start(self, started: Any) -> None:
        ours = started.data["dispatcher"].py_func.__module__.startswith("crrhoads.")
        if ours and self._once.acquire(blocking=False):
            kept = "once" if cache_directory() else "each time, until NUMBA_CACHE_DIR is writable"
            print(f"crrhoads: compiling for this machine, {kept}...", file=sys.stderr, flush=True)

    def on_end(self, _: Any) -> None:
        pass


event.register("numba:compile", _Notice())
