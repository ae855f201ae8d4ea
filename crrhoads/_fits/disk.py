"""
Reading a FITS file into its HDUs, and writing files so that they appear whole or not at all.

astropy.io.fits sets no bound on what a header may claim, and reads a cut or padded file
with at most a warning, which cannot be caught safely in threads.
"""

import bz2
import gzip
import hashlib
import io
import lzma
import math
import os
import platform
import sys
import time
import uuid
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits
from astropy.table import Table

from .hdu import BLOCK, CARD, Hdu, checksum_errors, renew_checksums

if sys.platform != "win32":
    import fcntl

# How to open a file, by the bytes that it starts with. A fixed time makes gzip's output repeatable.
_COMPRESSIONS: dict[bytes, Callable[[BinaryIO, str], Any]] = {
    b"\x1f\x8b": lambda file, mode: gzip.GzipFile("", mode, 4, file, mtime=0),
    b"BZ": lambda file, mode: bz2.open(file, mode),  # noqa: SIM115
    b"\xfd7zXZ": lambda file, mode: lzma.open(file, mode),  # noqa: SIM115
    b"": lambda file, _: nullcontext(file),
}
# Those of zip and of compress.
_OTHER_COMPRESSIONS = (b"PK\x03\x04", b"\x1f\x9d")
# 360,000 cards, which is far more than any instrument writes.
_MOST_HEADER_BLOCKS = 10_000
# What a card takes up in memory, with its keyword. [bytes]
_CARD_IN_MEMORY = 200
# The most that is unzipped at a time, and the most that may follow the last HDU. [bytes]
_CHUNK = 1 << 24
# Files from tape are padded to a multiple of as many as ten blocks. [bytes]
_MOST_PADDING = 10 * BLOCK

# No file takes this long to write, so an older draft is that of a dead run. [s]
_ABANDONED_AFTER = 86_400


@dataclass
class FitsFile:
    """The HDUs of a file, any bytes that follow them, and how the whole was compressed."""

    hdus: list[Hdu]
    tail: bytes = b""
    compression: bytes = b""

    def digest(self) -> str:
        """Return a hash of the headers and the data as they now are."""
        result = hashlib.sha256(self.tail)
        for hdu in self.hdus:
            result.update(hdu.header_bytes())
            result.update(hdu.data.data)
        return result.hexdigest()[:32]

    def signs_of_damage(self) -> Iterator[str]:
        """Yield each sign that the file is not as it was first written."""
        sums = [hdu.checksum_errors for hdu in self.hdus]
        if failed := [str(n) for n, errors in enumerate(sums) if any(errors)]:
            yield (
                f"The input fails its checksum in HDU {', '.join(failed)}, so it was damaged or "
                "edited after it was written. The output is left to fail it too."
            )
        promised = self.hdus[0].get("NEXTEND")
        if type(promised) is int and promised >= len(self.hdus):
            yield (
                f"NEXTEND promises {promised} extensions and the input has {len(self.hdus) - 1}, "
                "so it was cut off, or is an extract."
            )
        if self.tail:
            yield (
                f"The last {len(self.tail):,} bytes of the input belong to no HDU, so a header "
                "may be wrong or the file damaged. They were copied unread."
            )


def read(path: Path, max_bytes: float) -> FitsFile:
    """Read a file, or raise ValueError with the reason why it cannot be trusted."""
    with path.open("rb") as file:
        start = file.peek()
        if start.startswith(_OTHER_COMPRESSIONS):
            raise ValueError("packed by zip or compress, which cannot be written back; unpack it")
        compression = next(magic for magic in _COMPRESSIONS if start.startswith(magic))
        length = math.inf if compression or not path.is_file() else path.stat().st_size
        try:
            with _COMPRESSIONS[compression](file, "rb") as stream:
                hdus, tail = _parse(stream, max_bytes, length)
        except (EOFError, zlib.error, lzma.LZMAError, OSError) as error:
            if not compression or getattr(error, "errno", None):
                raise
            raise ValueError(f"truncated or damaged compressed file ({error})") from None
    return FitsFile(hdus, tail, compression)


