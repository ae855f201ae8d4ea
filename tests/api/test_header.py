"""A frame's type and kind, from its header."""

import pytest

from crrhoads._api.header import frame_type, implied_kind

CASES = [
    ({}, None, None),
    ({"IMAGETYP": "Bias Frame"}, "bias", "dark"),
    ({"imagetyp": "zero", "OBJECT": "postflats-BIAS", "EXPTIME": 0}, "bias", "dark"),
    ({"IMAGETYP": "DARK", "OBSTYPE": "IMAGING", "TARGNAME": "DARK"}, "dark", "dark"),
    ({"OBSTYPE": "DARK", "OBJECT": "dark 600s", "DISPAXIS": 1}, "dark", "dark"),
    ({"OBSTYPE": "DARK", "EXPTIME": 0}, "bias", "dark"),
    ({"HIERARCH ESO DPR TYPE": "DARK", "HIERARCH ESO DPR TECH": "IMAGE"}, "dark", "dark"),
    ({"EXP_TYPE": "NRC_DARK"}, "dark", "dark"),
    # None of these may be taken for a frame with no light.
    ({"IMAGETYP": "Dark sky flat"}, "flat", None),
    ({"IMAGETYP": "dark time"}, None, None),
    ({"OBJECT": "dark"}, None, None),
    ({"OBSTYPE": "OBJECT", "OBJECT": "Bias"}, "object", None),
    ({"OBSTYPE": "DARK", "OBJECT": "M13"}, "dark", None),
    ({"OBSTYPE": "DARK", "OBJECT": "Dark Doodad"}, "dark", None),
    ({"OBSTYPE": "DARK", "SHUTTER": "OPEN"}, "dark", None),
    ({"IMAGETYP": "dark", "OBSTYPE": "object"}, "object", None),
    ({"IMAGETYP": "zero", "EXPTIME": 300}, "bias", None),
    ({"OBSTYPE": 1}, None, None),
    # A lamp has light, and is a spectrum only if it is said to be dispersed.
    ({"OBSTYPE": "OBJECT", "OBJECT": "Dome flat V"}, "flat", None),
    ({"OBSTYPE": "OBJECT", "OBJECT": "Arcturus"}, "object", None),
    *(({"OBJECT": name}, "flat", None) for name in ("skyflat_r", "V flat 3", "Flat field")),
    *(({"OBJECT": name}, "arc", None) for name in ("HeNeAr arc 30s", "ThAr", "comp lamp")),
    *(
        ({"IMAGETYP": "object", "OBJECT": name}, "object", None)
        for name in (
            "Sunburst Arc",
            "HD 1234 comp",
            "comp 2",
            "A370 arc",
            "Flatiron",
            "Radcliffe Wave",
        )
    ),
    ({"IMAGETYP": "comp"}, "arc", None),
    ({"ESO DPR TYPE": "LAMP,WAVE", "ESO DPR TECH": "ECHELLE,SLIT"}, "arc", "spectrum"),
    ({"ESO DPR TYPE": "FLAT,SKY", "ESO DPR TECH": "IMAGE"}, "flat", "image"),
    ({"IMAGETYP": "Light Frame"}, "object", None),
    ({"IMAGETYP": "EXT", "OBSTYPE": "IMAGING"}, "object", "image"),
    ({"OBSTYPE": "SPECTROSCOPIC"}, None, "spectrum"),
    ({"EXP_TYPE": "NRS_FIXEDSLIT"}, None, "spectrum"),
    ({"EXP_TYPE": "MIR_IMAGE"}, None, "image"),
    ({"DISPAXIS": 2}, None, "spectrum"),
    ({"DISPAXIS": 0}, None, None),
    ({"GRATING": "R400+_G5325"}, None, "spectrum"),
    ({"GRATING": "MIRROR", "DISPAXIS": 1}, None, None),
    ({"DISPERSE": "300GPM"}, None, "spectrum"),
    ({"ALGRNM": "Open_(Lyot)", "DISPAXIS": 2}, None, None),
    ({"GRATING": -9999}, None, None),
    ({"GRANAME": "400/8500", "GRISNAME": "clear"}, None, None),
    ({"OBSTYPE": "IMAGING", "DISPAXIS": 1}, None, None),
]


@pytest.mark.parametrize(("header", "what", "kind"), CASES, ids=str)
def test_type_and_kind(header, what, kind):
    assert (frame_type(header), implied_kind(header)) == (what, kind)
