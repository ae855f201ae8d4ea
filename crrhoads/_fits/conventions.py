"""
What observatories' extensions and mask bits mean: the tables, and the look-ups in them.

To teach crrhoads a pipeline, add a row and its source. Patterns are written as in
``_api/instruments.py``, which has the cards that describe an exposure.

Sources, by the tags used below:

[BANZAI]   lco-banzai 1.40: cosmic.py, settings.py
[casacore] casacore: FITSImgParser.cc, FITSErrorImage.cc, which read ESO's HDUCLASn cards
[CP]       legacypipe: bits.py, image.py, decam.py, on NOIRLab's Community Pipeline
[DES]      despyfits: DESImage.py and the mask bits
[DESI]     desispec 0.70: maskbits.py, preproc.py, io/image.py; desidatamodel: preproc
[Euro3D]   mpdaf: the Euro3D flags
[Gemini]   DRAGONS: DQ definitions
[HST]      hstcal: wf3dq.h; drizzlepac 3.11: astrodrizzle.cfg; wfc3tools: sampinfo
[JWST]     stdatamodels 6.1: dqflags.py, and the core, ramp and level1b schemas
[Kepler]   lightkurve 2.6: targetpixelfile.py
[PypeIt]   pypeit 2.0: spectrographs/, spec2dobj.py, images/
[Rubin]    afw: Mask.cc, MaskedImage.cc; lsst-images 30: _mask.py, fits/
[seen]     the cards and comments of a real frame from that instrument
"""

import re
from dataclasses import dataclass, replace
from enum import Enum

from astropy import units as u

from .._api.header import Keywords
from .._regions.celestial import quietly
from .hdu import Hdu

# The ways in which BUNIT is spelt, in lower case.
_UNITS = {
    r"(adu|count|cnt|ct|dn|data ?number)s?": u.adu,
    r"e-?|(photo-?)?electrons?": u.electron,
}
# How spectra spell the units of flux. To astropy, the "A" of IRAF's "erg/cm2/s/A" is an ampere.
_FLUX_SPELLINGS = {
    r"(?i)\bflam\b": "erg / (s cm2 Angstrom)",
    r"(?i)\bfnu\b": "erg / (s cm2 Hz)",
    r"\bergs\b": "erg",
    r"\b(A|[aA]ng(stroms?)?)\b": "Angstrom",
}
# Images in electrons with no BUNIT, which keep the gains that were applied [DESI].
IN_ELECTRONS = ({"INSTRUME": "DESI"}, {"EXTNAME": "IMAGE"})
# The third axis of a cube that was resampled from spectra, and is not a stack of frames.
SPECTRAL_CUBE = {"CTYPE3": "(WAVE|AWAV|FREQ|VRAD|VOPT|VELO).*"}
# The reads of an infrared ramp. HST gives each an extension and a number [HST], and JWST puts
# them along the third of four axes [JWST]. The products to clean are the fitted slopes.
READ_NUMBER_KEY = "SAMPNUM"
RAMP_MODELS = {"DATAMODL": "(SUPERSTRIPE)?RAMPMODEL|LEVEL1BMODEL"}
# No FITS integer has more bits.
_MASK_BITS = 64


class Role(Enum):
    """What an image extension holds. For an error, the value is its power of sigma."""

    DEVIATION = 1
    VARIANCE = 2
    INVERSE_DEVIATION = -1
    INVERSE_VARIANCE = -2
    # One of the terms whose sum is the variance.
    VARIANCE_PART = "part"
    MASK = "mask"
    WEIGHT = "weight"
    SCIENCE = "science"
    OTHER = "other"


