"""Find and repair cosmic-ray hits in a single CCD exposure, after Rhoads (2000)."""

from importlib.resources import files

from . import theory
from ._api.astroscrappy import detect_cosmics
from ._api.clean import cosmicray_rhoads
from ._api.completeness import Completeness, completeness
from ._api.defects import find_defects
from ._api.detection import Detection, detect, plot_detection
from ._api.joint import cosmicray_joint
from ._api.record import VERSION
from ._api.repair import repair
from ._api.warning import CosmicRayWarning, LightLossWarning
from ._fits.batch import clean_files
from ._review.start import review
from ._simulate.simulation import Simulation, simulate

__version__ = VERSION
__citation__ = files(__name__).joinpath("CITATION.bib").read_text(encoding="utf-8")
del VERSION, files

__all__ = [
    "Completeness",
    "CosmicRayWarning",
    "Detection",
    "LightLossWarning",
    "Simulation",
    "clean_files",
    "completeness",
    "cosmicray_joint",
    "cosmicray_rhoads",
    "detect",
    "detect_cosmics",
    "find_defects",
    "plot_detection",
    "repair",
    "review",
    "simulate",
    "theory",
]
