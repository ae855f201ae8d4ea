"""
What observatories' headers mean. To teach crrhoads an instrument, add a row and its source.

Strings are regular expressions, matched in full against keywords and values in capitals.
A dict maps keywords to values, and holds if any one of its cards does.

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
[Lick]     lick_archive: the Nickel metadata reader
[PypeIt]   pypeit 2.0: spectrographs/, spec2dobj.py, images/
[Rubin]    afw: Mask.cc, MaskedImage.cc; lsst-images 30: _mask.py, fits/
[seen]     the cards and comments of a real frame from that instrument
"""

from dataclasses import dataclass
from enum import Enum

# The camera. The first row with a usable card wins, and a row's cards are its amplifiers'.

GAIN_KEYS = (
    "ATODGN[A-D]|ATODGAIN",  # HST's calibrated gains, which are 0 if not filled in [seen]
    "EGAINSAV",  # SharpCap: at the bit depth that was saved, which EGAIN is not
    "EGAIN",
    "CCDGAIN",
    "GAIN",
    r"ESO DET\d? OUT\d* CONAD",  # The GAIN beside it is the inverse; UVES [seen]
    r"GAIN_?([A-H]|\d\d?)",  # DECam [seen], [DESI]
)
READNOISE_KEYS = (
    *("RDNOISE", "READNOIS", "READNSE", "RON", "ENOISE"),
    "RONOISE",  # Spitzer [seen]
    r"ESO DET\d? OUT\d* RON",  # UVES [seen]
    r"(RDNOISE|READNSE|OBSRDN)[A-H1-9]",  # DECam and HST [seen], [DESI]
)
SATURATION_KEYS = ("SATURATE", "SATLEVEL", "SATURAT[A-D]")  # DECam [seen]
# JWST's EXPOSURE is a serial number [JWST], and Kepler's is in days [seen].
EXPOSURE_KEYS = ("EXPTIME", "XPOSURE", "EFFEXPTM", "EXPOSURE", "LIVETIME", "ITIME", "ESO DET DIT")
# Words in a gain's comment that mark it as a setting; the second lot only if it names no unit.
GAIN_COMMANDED = "COMMANDED"  # HST [seen]
GAIN_SETTING = r"\b(INDEX|SETTING|CODE|MODE|ISO|DB)\b"  # Lick [seen]
# Cards beside which a gain with no unit is a setting: CMOS cameras' own, and HST's.
GAIN_SETTING_BESIDE = {
    "GAIN": "EGAIN|OFFSET|BLKLEVEL|ISO|ISOSPEED",
    "CCDGAIN": "ATODGN[A-D]|ATODGAIN",
}
# Images in electrons with no BUNIT, which keep the gains that were applied [DESI].
IN_ELECTRONS = ({"INSTRUME": "DESI"}, {"EXTNAME": "IMAGE"})

# The frame's type. Values are those that [PypeIt], [BANZAI], [DESI] and [JWST] look for.