# The first match wins. These overrule an extension's name.
ROLE_CARDS = (
    (Role.DEVIATION, {"HDUCLAS3": "RMSE", "UTYPE": "STDDEVUNCERTAINTY"}),  # [casacore], astropy
    (Role.VARIANCE, {"HDUCLAS3": "MSE", "UTYPE": "VARIANCEUNCERTAINTY"}),
    (Role.INVERSE_DEVIATION, {"HDUCLAS3": "INVRMSE"}),
    (Role.INVERSE_VARIANCE, {"HDUCLAS3": "INVMSE", "UTYPE": "INVERSEVARIANCE"}),
    (Role.OTHER, {"UTYPE": "UNKNOWNUNCERTAINTY"}),
    (Role.WEIGHT, {"HDUCLAS3": "MASKONE"}),
    (Role.VARIANCE, {"EXTTYPE": "VARIANCE"}),  # [Rubin]
    (Role.MASK, {"EXTTYPE": "MASK", "HDUCLAS2": "QUALITY", "PRODTYPE": "DQMASK"}),  # and [CP]
    (Role.MASK, {"DES_EXT": "MASK|MSK"}),  # [DES]
    (Role.WEIGHT, {"PRODTYPE": "WTMAP", "DES_EXT": "WEIGHT|WGT"}),
    (Role.OTHER, {"PRODTYPE": "EXPMAP"}),
)
# The first match wins, against any run of the words in a name: INV_VAR, or ERR in CCD1.ERR.
ROLE_NAMES = (
    (Role.VARIANCE_PART, "VAR (POISSON|RNOISE|FLAT)"),  # [JWST]
    # What the variance was made from: [DESI], [PypeIt].
    (Role.OTHER, "POISSON|RNOISE|READ ?NOISE|RD ?NOISE|RON|RN 2 IMG|BASE VAR"),
    (Role.OTHER, "SKY(FIT|VAR|ERR)?|BKGD?|BACKGROUND|[A-Z]*MODEL|PSF(IMAGE)?|WAVE(LENGTH|IMG)?"),
    (Role.OTHER, "TILTS|SCALEIMG|IMG SCALE|NIMG|(AMP|DET) IMG"),  # [PypeIt]
    (Role.OTHER, "CON|CTX|SAMP|TIME|WCSDVARR|IMARR|AREA|ZEROFRAME"),  # HST [seen], [JWST]
    (Role.OTHER, "APERTURE"),  # [Kepler]
    (Role.OTHER, "(CR|OBJ(ECT)?|SRC|SOURCE|STAR|SEG|SLIT) ?MASK|SEGMAP|FLAGS?"),
    (Role.OTHER, "EXPMAP|THUMBNAIL|PREVIEW"),
    (Role.INVERSE_VARIANCE, "[A-Z]*IVAR(RAW)?|[A-Z]*INV(ERSE)? ?VAR(IANCE)?"),
    (Role.INVERSE_DEVIATION, "INV(ERSE)? ?(ERR(OR)?|SIGMA)"),
    (Role.WEIGHT, "WHT|WGT|WEIGHTS?(MAP)?|WTMAP|GOOD ?(PIX(ELS?)?|MASK)|GPM"),
    (Role.VARIANCE, "[A-Z]*VAR(IANCE)?|STAT"),
    (Role.DEVIATION, "[A-Z]*ERR(OR)?S?(DATA|MAP)?|SIGMA|STD ?DEV|RMS|NOISE|UNCERT(AINTY)?"),
    (Role.MASK, "[A-Z]*(DQ|BPM)|(BAD|BPM|DQ|FULL|PIX|PIXEL)?MASK|QUAL(ITY|DATA)?"),
    (Role.MASK, "BAD ?PIX(ELS?)?(MAP|MASK)?"),
    (Role.SCIENCE, "SCI(ENCE|DATA|IMG)?"),
)
# These yield to a name, since a plane's header is often a copy of its image's.
WEAK_ROLE_CARDS = (
    (Role.OTHER, {"HDUCLAS2": "ERROR"}),
    (Role.SCIENCE, {"EXTTYPE": "IMAGE", "HDUCLAS2": "DATA", "DES_EXT": "IMAGE"}),
)
# Cards in which an image names its planes, or a plane its image [casacore].
POINTER_KEYS = ("SCIDATA", "ERRDATA", "QUALDATA")
# Words that, like a number, only tell one detector or channel from another.
DETECTOR_WORDS = "[A-Z]|[UL][LR]|CCD|CHIP|AMP|DET|LEFT|RIGHT|UPPER|LOWER|RED|GREEN|BLUE"


@dataclass(frozen=True)
class Flags:
    """What one pipeline's mask bits mean. It applies if a plane's ``name`` and any card match."""

    name: str
    cards: dict[str, str]
    hit: int
    # The bits that mean a pixel is unusable, unless the header lists them. Others only inform.
    bad: int = -1
    # The bits with which the pipeline marks a hit that it may have left in the pixels.
    left_in: int = 0
    # The bits for a hit that crrhoads only flags, if they differ from ``hit``.
    unrepaired: int = 0


