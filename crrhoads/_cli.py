"""The ``crrhoads`` command."""

import argparse
import sys
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from astropy.io import fits

from ._api.reporting import VERSION
from ._batch import summary
from ._batch.defectmaps import save_defects
from ._batch.night import clean_files
from ._demo import demo
from ._detect.fills import CLEANTYPES
from ._detect.options import KINDS
from ._detect.pipeline import METHODS
from ._review.start import run_review

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"

# How long a Dask scheduler has to accept a connection, or to close one. [s]
_CONNECTION_TIMEOUT = 10
# The type and the help of each option of `detect` that is also a flag.
_DETECTION: dict[str, tuple[type, str]] = {
    "kind": (str, f"{', '.join(KINDS)} (default: from each header, or else the pixels)"),
    "sigclip": (float, "threshold in sigma (default: 4.5)"),
    "false_alarms": (float, "set the threshold to expect this many false pixels per image"),
    "sigfrac": (float, "share of the threshold at which a hit's neighbours are tested"),
    "gain": (float, "electrons per unit of the data; never applied to it"),
    "readnoise": (float, "in electrons"),
    "satlevel": (float, "saturation level in electrons"),
    "psffwhm": (float, "minor-axis FWHM in pixels (default: measured)"),
    "psfmodel": (str, "gauss, or moffat to fix the wings by --psfbeta"),
    "psfbeta": (float, "Moffat index"),
    "psfk": (Path, "FITS image of a star, to use as the PSF"),
    "kernel_scale": (float, "filter width over PSF width (default: 0.9)"),
    "method": (str, " or ".join(METHODS)),
    "cleantype": (str, f"{', '.join(CLEANTYPES)} (default: the method's own fill)"),
    "grow": (int, "also flag and fill the pixels within this many steps of a hit"),
    "niter": (int, "most iterations"),
    "box_size": (int, "side of the boxes in which the sky is measured"),
    "workers": (int, "threads for each file"),
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="crrhoads", description="Find and repair cosmic-ray hits in CCD exposures."
    )
    parser.add_argument("--version", action="version", version=f"crrhoads {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True)
    trial = commands.add_parser("demo", help="clean a simulated frame and save a picture")
    trial.add_argument("--output-dir", type=Path, default=Path("crrhoads-demo"), metavar="DIR")

    clean = _file_command(
        commands, "clean", "clean FITS files", "Clean FITS files into a directory. Rerun to resume."
    )
    clean.add_argument("--edits", metavar="DIR", help="apply the DS9 regions in DIR/NAME.reg")
    add = clean.add_mutually_exclusive_group().add_argument
    add("--jobs", type=int, metavar="N", help="number of processes (default: 1)")
    add("--scheduler", metavar="ADDRESS", help="run on this dask.distributed cluster")

    look = _file_command(
        commands,
        "review",
        "check and correct the result by eye",
        "Step through the doubtful events in a window. Give the options that you clean with.",
    )
    look.add_argument("--edits", metavar="DIR", help="where edits are kept (default: --output-dir)")

    add = _reading_command(
        commands,
        "defects",
        "map a detector's hot pixels, cold pixels and bad columns",
        "Map a detector's defects from darks or science frames, for use as --defects.",
    ).add_argument
    add("--output", required=True, type=Path, metavar="FILE", help="the FITS file to write")
    add("--overwrite", action="store_true", help="replace an earlier map")
    return parser


def _reading_command(
    commands: Commands, name: str, brief: str, full: str
) -> argparse.ArgumentParser:
    """Add a command that takes files, with the options that say which images are read."""
    # An abbreviation that works today would break when an option is added.
    parser = commands.add_parser(
        name, help=brief, description=full, argument_default=argparse.SUPPRESS, allow_abbrev=False
    )
    add = parser.add_argument
    add("inputs", nargs="+", metavar="FILE_OR_DIR", help="FITS files, or directories of them")
    add("--ext", action="append", help="an image to use: 1, SCI or SCI,2; may be repeated")
    add("--recursive", action="store_true", help="look in subdirectories too")
    add("--max-gigabytes", type=float, metavar="GB", help="largest file to read (default: 4)")
    return parser


def _file_command(commands: Commands, name: str, brief: str, full: str) -> argparse.ArgumentParser:
    """Add a command that cleans files, with the options that decide their outputs."""
    parser = _reading_command(commands, name, brief, full)
    add = parser.add_argument
    add("--output-dir", required=True, metavar="DIR", help="where the results go")
    add("--overwrite", action="store_true", help="clean afresh, replacing existing outputs")
    add("--mask", metavar="FILE", help="FITS image that is non-zero at pixels to leave as they are")
    add("--defects", metavar="FILE", help="FITS image that is non-zero at defects to fill")
    add("--protect", metavar="REGIONS", help="DS9 file of regions in which nothing is flagged")
    add("--joint", action="store_true", help="clean exposures of one field and set-up together")
    remove = (
        "with --joint, remove all that shows in one exposure only, even if it looks like a star"
    )
    add("--no-transients", dest="transients", action="store_false", help=remove)
    add("--plot", action="store_true", help="save a picture of each image")
    add("--catalog", action="store_true", help="list the hits as a table and as DS9 regions")
    add = parser.add_argument_group("detection (nothing needs to be set)").add_argument
    for option, (kind, text) in _DETECTION.items():
        add("--" + option.replace("_", "-"), type=kind, help=text)
    return parser


@contextmanager
def _cluster(address: str | None) -> Iterator[Executor | None]:
    """Yield an executor for the Dask scheduler at an address, or None if there is no address."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ImportError(
            "--scheduler needs Dask; install it with: pip install distributed"
        ) from None
    client = Client(address, timeout=_CONNECTION_TIMEOUT, set_as_default=False)
    try:
        if not client.nthreads():
            _show_warning("Waiting for workers: the Dask scheduler has none. Start some.")
        yield client.get_executor(pure=False)
    finally:
        # A scheduler that has died cannot say goodbye, and the summary must still be printed.
        with suppress(OSError):
            client.close(timeout=_CONNECTION_TIMEOUT)


def _read_star(path: Path) -> np.ndarray:
    """Return the image that ``--psfk`` names."""
    try:
        return fits.getdata(path)
    except (OSError, IndexError) as error:
        raise ValueError(f"psfk must be a FITS image, and {path} is not: {error}") from None


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {summary.in_flags(str(message))}", file=sys.stderr)


def _clean(arguments: dict[str, Any]) -> int:
    """Clean the files, print the summary, and return the exit status."""
    with _cluster(arguments.pop("scheduler", None)) as executor:
        table = clean_files(**arguments, executor=executor)
    brief = table["file", "extension", "status", "type", "kind", "fwhm", "noise", "hits", "pixels"]
    if "group" in table.colnames or "defects" in arguments:
        brief["hot"] = table["hot"]
    if "group" in table.colnames:
        brief.add_column(table["group"], 2)
        print(*table.meta["groups"], "", sep="\n")
    brief["warnings"] = ["see below" if text else "" for text in table["warnings"]]
    print("\n".join(brief.pformat(max_lines=-1, max_width=-1)), flush=True)
    for line in summary.about_the_night(table):
        print(line, file=sys.stderr)
    failed = int(sum(table["status"] == "failed"))
    saved = Path(arguments["output_dir"]).expanduser() / summary.NAME
    done = len(set(table["file"])) - failed
    print(f"{done} done, {failed} failed." + f" The summary is in {saved}" * saved.exists())
    return int(failed > 0)


def _review(arguments: dict[str, Any]) -> int:
    return int(bool(run_review(**arguments).problems))


def _defects(arguments: dict[str, Any]) -> int:
    print(*save_defects(**arguments), sep="\n")
    print(f"To fill them, clean with --defects {arguments['output']}")
    return 0


def _demo(arguments: dict[str, Any]) -> int:
    print(demo(arguments["output_dir"]))
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = vars(_parser().parse_args(argv))
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    commands = {"clean": _clean, "review": _review, "defects": _defects, "demo": _demo}
    try:
        if "psfk" in arguments:
            arguments["psfk"] = _read_star(arguments["psfk"])
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return commands[arguments.pop("command")](arguments)
    except (ValueError, TypeError, OSError, ImportError) as error:
        print(f"crrhoads: error: {summary.in_flags(str(error))}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("\ncrrhoads: interrupted; run the same command to resume.", file=sys.stderr)
        return 130
