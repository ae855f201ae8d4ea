"""Find and repair cosmic-ray hits in a single CCD exposure, after Rhoads (2000)."""

from importlib.resources import files

from . import theory
from ._edges.clean import cosmicray_rhoads
from ._edges.completeness import Completeness, completeness
from ._edges.detection import Detection, detect
from ._edges.files.batch import clean_files
from ._edges.pictures import plot_detection
from ._edges.record import VERSION
from ._edges.simulation import Simulation, simulate
from ._edges.warning import CosmicRayWarning

__version__ = VERSION
__citation__ = files(__name__).joinpath("CITATION.bib").read_text(encoding="utf-8")
del VERSION, files

__all__ = [
    "Completeness",
    "CosmicRayWarning",
    "Detection",
    "Simulation",
    "clean_files",
    "completeness",
    "cosmicray_rhoads",
    "detect",
    "plot_detection",
    "simulate",
    "theory",
]
