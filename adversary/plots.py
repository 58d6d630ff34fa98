"""Drawing a run. Needs the `plots` extra."""

from pathlib import Path

from adversary.record import Record
from adversary.run import Result
from tallywire.errors import TallywireError

try:
    from matplotlib.figure import Figure
except ImportError:
    raise TallywireError("figures need matplotlib; install 'tallywire[plots]'") from None


def plot_run(record: Record, result: Result, path: Path) -> None:
    figure = Figure()
    figure.subplots().plot(
        [row.events for row in record.rows], [row.estimate for row in record.rows]
    )
    figure.savefig(path)
