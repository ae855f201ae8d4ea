"""Find and repair cosmic-ray hits in a single CCD exposure, after Rhoads (2000)."""

from importlib.resources import files

from . import theory
from ._edges.clean import cosmicray_rhoads
from ._edges.detection import Detection, detect
from ._edges.record import VERSION
from ._edges.simulation import Simulation, simulate
from ._edges.warning import CosmicRayWarning

__version__ = VERSION
__citation__ = files(__name__).joinpath("CITATION.bib").read_text(encoding="utf-8")
del VERSION, files

__all__ = [
    "CosmicRayWarning",
    "Detection",
    "Simulation",
    "cosmicray_rhoads",
    "detect",
    "simulate",
    "theory",
]
