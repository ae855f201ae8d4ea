"""``protect`` as apertures, regions, coordinates and files."""

import numpy as np
import pytest
import regions
from astropy import units as u
from astropy.nddata import CCDData
from helpers import blank
from joint.stacks import Shot, stack
from photutils import aperture

import crrhoads

WCS = Shot(shape=(120, 130)).wcs()
PLACE, CENTRE = WCS.pixel_to_world(40, 70), regions.PixCoord(40, 70)
FORMS = {
    "aperture": aperture.CircularAperture((40, 70), 3),
    "apertures": aperture.EllipticalAperture([(40, 70), (-50, 10)], 4, 2),
    "tiny aperture": aperture.CircularAperture((40.3, 70.3), 0.1),
    "sky aperture": aperture.SkyCircularAperture(PLACE, 1 * u.arcsec),
    "region": regions.RectanglePixelRegion(CENTRE, 5, 3),
    "point": regions.PointPixelRegion(CENTRE),
    "line": regions.LinePixelRegion(regions.PixCoord(10, 40), regions.PixCoord(70, 100)),
    "compound": regions.CirclePixelRegion(CENTRE, 3) | regions.CirclePixelRegion(CENTRE, 5),
    "sky region": regions.CircleSkyRegion(PLACE.galactic, 1 * u.arcsec),
    "regions with a hole": regions.Regions(
        [
            regions.CirclePixelRegion(CENTRE, 30),
            regions.CirclePixelRegion(regions.PixCoord(55, 70), 3, meta={"include": False}),
        ]
    ),
    "coordinates": PLACE.fk4,
    "list": [aperture.CircularAperture((5, 5), 2), WCS.pixel_to_world([40, 900], [70, 0])],
    "pixel file": "image\ncircle(41,71,3)",
    "sky file": f'icrs\ncircle({PLACE.ra.deg},{PLACE.dec.deg},1")',
}


@pytest.mark.parametrize("name", FORMS)
def test_each_form_spares_its_place_and_no_other(name, tmp_path):
    ccd, protect = CCDData(blank(), unit="adu", wcs=WCS), FORMS[name]
    ccd.data[70, [40, 55]] += 4000
    if isinstance(protect, str):
        (protect := tmp_path / "keep.reg").write_text(FORMS[name])
    assert crrhoads.detect(ccd, protect=protect).crmask[70, [40, 55]].tolist() == [False, True]


@pytest.mark.parametrize("form", ["pixels", "pixels, no WCS", "sky", "sky, first WCS only"])
def test_protection_follows_the_sky_through_a_series(form):
    shots = [Shot(), Shot(shift=14 - 9j), Shot(shift=-11 + 16j, degrees=40)]
    exposures, target = stack(shots, headers=form != "pixels, no WCS", struck=0), 101 + 150j
    ccds, places = [one.ccd for one in exposures], [s.place(np.array([target]))[0] for s in shots]
    for ccd, place in zip(ccds, np.round(places), strict=True):
        ccd.data[int(place.imag), int(place.real)] += 2e4
        ccd.data[150, 101] += 2e4 * (place != target)
    protect = aperture.CircularAperture((101, 150), 5)
    if "sky" in form:
        protect = protect.to_sky(ccds[0].wcs)
    for ccd in ccds[1:] if "first" in form else []:
        ccd.wcs = None
    results = crrhoads.cosmicray_joint(ccds, protect=protect)
    for result, place in zip(results, np.round(places), strict=True):
        assert not result.mask[int(place.imag), int(place.real)]
        assert result.mask[150, 101] == (place != target)


def test_a_place_that_cannot_be_followed_is_warned_of():
    ccds = [one.ccd for seed in (0, 5) for one in stack([Shot()], seed, headers=False)]
    with pytest.warns(crrhoads.CosmicRayWarning) as said:
        crrhoads.cosmicray_joint(ccds, protect=aperture.CircularAperture((101, 150), 5))
    assert sum("ccds[1]" in (text := str(w.message)) and "followed" in text for w in said) == 1


def test_a_place_is_carried_into_the_exposures_of_another_filter():
    ccds = [one.ccd for one in stack([Shot(shift=shift) for shift in (0, 3, 20j, 23j)], struck=0)]
    for ccd, name in zip(ccds, "ggrr", strict=True):
        ccd.meta["FILTER"] = name
    ccds[3].data[[150, 173], 101] += 2e4
    with pytest.warns(crrhoads.CosmicRayWarning, match="differ in FILTER"):
        results = crrhoads.cosmicray_joint(ccds, protect=aperture.CircularAperture((101, 150), 7))
    assert results[3].mask[[150, 173], 101].tolist() == [True, False]


def test_a_place_that_protects_nothing_is_warned_of():
    with pytest.warns(crrhoads.CosmicRayWarning, match="protect covers no pixel"):
        crrhoads.detect(blank(), protect=aperture.CircularAperture((500, 10), 5))
