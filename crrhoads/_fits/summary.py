"""The table of what happened to each file."""

import io
import os
from dataclasses import astuple, dataclass, fields
from pathlib import Path

import numpy as np
from astropy.table import MaskedColumn, Table

from .drafts import atomically
from .hdu import Hdu
from .writing import FORMAT

NAME = "crrhoads-summary.ecsv"
_CARDS = {
    "extension": "CRSCIHDU",
    "fwhm": "CRFWHM",
    "noise": "CRNOISE",
    "hits": "CRNHITS",
    "pixels": "CRNPIX",
    "warnings": "CRWARN",
    "kind": "CRKIND",
    "type": "CRFRTYPE",
}


@dataclass(frozen=True)
class Row:
    """One image of one file, or one file that failed."""

    file: str
    extension: int = -1
    status: str = "failed"
    fwhm: float = np.nan
    noise: float = np.nan
    hits: int = 0
    pixels: int = 0
    warnings: str = ""
    error: str = ""
    kind: str = ""
    type: str = ""

    @classmethod
    def from_mask(cls, name: str, mask: Hdu, status: str) -> "Row":
        """Return the row that a CRMASK extension records."""
        return cls(printable(name), status=status, **{f: mask[k] for f, k in _CARDS.items()})

    @classmethod
    def failure(cls, name: str, error: BaseException) -> "Row":
        """Return the row of a file that could not be cleaned."""
        return cls(printable(name), error=reason(error))


def reason(error: BaseException) -> str:
    """Return an error's message, with its type unless it is one of the usual refusals."""
    plain = isinstance(error, ValueError | OSError)
    return printable(str(error) if plain else f"{type(error).__name__}: {error}")


def printable(text: str) -> str:
    """Escape control characters, and bytes of a file name that are not UTF-8."""
    text = os.fsencode(text).decode("utf-8", "backslashreplace")
    return "".join(c if c.isprintable() or c == "\xa0" else repr(c)[1:-1] for c in text)


def as_table(rows: list[Row]) -> Table:
    """Return the rows as a table, in which a failed file's figures are masked."""
    names = [field.name for field in fields(Row)]
    table = Table(rows=[astuple(row) for row in rows], names=names, masked=True)
    for name in ("extension", "fwhm", "noise", "hits", "pixels"):
        table[name].mask = table["status"] == "failed"
    table["fwhm"].format, table["noise"].format = ".2f", ".4g"
    table.meta["CRFORMAT"] = FORMAT
    return table


def add_groups(table: Table, numbers: dict[tuple[str, int], int], report: list[str]) -> None:
    """Record each image's group, by file and extension. It is masked for one cleaned alone."""
    keys = zip(table["file"], table["extension"].filled(-1), strict=True)
    groups = np.array([numbers.get(key, 0) for key in keys])
    table["group"] = MaskedColumn(groups, mask=groups == 0)
    table.meta["groups"] = report


def save(table: Table, directory: Path) -> None:
    """Write the table as ECSV."""
    text = io.StringIO()
    table.write(text, format="ascii.ecsv")
    lines = text.getvalue().splitlines()
    # A row that began with # would be read back as a comment, so its name is quoted.
    for number in range(len(lines) - len(table), len(lines)):
        if lines[number].startswith("#"):
            lines[number] = '"{}" {}'.format(*lines[number].split(" ", 1))
    with atomically(directory / NAME) as file:
        file.write("\n".join([*lines, ""]).encode("utf-8"))
