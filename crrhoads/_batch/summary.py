"""What happened to each file of a night: as a table, and in the words of the command line."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass, fields
from itertools import groupby
from pathlib import Path

import numpy as np
from astropy.stats import mad_std
from astropy.table import MaskedColumn, Table

from .._fits.disk import as_ecsv, printable, write_text
from .._fits.hdu import Hdu
from .._fits.writing import FORMAT

NAME = "crrhoads-summary.ecsv"
# The card of a CRMASK from which each column is read.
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

# Options whose names are not also plain words.
_OPTIONS = (
    "psffwhm|psfk|psfmodel|psfbeta|sigclip|sigfrac|kernel_scale|false_alarms|box_size|cleantype"
    "|niter|satlevel|readnoise|max_gigabytes"
)
# Each phrase of the Python interface, and the command line's for it. They are applied in order.
_PHRASES = {
    r"\b(\w+) \((--\1)\)": r"\2",
    r"\b(\w+)_(\w+) \((--\1-\2)\)": r"\3",
    r"\b(kind|method|psfmodel)='(\w+)'": r"--\1 \2",
    r"\bcosmicray_joint\b": "--joint",
    r"\bsee Detection\.doubtful": "--catalog lists them",
    r"\bset kind to\b": "give --kind",
    r"\bCheck gain\b": "Check --gain",
    # These two maps cannot be given on the command line.
    r" and invar\b": "",
    r"Give a model of the sky as inbkg": "Check the result with crrhoads review",
}
# The places that a warning gives belong to its last sentence.
_BETWEEN_SENTENCES = re.compile(r"(?<=\.) (?=[A-Z\d])(?!Look at)")
# What starts a warning about the frames of a cube.
_CUBE_PREFIX = re.compile(r"^In \d+ of \d+ frames, first in frame \d+: ")
# A line names at most this many files, to stay readable.
_NAMED = 5
# Fewer images of a type than this do not show what is usual.
_FEWEST_ALIKE = 5
# A figure is unusual if it is this many standard deviations from the median of similar images.
_UNUSUAL_SIGMA = 5
# Each figure's name and format, and a factor by which it must differ too, since seeing, moonlight
# and chance move it that far on any night.
_FIGURES = {
    "fwhm": ("FWHM", ".2f", 1.3),
    "noise": ("noise", ".4g", 1.5),
    "hits": ("number of hits", ".0f", 2.0),
}
# A kind of frame is unusual if at most this share of the images of a type have it.
_RARE = 0.2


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
    # The hot pixels that joint cleaning found, and the known defects that were filled.
    hot: int = 0

    @classmethod
    def from_mask(cls, name: str, mask: Hdu, status: str) -> "Row":
        """Return the row that a CRMASK extension records."""
        figures = {column: mask[key] for column, key in _CARDS.items()}
        hot = mask.get("CRNHOT", 0) + mask.get("CRNDEFCT", 0)
        return cls(printable(name), status=status, hot=hot, **figures)

    @classmethod
    def failure(cls, name: str, error: BaseException) -> "Row":
        """Return the row of a file that could not be cleaned."""
        return cls(printable(name), error=reason(error))


def reason(error: BaseException) -> str:
    """Return an error's message, with its type unless it is a ValueError or an OSError."""
    plain = isinstance(error, ValueError | OSError)
    return printable(str(error) if plain else f"{type(error).__name__}: {error}")


def as_table(rows: list[Row]) -> Table:
    """Return the rows as a table, in which a failed file's figures are masked."""
    names = [field.name for field in fields(Row)]
    table = Table(rows=[astuple(row) for row in rows], names=names, masked=True)
    for name in ("extension", "fwhm", "noise", "hits", "pixels", "hot"):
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
    lines = as_ecsv(table).splitlines()
    # A row that began with # would be read back as a comment, so its name is quoted.
    for number in range(len(lines) - len(table), len(lines)):
        if lines[number].startswith("#"):
            lines[number] = '"{}" {}'.format(*lines[number].split(" ", 1))
    write_text(directory / NAME, "\n".join([*lines, ""]))


def in_flags(text: str) -> str:
    """Reword a message of the Python interface for the command line."""
    for phrase, ours in _PHRASES.items():
        text = re.sub(phrase, ours, text)
    # An option's name may also be part of a path.
    alone = rf"(?<![^\s(])({_OPTIONS})(?=[.,;]?(\s|$))"
    return re.sub(alone, lambda found: "--" + found[1].replace("_", "-"), text)


def about_the_night(table: Table) -> Iterator[str]:
    """Yield the lines that follow a summary: its warnings, unusual images, and errors."""
    total = len(set(table["file"]))
    for text, files in _warnings(table):
        yield f"warning: {_files(files, total)}: {in_flags(text)}"
    done = table[table["status"] != "failed"]
    for extension, what in dict.fromkeys(done.iterrows("extension", "type")):
        alike = done[(done["extension"] == extension) & (done["type"] == what)]
        where = f" of HDU {extension}" if len(set(done["extension"])) > 1 else ""
        for figure, usual, odd in _unusual(alike):
            listed = _some([f"{name} ({value})" for name, value in odd])
            yield f"note: the {figure}{where} is usually {usual}, but not in {listed}."
    for error in filter(None, dict.fromkeys(table["error"])):
        yield f"error: {_files(table['file'][table['error'] == error], total)}: {in_flags(error)}"


def _warnings(table: Table) -> Iterator[tuple[str, list[str]]]:
    """
    Yield each kind of warning, in the words of the first file that has it, with all its files.

    An image's warnings are stored as one text. Sentences that differ only in their figures are
    of one kind, and those that follow each other in the same files make one warning.
    """
    kinds: dict[str, tuple[str, dict[str, None]]] = {}
    for name, text in table.iterrows("file", "warnings"):
        for sentence in filter(None, _BETWEEN_SENTENCES.split(text)):
            letters = "".join(filter(str.isalpha, _CUBE_PREFIX.sub("", sentence)))
            kinds.setdefault(letters, (sentence, {}))[1][name] = None
    for files, sentences in groupby(kinds.values(), key=lambda kind: list(kind[1])):
        yield " ".join(sentence for sentence, _ in sentences), files


def _unusual(alike: Table) -> Iterator[tuple[str, str, list[tuple[str, str]]]]:
    """Yield each figure in which some images are unusual, its usual value, and theirs."""
    if len(alike) < _FEWEST_ALIKE:
        return
    for column, (figure, form, factor) in _FIGURES.items():
        values = np.array(alike[column], float)
        usual = np.median(values)
        # A count scatters by its square root at least.
        scatter = max(mad_std(values), np.sqrt(usual + 1) if column == "hits" else 0)
        odd = abs(values - usual) > _UNUSUAL_SIGMA * scatter
        odd &= (values > factor * usual) | (values < usual / factor)
        if odd.any():
            shown = [
                (name, format(value, form)) for name, value in alike[odd].iterrows("file", column)
            ]
            yield figure, format(usual, form), shown
    counts = Counter(alike["kind"])
    rare = [row for row in alike.iterrows("file", "kind") if counts[row[1]] <= _RARE * len(alike)]
    if rare:
        yield "kind", counts.most_common(1)[0][0], rare


def _files(names: Sequence[str], total: int) -> str:
    """Return one file's name, or a count of the files and some of their names."""
    return names[0] if len(names) == 1 else f"{len(names)} of {total} files ({_some(names)})"


def _some(items: Sequence[str]) -> str:
    more = f" and {len(items) - _NAMED} more" if len(items) > _NAMED else ""
    return ", ".join(items[:_NAMED]) + more
