"""Choosing the pixels of a cutout that may be hit, and the sound ones that predict them."""

from .._compile import f32, helper
from .._measure.fitting import Cutout
from .cutouts import dilate
from .light import UNREMARKABLE, excess
from .prediction import MOST, Prediction
from .settings import Settings

# A hit reaches this many pixels beyond its candidates.
REACH = 2
# A pixel beside a suspect becomes one at this many sigma, so that it cannot predict the hit.
_SUSPECT = 2.0
# The prediction seldom lies so far under the fit that this share of the threshold would pass.
_HOPELESS = 0.75
# An event under this many pixels is predicted from three rings around it. A larger one has as
# many in two, and the cost goes as the cube of their number.
_SMALL = 10


@helper
def find_suspects(cut: Cutout, settings: Settings) -> float:
    """Set ``suspect``, narrow the zone to those, and return its greatest excess in sigma, or 0."""
    high, suspect, near = cut.scratch, cut.suspect, cut.near
    least = min(settings.rim, f32(_SUSPECT))
    # The suspects are the candidates that are still high, and the high pixels that they touch.
    for i in range(cut.count):
        high[i] = excess(cut, i, settings)
        suspect[i] = cut.candidate[i] * f32(high[i] > least)
    for _ in range(REACH):
        dilate(cut, suspect, near)
        for i in range(cut.count):
            suspect[i] = near[i] * f32(high[i] > least)
    highest, evidence, allowance = f32(0), f32(0), (f32(UNREMARKABLE) * settings.k) ** 2
    for i in range(cut.count):
        cut.zone[i] *= suspect[i]
        evidence += cut.zone[i] * max(high[i] * high[i] - allowance, f32(0))
        cut.weight[i] = cut.usable[i] * (f32(1) - suspect[i])
    for i in range(cut.count):
        highest = max(highest, cut.zone[i] * high[i])
    return highest * f32(evidence + allowance > (f32(_HOPELESS) * settings.k) ** 2)


@helper
def list_pixels(light: Prediction, cut: Cutout, flat: bool) -> None:
    """List the pixels to predict: the sound ones nearby, unless all is flat, then the rest."""
    near, around = cut.near, cut.scratch
    dilate(cut, cut.zone, near)
    dilate(cut, near, around)
    size = f32(0)
    for i in range(cut.count):
        size += cut.zone[i]
    if size < _SMALL:
        dilate(cut, around, around)
    doubtful = f32(0)
    for i in range(cut.count):
        # The zone's neighbours may hold a faint rim, so they too have to earn their place.
        open_to_doubt = max(cut.suspect[i], near[i] * f32(not flat))
        near[i] = max(cut.zone[i], around[i] * cut.usable[i] * open_to_doubt)
        doubtful += near[i]
    count = 0
    for i in range(0 if flat else cut.area):
        light.index[count] = i
        count += (around[i] * cut.weight[i] > near[i]) & (count + doubtful < MOST)
    light.context = count
    for i in range(cut.area):
        light.index[count] = i
        count += (near[i] > 0) & (count < MOST)
    light.count = count
