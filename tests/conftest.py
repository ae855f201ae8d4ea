import pytest
from hypothesis import settings

import crrhoads

settings.register_profile("quick", max_examples=60, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def exposure():
    """A typical frame, shared by many tests and therefore read-only."""
    simulation = crrhoads.simulate((400, 420), seed=11)
    simulation.ccd.data.flags.writeable = False
    return simulation


@pytest.fixture(scope="session")
def reference(exposure):
    """The hits of that frame when nothing is known of the camera."""
    return crrhoads.cosmicray_rhoads(exposure.ccd.data)[1]