TYPE_KEYS = "IMAGETYP|OBSTYPE|OBS-TYPE|IMTYPE|IMGTYPE|EXPTYPE|EXP_TYPE|DATA-TYP|ESO DPR TYPE"
# The first match wins. Only a value with no other word in it is a bias or a dark.
FRAME_TYPES = {
    "bias": r"(MASTER.?)?(BIAS|ZERO)( FRAME)?( \(\d+\))?",
    "dark": r"(MASTER.?|(FGS|MIR|NIS|NRC|NRS)_)?DARK(ALL|IMG|MRS| FRAME)?( \(\d+\))?",
    "flat": r".*(FLAT|TWILIGHT).*",
    "arc": r"(.*[ ,_])?(ARCS?|ARCLAMP|COMP|COMPARISON|WAVE|AUTOWAVE|THAR|FEAR)([ ,_-].*)?",
    "object": r"(OBJECT|TARGET|SCI|SCIENCE|LIGHT|EXPOSE|STANDARD|STD|EXT)\b.*",
}
# Observers name their lamps in OBJECT, but "Sunburst Arc" and "HD 1234 comp" are targets. So it
# names a lamp only if its other words are of this kind, with any number or band after them.
_LAMP_WORD = (
    r"(DOME|SKY|TWI(LIGHT)?|EVENING|MORNING|INT(ERNAL)?|MASTER|PIXEL|SLIT|QUARTZ|HALOGEN|LAMPS?"
    r"|FIELD|BAND|RED|BLUE|ON|OFF|(HE|NE|AR|HG|CD|KR|XE|TH|FE|CU|ZN){1,6}|[UBVRIGZYJHK]'?)"
)
_COUNT = r"\d[\d.]*+(S|SEC)?"
_LAMP_NAME = rf"({_LAMP_WORD}[ _-]?){{0,4}}(%s){_LAMP_WORD}?([ _-]{_LAMP_WORD}|[ _-]?{_COUNT})*"
LAMP_NAMES = {
    "flat": _LAMP_NAME % "FLATS?" + "|TWILIGHT",
    "arc": _LAMP_NAME % "ARCS?|THAR|FEAR|(COMP|COMPARISON)[ _-]?LAMP" + "|COMP",
}
# What the OBJECT card of a frame with no light may hold. Anything else could be a target.
NO_TARGET = (
    "|N/?A|NONE|UNKNOWN|TEST|CALIB.*"
    "|(.*[^A-Z])?(MASTER)?(BIAS(ES)?|ZEROS?|DARKS?)([^A-Z]+(S|SEC)?| FRAME)?"
)
SHUTTER_OPEN = {"SHUTTER|CAMSHUT": "OPEN"}  # Gemini and DECam [seen]
_DISPERSERS = (  # [PypeIt]
    "GRATING|GRISM|GRISM_N|GRATNG_N|GRANAME|GRISNAME|GRATNAME|GRATENAM|ALGRNM|DISPERS[ER1]?"
)
DISPERSED = {
    "DISPAXIS": "[12]",  # STIS and ISIS [seen]
    "OBSTYPE|IMAGETYP": "SPECTROSCOPIC|SPECTRUM",  # STIS [seen]
    "CTYPE[12]": "WAVE.*|AWAV.*",  # STIS [seen]
    "ESO DPR TECH": "(SPECTRUM|ECHELLE|MOS|MXU|IFU)(,.*)?",  # UVES [seen]
    "EXP_TYPE": ".*_(WFSS|.*GRISM|SOSS|MRS|LRS-.*|FIXEDSLIT|MSASPEC|IFU|BRIGHTOBJ)",  # [JWST]
    # A disperser's name gives its ruling, as R400+_G5325 and 600/4310 do [seen].
    _DISPERSERS: r"(?!.*(MIRROR|OPEN|CLEAR|NONE|IMAG|^-)).*\d{3}.*",
}
IMAGED = {
    "OBSTYPE": "IMAGING",  # HST [seen]
    "ESO DPR TECH": "IMAGE(,.*)?",
    "EXP_TYPE": "(FGS|MIR|NIS|NRC)_(TS)?IMAGE",  # [JWST]
}
# These do not show that a frame is an image, but they do overrule a stale DISPAXIS.
UNDISPERSED = {_DISPERSERS: ".*(MIRROR|OPEN|CLEAR|NONE|IMAG).*"}  # [PypeIt]
# The third axis of a cube that was resampled from spectra, and is not a stack of frames.
SPECTRAL_CUBE = {"CTYPE3": "(WAVE|AWAV|FREQ|VRAD|VOPT|VELO).*"}
# The reads of an infrared ramp. HST gives each an extension and a number [HST], and JWST puts
# them along the third of four axes [JWST]. The products to clean are the fitted slopes.
READ_NUMBER_KEY = "SAMPNUM"
RAMP_MODELS = {"DATAMODL": "(SUPERSTRIPE)?RAMPMODEL|LEVEL1BMODEL"}

# Which exposures are repeats of each other. Cards are those that [PypeIt] configures by, or [seen].

