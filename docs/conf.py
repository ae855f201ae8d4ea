"""Settings for the manual."""

import sys
from importlib.metadata import version as _installed
from pathlib import Path
from typing import Any

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx_astropy.conf.v2 import *  # noqa: F403

# The pages import their figures from here.
sys.path.insert(0, str(Path(__file__).parent))

project = "crrhoads"
author = "The crrhoads developers"
copyright = "2026, the crrhoads developers"
version = release = _installed("crrhoads")

intersphinx_mapping.update(  # noqa: F405
    ccdproc=("https://ccdproc.readthedocs.io/en/stable/", None),
    photutils=("https://photutils.readthedocs.io/en/stable/", None),
)
autodoc_default_options = {"no-value": True}
automodapi_inheritance_diagram = False
plot_formats = [("png", 100)]
plot_html_show_formats = plot_html_show_source_link = False
plot_rcparams = {"figure.constrained_layout.use": True}
plot_apply_rcparams = True
html_title = project
html_sidebars = {"**": []}
html_theme_options.update(header_links_before_dropdown=3)  # noqa: F405
html_math_renderer = "mathml"


def _write_mathml(translator: Any, node: nodes.Element) -> None:
    block = isinstance(node, nodes.math_block)
    markup = tex2mathml(node.astext(), as_block=block).strip()
    translator.body.append(f"<p>{markup}</p>" if block else markup)
    raise nodes.SkipNode


def setup(app: Any) -> None:
    """Write equations as MathML, which a browser shows without fetching MathJax."""
    app.add_html_math_renderer("mathml", (_write_mathml, None), (_write_mathml, None))
