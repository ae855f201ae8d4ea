"""Reading FITS files warily, and writing files so that they appear whole or not at all."""

import bz2
import gzip
import hashlib
import io
import math
import os
import uuid
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from astropy.io import fits

from .hdu import BLOCK, CARD, Hdu

# By the bytes that a file starts with. A fixed time makes gzip's output repeatable.
_WRAPPERS: dict[bytes, Callable[[BinaryIO, str], Any]] = {
    b"\x1f\x8b": lambda file, mode: gzip.GzipFile("", mode, 4, file, mtime=0),
    b"BZ": lambda file, mode: bz2.open(file, mode),  # noqa: SIM115
    b"": lambda file, _: nullcontext(file),
}
_MOST_HEADER_BLOCKS = 10_000
_CHUNK = 1 << 24


@dataclass
class FitsFile:
    """The HDUs of a file, any bytes that follow them, and how the whole was compressed."""

    hdus: list[Hdu]
    tail: bytes = b""
    wrapper: bytes = b""


def read(path: Path, max_bytes: float) -> FitsFile:
    """Read a file, or raise ValueError with the reason why it cannot be trusted."""
    with path.open("rb") as file:
        start = file.peek(2)
        wrapper = next(magic for magic in _WRAPPERS if start.startswith(magic))
        try:
            with _WRAPPERS[wrapper](file, "rb") as stream:
                hdus, tail = parse(stream, max_bytes)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"truncated or damaged compressed file ({error})") from None
    return FitsFile(hdus, tail, wrapper)


def parse(stream: BinaryIO, max_bytes: float) -> tuple[list[Hdu], bytes]:
    """Return the HDUs in a stream, and whatever follows the last."""
    hdus: list[Hdu] = []
    block, claimed = stream.read(BLOCK), 0
    if not block.startswith(b"SIMPLE"):
        raise ValueError("not a FITS file" if block else "not a FITS file: it is empty")
    while block and (not hdus or b"XTENSION".startswith(block[:8])):
        hdu = Hdu(_read_cards(stream, block, len(hdus)))
        size = hdu.data_size()
        claimed += max(size, _unpacked_size(hdu)) + CARD * len(hdu.cards)
        if claimed > max_bytes:
            raise ValueError(
                f"the headers claim {claimed / 1e9:.3g} GB of data, over the limit of "
                f"{max_bytes / 1e9:.3g} GB; if that is right, raise max_gigabytes (--max-gigabytes)"
            )
        padded = size + -size % BLOCK
        # Growing by chunks means that a false claim costs no more memory than the file holds.
        while chunk := stream.read(min(_CHUNK, padded - len(hdu.data))):
            hdu.data += chunk
        if len(hdu.data) < size:
            raise ValueError(
                f"truncated: HDU {len(hdus)} claims {size:,} bytes of data "
                f"and the file holds {len(hdu.data):,}"
            )
        # Some cameras leave the last block short.
        hdu.data += bytes(padded - len(hdu.data))
        hdus.append(hdu)
        block = stream.read(BLOCK)
    tail = block + stream.read(_CHUNK)
    if stream.read(1):
        raise ValueError(f"damaged: HDU {len(hdus) - 1} is followed by data that are not FITS")
    return hdus, tail if tail.strip(b"\0 \r\n") else b""


def _unpacked_size(hdu: Hdu) -> int:
    return 4 * math.prod(hdu.axes("Z")) if hdu.is_compressed else 0


def _read_cards(stream: BinaryIO, block: bytes, number: int) -> list[bytes]:
    cards: list[bytes] = []
    for _ in range(_MOST_HEADER_BLOCKS):
        if len(block) < BLOCK:
            raise ValueError(f"truncated: the header of HDU {number} is cut short")
        for start in range(0, BLOCK, CARD):
            if block[start : start + 8].rstrip(b"\0 ") == b"END":
                return cards
            cards.append(block[start : start + CARD])
        block = stream.read(BLOCK)
    raise ValueError(f"damaged: the header of HDU {number} has no END card")


def from_astropy(extension: Any) -> Hdu:
    """Return an astropy extension as its bytes."""
    stream = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), extension]).writeto(stream)
    stream.seek(0)
    return parse(stream, float("inf"))[0][1]


def write(path: Path, contents: FitsFile) -> None:
    """Write a file, with fresh checksums."""
    with atomically(path) as file, _WRAPPERS[contents.wrapper](file, "wb") as stream:
        for hdu in contents.hdus:
            hdu.renew_checksums()
            stream.write(hdu.header_bytes())
            stream.write(hdu.data)
        stream.write(contents.tail)


def _draft_prefix(path: Path) -> str:
    return f".crrhoads-{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]}"


@contextmanager
def atomically(path: Path) -> Iterator[BinaryIO]:
    """Yield a hidden draft, which takes the place of ``path`` once it is safely on the disk."""
    for stale in path.parent.glob(f"{_draft_prefix(path)}-*.part"):
        stale.unlink(missing_ok=True)
    draft = path.with_name(f"{_draft_prefix(path)}-{uuid.uuid4().hex[:12]}.part")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