TARGET_KEYS = ("TARGNAME", "OBJECT", "TARGET", "OBJNAME", "ESO OBS TARG NAME")
# Sexagesimal right ascensions are in hours, and plain ones in degrees.
POINTING_KEYS = (("RA", "DEC"), ("RA_TARG", "DEC_TARG"), ("OBJCTRA", "OBJCTDEC"))
_FILTERS = (
    r"FILT(ER|NAME?)?_?\d{0,2}|FILTERS|FILTERID|INSFILTE|\w\wFILT_N|ISIFILT[AB]|PUPIL|BAND"
    r"|DWFILNAM|FIL\d?NAME|SCIFILT\d|[BR]FILTNAM|(RED|BLU)FILT|(AL|FA|FB)FLTNM"
    "|CHNLNUM"  # Spitzer's channel [seen]
)
# Dispersers whose names do not tell a spectrum from an image.
_OTHER_DISPERSERS = "OPT_ELEM|ISIGRAT|[BR]GRATNAM|DISPID|ECHNAME|XDISPERS|GRM_ID"
SETUP_SHOWN = rf"INSTRUME|{_FILTERS}|{_DISPERSERS}|{_OTHER_DISPERSERS}|ESO INS FILT\d? NAME"
SETUP_KEYS = (
    rf"{SETUP_SHOWN}|TELESCOP|DETECTOR|CAMERA|CAMERAID|ARM|ISIARM|ESO SEQ ARM|BAYERPAT"
    r"|CCDSUM|BINNING|[XY]BINNING|BINAXIS[12]|CCD[XY]BIN|ESO DET\d? WIN\d? BIN[XY]"
    r"|DICHROIC|DICHNAME|BSPLIT_N|ISIDICHR|SLIT_N|SLITNAME|MASKNAME|DECKER|DECKNAME"
    r"|ALAPRTNM|IFUNAM|MASKID|SLITID|SLMSKNAM|SLT_ID|ESO INS (GRAT|GRIS|SLIT|OPTI)\d? NAME"
)
# How a spectrograph's gratings were turned. Numbers need only be close.
GRATING_KEYS = (
    r"CENWAVE|CENTWAVE|WAVELEN|[BR]CWAVE|GRATWLEN|G\dTLTWAV|ESO INS (GRAT|GRIS)\d? WLEN"
    r"|[BR]?GRANGLE|GRTILT(_P)?|GRATTILT|GRT_ANG|TILTPOS|ECHANGL|ECHLPOS|XDANGL|DISPPOS"
)
# The same for its slit, and where that lay. In an image these cards only tell of a dither.
SLIT_KEYS = (
    r"APERTURE|APERNAME|SLIT|SLITW(ID)?|SLITASEC|ISISLITW|ESO INS SLIT\d? WID"
    r"|POSTARG1|ROTSKYPA|TUB"
)
# An extension's own cards that say which detector, or which part of one, it is.
DETECTOR_KEYS = "CCDCHIP|CCDNUM|CCDNAME|CCD_ID|DETECTOR|DET_ID|DETSEC|AMPNAME|ESO DET CHIP ID"
START_KEYS = "EXPSTART|MJD-OBS|DATE-OBS|DATE-BEG|TIME-OBS|UTSTART|UT"
# How many exposures a file holds, in STIS [seen].
REPEAT_KEYS = ("CRSPLIT", "NRPTEXP")

# The planes of a file.


class Role(Enum):
    """What an image extension holds. An error's value is its power of the standard deviation."""

    DEVIATION = 1
    VARIANCE = 2
    INVERSE_DEVIATION = -1
    INVERSE_VARIANCE = -2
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
    # Parts of the variance: [JWST], [DESI], [PypeIt].
    (Role.OTHER, "POISSON|RNOISE|VAR FLAT|READ ?NOISE|RD ?NOISE|RON|RN 2 IMG|BASE VAR"),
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
    """A pipeline's mask bits. It is known by a word in the plane's name and by a card."""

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