def _parse(
    stream: io.BufferedIOBase, max_bytes: float, length: float = math.inf
) -> tuple[list[Hdu], bytes]:
    """Return the HDUs in a stream of at most ``length`` bytes, and whatever follows the last."""
    hdus: list[Hdu] = []
    block, claimed = stream.read(BLOCK), 0
    if not block.startswith(b"SIMPLE"):
        raise ValueError("not a FITS file" if block else "not a FITS file: it is empty")
    while block and (not hdus or b"XTENSION".startswith(block[:8])):
        cards, header = _read_header(stream, block, len(hdus))
        hdu = Hdu(cards)
        size = hdu.data_size()
        claimed += max(size, hdu.unpacked_size()) + _CARD_IN_MEMORY * len(cards) + BLOCK
        if claimed > max_bytes:
            raise ValueError(
                f"the headers claim {min(claimed, 10**300) / 1e9:.3g} GB of data, over the limit "
                f"of {max_bytes / 1e9:.3g} GB; if that is right, raise max_gigabytes "
                "(--max-gigabytes)"
            )
        if size > length or _read_data(stream, hdu, size) < size:
            raise ValueError(
                f"truncated: HDU {len(hdus)} claims {size:,} bytes of data, "
                "and the file ends before that"
            )
        hdu.checksum_errors = checksum_errors(hdu, header)
        hdus.append(hdu)
        block = stream.read(BLOCK)
    return hdus, _read_tail(stream, block, len(hdus) - 1) if block else b""


def _read_header(stream: io.BufferedIOBase, block: bytes, number: int) -> tuple[list[bytes], bytes]:
    """Return the cards before END, and the blocks that they came in."""
    cards: list[bytes] = []
    for _ in range(_MOST_HEADER_BLOCKS):
        if len(block) < BLOCK:
            raise ValueError(f"truncated: the header of HDU {number} is cut short")
        for start in range(0, BLOCK, CARD):
            if block[start : start + 8].rstrip(b"\0 ") == b"END":
                return cards, b"".join([*cards, block[start:]])
            cards.append(block[start : start + CARD])
        block = stream.read(BLOCK)
    raise ValueError(f"damaged: the header of HDU {number} has no END card")


def _read_data(stream: io.BufferedIOBase, hdu: Hdu, size: int) -> int:
    """Read an HDU's data into it, and return how many bytes there were."""
    # Memory is taken only as it is filled, so a false claim costs no more than the file holds.
    hdu.data, filled = np.empty(size + -size % BLOCK, np.uint8), 0
    while count := stream.readinto(hdu.data[filled : filled + _CHUNK].data):
        filled += count
    if filled >= size:
        # Some cameras leave the last block short.
        hdu.data[filled:] = ord(" ") if hdu.get("XTENSION") == "TABLE" else 0
    return filled


def _read_tail(stream: io.BufferedIOBase, block: bytes, last: int) -> bytes:
    """Return the bytes after the last HDU, unless they are only padding."""
    tail = bytearray(block)
    while len(tail) <= _CHUNK and (more := stream.read(_MOST_PADDING)):
        tail += more
    # A header among these bytes means that the HDU before it has the wrong size.
    if len(tail) > _CHUNK or b"XTENSION=" in tail or b"SIMPLE  =" in tail:
        raise ValueError(f"damaged: HDU {last} is followed by data that are not an extension")
    padding = len(tail) < _MOST_PADDING and not tail.strip(b"\0 \r\n")
    return b"" if padding else bytes(tail)


def from_astropy(hdus: fits.HDUList) -> Hdu:
    """Return the last HDU of an astropy HDUList as an `Hdu`."""
    stream = io.BytesIO()
    hdus.writeto(stream)
    stream.seek(0)
    return _parse(stream, math.inf)[0][-1]


