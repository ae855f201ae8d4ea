"""`review`: opening the window."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .. import _plots as plots
from .._batch.grouping import sort_night
from .._batch.inputs import Inputs, plan_night
from .panels import SIZE
from .session import Session
from .window import Window

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NO_WINDOW = (
    "Matplotlib cannot open a window here, so there can be no review. Use a desktop or ssh -X, "
    "with Tk or Qt installed; or in a notebook, install ipympl and run %matplotlib widget first. "
    "Or else see the hits with 'crrhoads clean --plot --catalog', and correct them with DS9 "
    "regions and --edits."
)


def review(
    inputs: Inputs,
    output_dir: str | os.PathLike[str],
    *,
    edits: str | os.PathLike[str] | None = None,
    **options: Any,
) -> None:
    """
    Check and correct the cleaning of FITS files by eye, as ``crrhoads review`` does.

    The window shows its keys. In a script the call returns when the window is closed; in a
    notebook, which needs ``%matplotlib widget``, it returns at once. See :doc:`/review`.

    Parameters
    ----------
    inputs : path, list of paths or `ccdproc.ImageFileCollection`
        The files as they were before cleaning. They are never written to.
    output_dir : path
        Where saving writes each result.
    edits : path, optional
        The directory in which the edits are kept, if not ``output_dir``.
    **options
        Those of `clean_files`, apart from ``jobs``, ``executor`` and ``progress``.

    Raises
    ------
    OSError
        If there is no display.

    Examples
    --------
    This opens the window on a simulated frame. With no display, it says what to do instead:

    >>> import tempfile
    >>> import crrhoads
    >>> with tempfile.TemporaryDirectory() as night:
    ...     crrhoads.simulate((200, 200)).ccd.write(f"{night}/frame.fits")
    ...     try:
    ...         crrhoads.review(night, f"{night}/cleaned")
    ...     except OSError as error:
    ...         print(error)
    Matplotlib cannot open a window here, ...
    """
    run_review(inputs, output_dir, edits=edits, **options)


def run_review(inputs: Inputs, output_dir: str | os.PathLike[str], **options: Any) -> Session:
    """Show the window, and once it is closed, say what became of the edits."""
    figure = _new_figure()
    from matplotlib import pyplot

    try:
        session = open_session(inputs, output_dir, **options)
    except BaseException:
        pyplot.close(figure)
        raise
    Window(session, figure)
    pyplot.show()
    if figure.canvas.manager is None or not pyplot.fignum_exists(figure.canvas.manager.num):
        for name, text in [*session.results.items(), *session.problems.items()]:
            print(f"{name}: {text}")
    return session


def open_session(inputs: Inputs, output_dir: str | os.PathLike[str], **options: Any) -> Session:
    """Check the arguments, and search the first frame."""
    directory = Path(output_dir).expanduser().absolute()
    options["edits"] = options.get("edits") or directory
    tasks, settings = plan_night(inputs, directory, **options)
    for path in (directory, settings.edits or directory):
        path.mkdir(parents=True, exist_ok=True)
    return Session(sort_night(tasks, settings).sets, settings)


def _new_figure() -> "Figure":
    """Return a figure that can take keys and clicks, or raise OSError."""
    plots.require_matplotlib()
    from matplotlib import pyplot

    try:
        # The toolbar's own save button and zoom would only be mistaken for the review's.
        with pyplot.rc_context({"toolbar": "none"}):
            figure = pyplot.figure(figsize=SIZE, layout="none")
    except Exception as error:  # Each toolkit has its own error for a missing display.
        raise OSError(f"{_NO_WINDOW} ({error})") from None
    canvas: Any = figure.canvas
    in_browser = any("WebAgg" in kind.__name__ for kind in type(canvas).__mro__)
    if not (canvas.required_interactive_framework or in_browser):
        pyplot.close(figure)
        raise OSError(_NO_WINDOW)
    canvas.manager.set_window_title("crrhoads review")
    if hasattr(canvas, "capture_scroll"):
        canvas.capture_scroll, canvas.toolbar_visible, canvas.header_visible = True, False, False
    return figure
