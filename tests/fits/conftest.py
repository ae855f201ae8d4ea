import numpy as np
import pytest
from astropy.io import fits

import crrhoads


@pytest.fixture(scope="session")
def counts():
    """A raw frame at two electrons per adu, which every FITS type can hold exactly."""
    frame = crrhoads.simulate(
        (160, 200), hits=1500, stars=800, peaks=(100, 30_000), seed=5
    ).ccd.data
    return np.round(frame / 2).astype("f4")


@pytest.fixture
def night(counts, tmp_path):
    directory = tmp_path / "night"
    directory.mkdir()
    for number in range(4):
        fits.writeto(directory / f"{number}.fits", np.roll(counts, 40 * number, 1))
    return directory