ANY_NAME, ANY_CARD = ".*", {"BITPIX": ".*"}
# HST's serious flags [seen], and ESO's [casacore].
BAD_BITS_KEYS = ("SDQFLAGS", "QUALMASK")
# Rubin's masks name their own bits, and set others on every detected source [Rubin].
RUBIN_HIT, RUBIN_BAD = "CR|COSMIC_RAY", "BAD|SAT|SATURATED|NO_DATA"
# Its pipeline also sets this where it has filled a hit.
RUBIN_FILLED = "INTRP"
_PYPEIT = {"PIPELINE": "PYPEIT", "VERSPYP": ".+", "BIT0?1": "CR"}
_ESO = {"HDUCLASS|ORIGIN|TELESCOP": "ESO.*"}
# The first match wins.
FLAGS = (
    Flags(ANY_NAME, {"HDUCLAS3": "MASKZERO", "HDUCLASS": "SDSS"}, hit=1),
    # AstroDrizzle sets and clears 4096, and the calibration pipelines set 8192 [HST].
    Flags("DQ", {"TELESCOP": "HST"}, hit=4096 | 8192, left_in=4096 | 8192),
    # DO_NOT_USE is 1, JUMP_DET 4, OUTLIER 16 and NON_SCIENCE 512 [JWST].
    Flags("[A-Z]*DQ", {"TELESCOP": "JWST"}, hit=4, bad=1 | 512, left_in=4 | 16, unrepaired=1 | 4),
    Flags("[A-Z]*BPM", {"ORIGIN": "LCO(GT)?"}, hit=8, left_in=8),  # [BANZAI]
    Flags("MASK", {"INSTRUME": "DESI"}, hit=16, left_in=16),  # [DESI]
    # CR; all but EXTRACT [PypeIt].
    Flags(ANY_NAME, _PYPEIT, hit=2, bad=~256, left_in=2),
    # From version 3.5 the values are codes and not bits [CP].
    Flags(ANY_NAME, {"PLVER": r"V?(3\.([5-9]|\d\d)|[4-9]|\d\d)\b.*"}, hit=5),
    # 32 marks a bright star [DES], [CP].
    Flags(ANY_NAME, {"INSTRUME": "DECAM", "DES_EXT|PLVER": ".+"}, hit=16, bad=~32, left_in=16),
    # The five lowest bits are tellurics, ghosts, pickup and hits already removed [Euro3D].
    Flags(ANY_NAME, {"HDUCLAS3": "FLAG32BIT"}, hit=16, bad=~31, left_in=32, unrepaired=32),
    Flags("DQ|QUAL.*", _ESO, hit=16, bad=~31, left_in=32, unrepaired=32),
    # Non-linear and overlapping pixels are usable [Gemini].
    Flags("DQ", {"TELESCOP": "GEMINI.*"}, hit=8, bad=~(2 | 32), left_in=8),
    Flags("DQ", ANY_CARD, hit=8),
    Flags(ANY_NAME, ANY_CARD, hit=1),
)


def name_of(hdu: Hdu) -> str:
    """Return an HDU's name in capitals, which is empty if it has none."""
    name = str(hdu.get("EXTNAME") or "").strip().upper()
    return "" if name == "COMPRESSED_IMAGE" else name


def version_of(hdu: Hdu) -> int | str:
    """Return EXTVER, which by the FITS standard is 1 if it is missing."""
    version = hdu.get("EXTVER")
    return 1 if version is None else version


def words_of(hdu: Hdu) -> list[str]:
    """Return the words and numbers in an HDU's name."""
    return re.findall(r"[A-Z]+|\d+", name_of(hdu))


def is_named(hdu: Hdu, pattern: str) -> bool:
    """Tell whether any run of the words in an HDU's name matches a regular expression."""
    return bool(re.search(rf"(?<!\S)({pattern})(?!\S)", " ".join(words_of(hdu))))


def inherited(*hdus: Hdu) -> Hdu:
    """Return one header, in which each card comes from the first HDU that has it."""
    return Hdu(card for hdu in hdus for card in hdu.cards)


