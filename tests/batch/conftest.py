from tests.fits.conftest import counts, night

__all__ = ["counts", "night"]