def write(
    path: Path,
    contents: FitsFile,
    beside: Mapping[Path, bytes] | None = None,
    check: Callable[[], None] = lambda: None,
) -> None:
    """
    Write a file with fresh checksums, and any files that go ``beside`` it.

    None replaces an older one until all are on the disk. ``check`` may then raise to prevent that,
    and no other run writes to the directory from its start until the files are in place.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    # Drafts take their places as the stack unwinds, so the FITS file is the last to appear.
    with _directory(path.parent) as directory, ExitStack() as drafts:
        files = [drafts.enter_context(_draft(name)) for name in (path, *(beside or {}))]
        with _COMPRESSIONS[contents.compression](files[0], "wb") as stream:
            for hdu in contents.hdus:
                renew_checksums(hdu)
                stream.write(hdu.header_bytes())
                stream.write(hdu.data.data)
            stream.write(contents.tail)
        for file, content in zip(files[1:], (beside or {}).values(), strict=True):
            file.write(content)
        for file in files:
            _sync(file)
        _lock(directory, wait=True)
        check()


@contextmanager
def _directory(path: Path) -> Iterator[int]:
    """Yield a descriptor by which a directory can be locked. Windows has none."""
    with ExitStack() as stack:
        descriptor = -1
        if sys.platform != "win32":
            stack.callback(os.close, descriptor := os.open(path, os.O_RDONLY))
        yield descriptor


def _short_hash(name: str) -> str:
    return hashlib.sha256(os.fsencode(name)).hexdigest()[:16]


def _lock(file: BinaryIO | int, *, wait: bool) -> bool:
    """Try to take a lock that ends with this process, and tell whether that succeeded."""
    if sys.platform == "win32":
        return False
    try:
        fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except OSError:  # Another holds it, or this file system has no locks.
        return False
    return True


def _delete_dead_drafts(directory: Path, prefix: str, host: str) -> None:
    """
    Delete the drafts that killed runs left of one file.

    A live run holds a lock on its draft. Locks may not reach other hosts, so the drafts from those
    are deleted only once they are old.
    """
    for draft in directory.glob(f"{prefix}-*.part"):
        with suppress(OSError):
            if time.time() - draft.stat().st_mtime > _ABANDONED_AFTER:
                draft.unlink()
            elif host in draft.name:
                with draft.open("r+b") as file:
                    if _lock(file, wait=False):
                        draft.unlink()


@contextmanager
def atomically(path: Path) -> Iterator[BinaryIO]:
    """Yield a hidden draft to write to, which replaces ``path`` once it is safely on the disk."""
    with _draft(path) as file:
        yield file
        _sync(file)


def _sync(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())


@contextmanager
def _draft(path: Path) -> Iterator[BinaryIO]:
    """Yield a hidden file, which replaces ``path`` unless an error is raised."""
    prefix, host = f".crrhoads-{_short_hash(path.name)}", _short_hash(platform.node())
    path.parent.mkdir(parents=True, exist_ok=True)
    _delete_dead_drafts(path.parent, prefix, host)
    while True:
        draft = path.with_name(f"{prefix}-{host}-{uuid.uuid4().hex[:12]}.part")
        try:
            with draft.open("xb") as file:
                if _lock(file, wait=True) and not draft.exists():
                    continue  # Another run deleted it in the moment before it was locked.
                yield file
                if sys.platform == "win32":
                    file.close()
                draft.replace(path)
                return
        finally:
            draft.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Write a text file as UTF-8, whole or not at all. Undecoded bytes go back as they came."""
    with atomically(path) as file:
        file.write(text.encode("utf-8", "surrogateescape"))


def as_ecsv(table: Table) -> str:
    """Return a table as the text of an ECSV file."""
    text = io.StringIO()
    table.write(text, format="ascii.ecsv")
    return text.getvalue()


def printable(text: str) -> str:
    """Escape control characters, and bytes of a file name that are not UTF-8."""
    text = os.fsencode(text).decode("utf-8", "backslashreplace")
    return "".join(c if c.isprintable() or c == "\xa0" else repr(c)[1:-1] for c in text)
