"""The arguments and headers of `cosmicray_joint`. Its results are tested in ``tests/joint``."""

import pytest
from astropy import units as u
from astropy.nddata import CCDData

import crrhoads
from tests.fits.files import sky

pytestmark = pytest.mark.filterwarnings("ignore:.*could not be registered")


@pytest.mark.parametrize(("apply", "unit", "factor"), [(True, u.electron, 2), (False, u.adu, 1)])
def test_gain_apply(apply, unit, factor):
    ccds = [CCDData(sky(n), unit="adu") for n in (0, 1)]
    result = crrhoads.cosmicray_joint(ccds, gain=2, gain_apply=apply)[1]
    assert (result.unit, result.data[0, 0]) == (unit, factor * ccds[1].data[0, 0])


def test_an_unlabelled_exposure_does_not_join_darks():
    ccds = [CCDData(sky(), unit="adu", meta={"IMAGETYP": "dark"}), CCDData(sky(1), unit="adu")]
    with pytest.warns(crrhoads.CosmicRayWarning, match="differ in being darks"):
        results = crrhoads.cosmicray_joint(ccds)
    assert [result.meta["CRKIND"] for result in results] == ["dark", "image"]
