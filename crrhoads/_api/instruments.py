"""
Which header cards give an instrument's gain, type of frame and set-up.

To teach crrhoads an instrument, add a row and its source. What a file's extensions and mask bits
mean is in ``_fits/conventions.py``.

Strings are regular expressions, matched in full against keywords and values in capitals.
A dict maps keywords to values, and holds if any one of its cards does.

Sources, by the tags used below:

[BANZAI]   lco-banzai 1.40: cosmic.py, settings.py
[DESI]     desispec 0.70: maskbits.py, preproc.py, io/image.py; desidatamodel: preproc
[JWST]     stdatamodels 6.1: dqflags.py, and the core, ramp and level1b schemas
[PypeIt]   pypeit 2.0: spectrographs/, spec2dobj.py, images/
[seen]     the cards and comments of a real frame from that instrument
"""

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
# The FWHM in pixels, before the pixels blur it, at the wavelength at which the camera is sharpest.
# A pattern is matched against TELESCOP, INSTRUME and DETECTOR, joined by slashes.
CAMERAS = {
    # WFC3 Instrument Handbook, section 6.6 (1.6 to 2.3) and table 7.5 (0.97 at 800 nm).
    r".*/wfc3/uvis": 1.6,
    r".*/wfc3/ir": 0.95,
    # Estimates, rounded down: about 0.10" on pixels of 0.05", and 0.06" on 0.027".
    r".*/acs/wfc.*": 1.8,
    r".*/acs/hrc": 1.8,
    # An estimate: the wide-field pixels of 0.1" are as wide as the core.
    r".*/wfpc2/.*": 1.0,
    # JWST User Documentation: NIRCam reaches 2 pixels at 2 and 4 microns and NIRISS at 3.8, which
    # are scaled here to the bluest filters. MIRI's F560W has 1.88.
    r"jwst/nircam/nrc[ab](long|5)": 1.3,
    r"jwst/nircam/.*": 0.9,
    r"jwst/niriss/.*": 0.6,
    r"jwst/miri/.*": 1.7,
    # An estimate, rounded down: about 1.4" on pixels of 1.2". A real frame measures 1.08.
    r"spitzer/irac/.*": 1.0,
    # Estimates: about half of a centred star's light is in one pixel. Kepler measures 1.16.
    r"kepler/.*": 0.9,
    r"tess/.*": 0.9,
}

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
