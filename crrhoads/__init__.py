"""Find and repair cosmic-ray hits in a single CCD exposure, after Rhoads (2000)."""

from importlib.resources import files

from . import theory
from ._api.clean import cosmicray_rhoads, detect_cosmics, repair
from ._api.completeness import Completeness, completeness
from ._api.detection import Detection, detect, plot_detection
from ._api.reporting import VERSION, CosmicRayWarning, LightLossWarning
from ._api.stacks import cosmicray_joint, find_defects
from ._batch.night import clean_files
from ._fits.outputs import read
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
    "read",
    "repair",
    "review",
    "simulate",
    "theory",
]
