"""
Rubin's files, whose masks name their own bits.

Those that ``lsst.images`` writes also list where each HDU starts, and its reader seeks there.
"""

import numpy as np
from astropy.io import fits

from .._api.keywords import Keywords
from . import checksum
from .hdu import Hdu

_MASK_BITS = 64
# The primary header has a card PREFIXADDR and a card PREFIXSIZE for each of these HDUs.
_PREFIXES = {"JSON": "JSON", "INDEX": "INDX"}


def named_bits(cards: Keywords) -> dict[str, int]:
    """Return the value of each bit that a mask's header names, in either of Rubin's ways."""
    current = {cards.text(key): cards.value(f"MSKM{key[4:]}") for key in cards.like(r"MSKN\d+")}
    places = {key.removeprefix("MP_"): cards.value(key) for key in cards.like(r"MP_\w+")}
    older = {name: 1 << n for name, n in places.items() if type(n) is int and 0 <= n < _MASK_BITS}
    # Another pipeline may start a keyword with MP_ too.
    return {name: bit for name, bit in current.items() if type(bit) is int} or (
        older if "CR" in older else {}
    )


def is_indexed(primary: Hdu) -> bool:
    """Tell from its primary header whether a file lists its own byte offsets."""
    return "JSONADDR" in primary


def renew_offsets(hdus: list[Hdu]) -> None:
    """Make a file's list of byte offsets true again, once its HDUs have changed size."""
    primary = hdus[0]
    # The checksums' cards take room too.
    for hdu in hdus:
        checksum.renew(hdu)
    sizes = np.array([(len(hdu.header_bytes()), len(hdu.data)) for hdu in hdus])
    starts = sizes.cumsum().reshape(-1, 2) - sizes
    for number, hdu in enumerate(hdus):
        prefix = _PREFIXES.get(hdu.get("EXTNAME", ""))
        for key, value in (("ADDR", starts[number, 0]), ("SIZE", sizes[number].sum())):
            if prefix and prefix + key in primary:
                primary.set(prefix + key, int(value), primary.comments[prefix + key])
        if prefix == "INDX":
            _renew_index(hdu, starts[:number], sizes[:number, 1])


def _renew_index(index: Hdu, starts: np.ndarray, data_sizes: np.ndarray) -> None:
    """Fill in the table that has a row for each HDU before it."""
    columns = fits.BinTableHDU.fromstring(index.header_bytes() + index.data.tobytes()).columns
    if index.whole("NAXIS2") != len(starts):
        raise ValueError("damaged: the INDEX extension does not list the HDUs before it")
    rows = np.frombuffer(index.data, columns.dtype.newbyteorder(">"), len(starts))
    rows["HDRADDR"], rows["DATADDR"], rows["DATSIZE"] = *starts.T, data_sizes
