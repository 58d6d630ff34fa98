"""Drawing a run, and the look that all figures share. Needs the `plots` extra."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from adversary.record import Record
from adversary.run import Result
from tallywire.errors import TallywireError

# It announces each font cache that it builds.
logging.getLogger("matplotlib").setLevel(logging.WARNING)

try:
    import matplotlib.style
    import numpy as np
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure
    from matplotlib.ticker import EngFormatter, MaxNLocator, PercentFormatter
    from numpy.typing import ArrayLike, NDArray
except ImportError:
    raise TallywireError("figures need matplotlib; install 'tallywire[plots]'") from None

# Okabe and Ito's colours, which colour-blind readers can tell apart. No figure relies on colour
# alone: lines also differ in their dashes or markers.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
PURPLE = "#CC79A7"
ORANGE = "#E69F00"
INK = "#222222"
BAND = "#DDDDDD"

# A line is drawn from its extremes in this many slices, each narrower than a pixel.
SLICES = 2_000
# By the file's suffix. Anything else is written as PNG.
VECTOR_FORMATS = ("svg", "pdf")

_STYLE = {
    "font.size": 10,
    "figure.titlesize": 12,
    "axes.titlesize": 10.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#EBEBEB",
    "figure.constrained_layout.h_pad": 0.07,
    "figure.constrained_layout.w_pad": 0.07,
    "legend.edgecolor": "none",
    "legend.framealpha": 1,
    "legend.handlelength": 2.6,
    "lines.linewidth": 1.5,
}


@contextlib.contextmanager
def drawing(path: Path, width: float, height: float, dpi: int = 160) -> Iterator[Figure]:
    """Gives a figure of that many inches, and then saves it. A user's matplotlibrc has no say."""
    with matplotlib.style.context(["default", _STYLE]):
        figure = Figure((width, height), dpi, layout="constrained")
        yield figure
        figure.align_ylabels()
        suffix = path.suffix.lower().removeprefix(".")
        figure.savefig(path, format=suffix if suffix in VECTOR_FORMATS else "png")


def as_counts(axis: Axis) -> None:
    axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 2.5, 5, 10], integer=True))
    axis.set_major_formatter(EngFormatter(sep=""))


def as_percent(axis: Axis) -> None:
    axis.set_major_formatter(PercentFormatter(1))


def shared_legend(figure: Figure, axes: Axes) -> None:
    """One row below all the panels, where it can hide nothing."""
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels))


def draw_estimate(
    axes: Axes, events: ArrayLike, estimates: ArrayLike, epsilon: float, colour: str
) -> None:
    """An estimate against the true count, and the band that it should stay in."""
    ends = np.asarray(events, float)[[0, -1]]
    band = (1 - epsilon) * ends, (1 + epsilon) * ends
    axes.plot(events, estimates, color=colour, label="estimate", zorder=3)
    axes.plot(ends, ends, color=INK, linestyle="--", linewidth=1, label="true count", zorder=4)
    axes.fill_between(ends, *band, color=BAND, linewidth=0, label=f"±ε = {100 * epsilon:g}%")
    axes.margins(x=0)
    as_counts(axes.xaxis)
    as_counts(axes.yaxis)


def plot_run(record: Record, result: Result, path: Path) -> None:
    with drawing(path, 8, 7.5) as figure:
        draw_run(figure, record, result)


def draw_run(figure: Figure, record: Record, result: Result) -> None:
    start, epsilon = record.rows[0], result.epsilon
    counts, errors, traffic = figure.subplots(3, sharex=True, height_ratios=(4, 3, 2.4))
    seed = "" if result.seed is None else f", seed {result.seed}"
    figure.suptitle(f"{result.protocol}, k = {result.sites:,}, ε = {epsilon:g}{seed}")

    events, estimates = np.array([start[:2], *record.corners()], float).T
    draw_estimate(counts, *_thinned(events, estimates), epsilon, BLUE)
    counts.set(ylabel="count", title=f"Estimate {result.estimate:,} of {result.events:,} events")
    counts.legend(loc="upper left")

    signed = estimates[1:] / events[1:] - 1
    errors.axhspan(-epsilon, epsilon, color=BAND, linewidth=0)
    errors.axhline(0, color=INK, linestyle="--", linewidth=1)
    errors.plot(*_thinned(events[1:], signed), color=BLUE, linewidth=1)
    errors.set(
        ylabel="error / true count",
        title=f"Second half: mean error {result.errors.mean_error:.2%}, "
        f"bias {result.errors.bias:+.2%}, worst {result.errors.max_error:.2%}",
    )
    errors.use_sticky_edges = False
    as_percent(errors.yaxis)

    sent = np.array([(row.events, row.messages) for row in record.rows], float).T
    traffic.step(*_thinned(*sent), where="post", color=BLUE)
    traffic.set(xlabel="events", ylabel="messages", title=f"{result.messages:,} messages")
    traffic.set_ylim(bottom=0)
    as_counts(traffic.yaxis)
    for axes in (errors, traffic):
        axes.margins(x=0)


def _thinned(x: NDArray[Any], y: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Keeps the first, last, lowest and highest point of each slice, so that no spike is lost."""
    if len(x) <= 4 * SLICES:
        return x, y
    edges = np.searchsorted(x, np.linspace(x[0], x[-1], SLICES, endpoint=False))
    kept = set()
    for part in np.split(np.arange(len(x)), edges):
        if len(part):
            kept |= {part[0], part[-1], part[y[part].argmin()], part[y[part].argmax()]}
    indices = sorted(kept)
    return x[indices], y[indices]
