"""Reading an output's record of itself, and telling whether it is the one that is wanted."""

from pathlib import Path

from .._api.record import Cards
from . import disk
from .hdu import Hdu
from .settings import Settings
from .writing import FORMAT


def stamp(digest: str, settings: Settings, edits: str, company: str) -> Cards:
    """Return the cards that tie an output to all that it was made from."""
    cards = {
        "CRINPUT": (digest, "Digest of the input file"),
        "CRSETUP": (settings.fingerprint(), "Digest of the settings"),
        "CREDITS": (edits, "Digest of the edits"),
        "CRGROUP": (company, "Digest of its group of files"),
    }
    return {key: card for key, card in cards.items() if card[0]}


def masks_of(hdus: list[Hdu]) -> list[Hdu]:
    """Return the CRMASKs among HDUs of this or any earlier format, with the cards of this one."""
    masks = [Hdu(hdu.cards, hdu.data) for hdu in hdus if "CRFORMAT" in hdu and "CRSCIHDU" in hdu]
    for mask in masks:
        if mask.whole("CRFORMAT") > FORMAT:
            raise ValueError(f"is of format {mask['CRFORMAT']}, which needs a later crrhoads")
        if mask["CRFORMAT"] == 1:
            # It took every image for a single, direct one, and did not read the type of frame.
            for key, value in {"CRFRAMES": 1, "CRKIND": "image", "CRFRTYPE": ""}.items():
                mask.set(key, value)
    return masks


def finished_masks(
    source: disk.FitsFile, target: Path, wanted: Cards, settings: Settings
) -> list[Hdu]:
    """
    Return the CRMASKs of an output that has the ``wanted`` stamp.

    Return none if only its edits or its group have changed, and otherwise raise ValueError.
    """
    try:
        # The masks take at most as much room again as the images.
        masks = _checked(source, _read(target, 3 * settings.max_bytes), wanted)
        if "CREDITS" in masks[0] and settings.edits is None:
            raise ValueError("has edits in it, whose directory was not given as edits (--edits)")
    except ValueError as error:
        raise ValueError(
            f"{target} exists and {error}; use overwrite (--overwrite) to replace it"
        ) from None
    current = (masks[0].get(key) == wanted.get(key, [None])[0] for key in ("CREDITS", "CRGROUP"))
    return masks if all(current) else []


def _read(target: Path, limit: float) -> disk.FitsFile:
    try:
        return disk.read(target, limit)
    except ValueError as error:
        raise ValueError(f"is not a finished output ({error})") from None


def _checked(source: disk.FitsFile, output: disk.FitsFile, wanted: Cards) -> list[Hdu]:
    hdus = output.hdus
    masks = masks_of(hdus[len(source.hdus) :])
    if not masks:
        raise ValueError("is not a finished output of this input")
    if masks[0].get("CRINPUT") != wanted["CRINPUT"][0]:
        raise ValueError("was made from a different input")
    if masks[0].get("CRSETUP") != wanted["CRSETUP"][0]:
        raise ValueError("was made with other settings, or by another version")
    # An HDU is written to fail its checksums just as it did in the input, and no otherwise.
    expected = [hdu.checksum_errors for hdu in source.hdus]
    expected += [(0, 0)] * (len(hdus) - len(expected))
    whole = masks[0].get("CRNHDUS") == len(hdus) and output.tail == source.tail
    summed = all(hdu.get("CHECKSUM") for hdu in hdus)
    if not (whole and summed and expected == [hdu.checksum_errors for hdu in hdus]):
        raise ValueError("has been damaged or edited since it was written")
    return masks
