"""`plot`: the natural picture of each result."""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from dcopt.common.concurrency import ONE_SETTER
from dcopt.common.display import Result
from dcopt.errors import InputError
from dcopt.files.output import check_target, write_file
from dcopt.reading.options import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUFFIXES = (".png", ".svg", ".pdf")
_STYLE = {
    "font.size": 11,
    "axes.titlesize": 12,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.fontsize": 10,
    "text.parse_math": False,  # a name with two dollar signs is not a formula
    "svg.hashsalt": "dcopt",
}


def plot(result: Result, path: PathLike | None = None) -> Figure:
    """Draw a result as a matplotlib figure.

    result: any but an `Explanation`.
    path: a file to write it to as well, ending in .png, .svg or .pdf.

    >>> import dcopt
    >>> figure = dcopt.plot(dcopt.sweep(dcopt.paper_model(), "r1", [34, 36, 38]))
    >>> figure.set_size_inches(6, 4)
    """
    from dcopt.report import backtest_plots, plan_plots, study_plots

    if path is not None:
        check_target(Path(path), SUFFIXES)
    painters = plan_plots.PAINTERS | study_plots.PAINTERS | backtest_plots.PAINTERS
    painter = next((painters[kind] for kind in type(result).__mro__ if kind in painters), None)
    if painter is None:
        raise InputError(f"there is no plot for a {type(result).__name__}.")
    with drawing((8, 4.8)) as figure:
        painter(figure, result)
        if path is not None:
            write_file(Path(path), picture(figure, Path(path).suffix.lower()[1:]))
    return figure


@contextmanager
def drawing(inches: tuple[float, float]) -> Iterator[Figure]:
    """A new figure, to draw on in dcopt's style."""
    import matplotlib
    from matplotlib.figure import Figure

    with ONE_SETTER, matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        yield Figure(figsize=inches, dpi=110, layout="constrained")


def picture(figure: Figure, kind: str) -> bytes:
    """A figure as the bytes of a file."""
    import matplotlib

    content = io.BytesIO()
    with ONE_SETTER, matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        figure.savefig(content, format=kind, metadata={"Date": None} if kind == "svg" else None)
    return content.getvalue()