def role_of(hdu: Hdu, primary: Hdu) -> Role | None:
    """Return what an HDU is labelled as, if anything."""
    # Our own CRMASK is nobody's plane, and nor is a part of Rubin's PSF or background.
    if "CRSCIHDU" in hdu or (lists_offsets(primary) and "/" in name_of(hdu)):
        return Role.OTHER
    cards = hdu.cards
    if not primary.data.size:
        # NOIRLab's masks and weights are files of their own, and say so once, at the top.
        cards = cards + primary.select("PRODTYPE")
    own = Keywords(Hdu(cards))
    roles = [
        *(role for role, patterns in ROLE_CARDS if own.matches(patterns)),
        *(role for role, pattern in ROLE_NAMES if is_named(hdu, pattern)),
        *(role for role, patterns in WEAK_ROLE_CARDS if own.matches(patterns)),
    ]
    return next(iter(roles), None)


def flags_of(mask: Hdu, header: Hdu) -> Flags:
    """Return what the bits of a mask mean. The ``header`` is that of its image."""
    cards = Keywords(inherited(mask, header))
    if named := _named_bits(Keywords(mask)) or _named_bits(cards):
        hit, bad, filled = (
            sum({bit for name, bit in named.items() if re.fullmatch(pattern, name)})
            for pattern in (RUBIN_HIT, RUBIN_BAD, RUBIN_FILLED)
        )
        return Flags(ANY_NAME, {}, hit | filled, bad, unrepaired=hit)
    flags = next(f for f in FLAGS if is_named(mask, f.name) and cards.matches(f.cards))
    listed = (cards.value(key) for key in BAD_BITS_KEYS)
    # A plain mask is true or false, whatever flags the image's header once described.
    bad = next((bits for bits in listed if type(bits) is int and flags.hit > 1), flags.bad)
    return replace(flags, bad=bad)


def unit_of(header: Hdu) -> u.UnitBase:
    """Return the unit that BUNIT means. Raw frames often have none, and are in adu."""
    text = str(header.get("BUNIT") or "").strip()
    if not text:
        cards = Keywords(header)
        return u.electron if all(map(cards.matches, IN_ELECTRONS)) else u.adu
    for pattern, unit in _UNITS.items():
        rate = r"(?P<rate> ?(/|per) ?s(ec|econd)?| s-1)?"
        if match := re.fullmatch(f"({pattern})( ?/ ?pix(el)?)?{rate}", text.lower()):
            return unit / u.s if match["rate"] else unit
    for pattern, standard in _FLUX_SPELLINGS.items():
        text = re.sub(pattern, standard, text)
    with quietly():
        unit = u.Unit(text, parse_strict="silent")
    return u.one if isinstance(unit, u.UnrecognizedUnit) else unit


def exposed_region(hdu: Hdu, primary: Hdu, shape: tuple[int, ...]) -> tuple[slice, slice]:
    """
    Return the rows and columns of DATASEC, or else of TRIMSEC, or else of the whole frame.

    A section that does not fit the frame is left from before a trim, and is ignored.
    """
    height, width = shape
    inherits = hdu.get("INHERIT", primary.get("INHERIT")) is True
    for header in (hdu, primary) if inherits else (hdu,):
        # ccdproc notes that it has trimmed a frame, but leaves the sections as they were.
        if "TRIMIM" in header:
            break
        for key in ("DATASEC", "TRIMSEC"):
            text = str(header.get(key)).replace(" ", "")
            if match := re.match(r"\[(\d+):(\d+),(\d+):(\d+)", text):
                (x1, x2), (y1, y2) = (sorted(map(int, match.group(n, n + 1))) for n in (1, 3))
                if 1 <= x1 < x2 <= width and 1 <= y1 < y2 <= height:
                    return slice(y1 - 1, y2), slice(x1 - 1, x2)
    return slice(0, height), slice(0, width)


def _named_bits(cards: Keywords) -> dict[str, int]:
    """Return the value of each bit that a mask's header names, in either of Rubin's ways."""
    current = {
        cards.text(key): cards.value(f"MSKM{key[4:]}") for key in cards.keys_like(r"MSKN\d+")
    }
    places = {key.removeprefix("MP_"): cards.value(key) for key in cards.keys_like(r"MP_\w+")}
    older = {name: 1 << n for name, n in places.items() if type(n) is int and 0 <= n < _MASK_BITS}
    # Another pipeline may start a keyword with MP_ too.
    return {name: bit for name, bit in current.items() if type(bit) is int} or (
        older if "CR" in older else {}
    )


def lists_offsets(primary: Hdu) -> bool:
    """Tell whether a file lists where each HDU starts, as Rubin's ``lsst.images`` does."""
    return "JSONADDR" in primary
