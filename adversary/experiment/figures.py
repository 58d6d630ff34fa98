"""The experiment's figures. Each is drawn from its table alone."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import EngFormatter, FuncFormatter, LogLocator, NullFormatter

from adversary import plots
from adversary.experiment.studies import ATTACK, Table

_STREAM_NAMES = {"uniform": "uniform", ATTACK: f"attack ({ATTACK})"}
_STREAM_LOOKS = {"uniform": (plots.BLUE, "--"), ATTACK: (plots.VERMILION, "-")}
_PROTOCOL_LOOKS: dict[str, dict[str, Any]] = {
    "robust": {"color": plots.BLUE, "marker": "o"},
    "hyz12": {"color": plots.VERMILION, "marker": "s", "linestyle": "--"},
    "lean": {"color": plots.ORANGE, "marker": "^", "linestyle": "--"},
    "deterministic": {"color": plots.GREEN, "marker": "D", "linestyle": "-."},
    # Hollow, as it lies on whichever protocol it has chosen.
    "auto": {"color": plots.INK, "marker": "o", "linestyle": ":", "fillstyle": "none", "ms": 11},
}
_NEW_PROTOCOL_LOOK: dict[str, Any] = {"color": plots.PURPLE, "marker": "x"}
# The fill, the text's colour and the legend's words. Dark against light, to be read in grey too.
_VERDICT_LOOKS = {
    "holds": ("#E3F0F8", plots.INK, "holds: 99th-percentile error within ε"),
    "unclear": ("#F3C969", plots.INK, "unclear: neither"),
    "broken": ("#A84400", "white", "broken: bias beyond ε"),
}


def _attack(figure: Figure, table: Table) -> None:
    protocols = _groups(table, "protocol")
    panels = figure.subplots(1, len(protocols), sharey=True)
    for axes, (protocol, rows) in zip(panels, protocols.items(), strict=True):
        last, colour = rows[-1], _PROTOCOL_LOOKS[protocol]["color"]
        events, estimates = ([0, *_column(rows, name)] for name in ("events", "estimate"))
        plots.draw_estimate(axes, events, estimates, last["epsilon"], colour)
        error = last["estimate"] / last["events"] - 1
        ending = f"ends {abs(error):.0%} too {'high' if error > 0 else 'low'}"
        axes.set(xlabel="events", title=f"{protocol}: {ending}, {last['messages']:,} messages")
        axes.legend(loc="upper left")
    panels[0].set(ylabel="count", ylim=(0, None))
    figure.suptitle(f"The same adaptive attack on two protocols, at {table[0]['sites']} sites")


def _course(figure: Figure, table: Table) -> None:
    first, by_sites = table[0], _groups(table, "sites")
    labels = {"messages": "messages", "ratio": "estimate / true count", "error": "relative error"}
    grid = figure.subplots(len(by_sites), len(labels), sharex=True, squeeze=False)
    for panels, (sites, rows) in zip(grid, by_sites.items(), strict=True):
        for axes, (name, label) in zip(panels, labels.items(), strict=True):
            for stream, line in _groups(rows, "strategy").items():
                _draw_band(axes, line, name, stream)
            axes.set(ylabel=label, title=f"k = {sites}", xlim=(0, table[-1]["events"]))
            plots.as_counts(axes.xaxis)
        messages, ratio, error = panels
        dotted = {"color": plots.INK, "linestyle": ":", "linewidth": 1}
        for edge in (1 - first["epsilon"], 1 + first["epsilon"]):
            ratio.axhline(edge, **dotted)
        error.axhline(first["epsilon"], label="an error of ε", **dotted)
        plots.as_counts(messages.yaxis)
        plots.as_percent(error.yaxis)
        for axes in (messages, error):
            axes.set_ylim(bottom=0)
    for axes in grid[-1]:
        axes.set_xlabel("events")
    plots.shared_legend(figure, grid[0][-1])
    figure.suptitle(f"{first['protocol']}, ε = {first['epsilon']:g}, c = 1: {_spread(first)}")


def _draw_band(axes: Axes, rows: Table, name: str, stream: str) -> None:
    colour, dashes = _STREAM_LOOKS[stream]
    events = _column(rows, "events")
    low, high = _column(rows, f"{name}_p5"), _column(rows, f"{name}_p95")
    axes.fill_between(events, low, high, color=colour, alpha=0.18, linewidth=0)
    # The dashed line goes on top, so that both show where they coincide.
    look: dict[str, Any] = {"color": colour, "zorder": 2 + (dashes != "-"), "linewidth": 1.3}
    axes.plot(events, _column(rows, name), dashes, label=_STREAM_NAMES[stream], **look)


def _tradeoff(figure: Figure, table: Table) -> None:
    by_sites = _groups(table, "sites")
    grid = figure.subplots(len(by_sites), 2, sharex=True, sharey="row", squeeze=False)
    for panels, (sites, rows) in zip(grid, by_sites.items(), strict=True):
        for axes, (stream, panel) in zip(panels, _groups(rows, "strategy").items(), strict=True):
            for protocol, line in _groups(panel, "protocol").items():
                axes.errorbar(
                    _column(line, "mean_error"),
                    _column(line, "messages"),
                    _whiskers(line, "messages"),
                    _whiskers(line, "mean_error"),
                    label=protocol,
                    markersize=5,
                    elinewidth=0.8,
                    capsize=2,
                    **_PROTOCOL_LOOKS[protocol],
                )
            axes.set(xscale="log", yscale="log", title=f"k = {sites}, {_STREAM_NAMES[stream]}")
    for axes in grid.flat:
        _log_ticks(axes.xaxis, (1, 3), FuncFormatter(lambda value, _: f"{100 * value:g}%"))
        _log_ticks(axes.yaxis, (1, 2, 3, 5), EngFormatter(sep=""))
    for axes in grid[-1]:
        axes.set_xlabel("mean relative error over the second half")
    for axes in grid[:, 0]:
        axes.set_ylabel("messages")
    plots.shared_legend(figure, grid[0][0])
    figure.suptitle(
        "Messages against error, as ε doubles from 1/(8√k) at the top of each line\n"
        f"{table[0]['events']:,} events, c = 1: {_spread(table[0])}"
    )


def _matrix(figure: Figure, table: Table) -> None:
    axes, first, protocols = figure.subplots(), table[0], _groups(table, "protocol")
    for y, rows in enumerate(protocols.values()):
        for x, row in enumerate(rows):
            fill, ink, _ = _VERDICT_LOOKS[row["verdict"]]
            axes.add_patch(Rectangle((x - 0.5, y - 0.5), 1, 1, fc=fill, ec="white", linewidth=2))
            look: dict[str, Any] = {"color": ink, "ha": "center", "va": "center"}
            weight = "normal" if row["verdict"] == "holds" else "bold"
            numbers = f"{row['bias']:+z.1%} / {row['p99_error']:.1%}".replace("-", "−")
            axes.text(x, y - 0.16, row["verdict"], weight=weight, **look)
            axes.text(x, y + 0.2, numbers, size=8.5, **look)
    attacks = [
        row["strategy"] + (f",\n{row['coins']} coins" if row["strategy"] == "peek" else "")
        for row in protocols[first["protocol"]]
    ]
    axes.set_xticks(range(len(attacks)), attacks)
    axes.set_yticks(range(len(protocols)), list(protocols))
    axes.set(xlim=(-0.5, len(attacks) - 0.5), ylim=(len(protocols) - 0.5, -0.5))
    axes.set(xlabel="strategy", ylabel="protocol", frame_on=False)
    axes.tick_params(length=0)
    axes.grid(False)
    looks = [look for name, look in _VERDICT_LOOKS.items() if name in _column(table, "verdict")]
    handles = [Patch(color=fill, label=label) for fill, _, label in looks]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles))
    figure.suptitle(
        f"Which attack breaks which: k = {first['sites']}, ε = {first['epsilon']:g}, "
        f"{first['events']:,} events\nbias / 99th-percentile error, {_medians(first)}"
    )


def _scaling(figure: Figure, table: Table) -> None:
    first, protocols = table[0], _groups(table, "protocol")
    absolute, relative = figure.subplots(1, 2)
    sites, baseline = (_column(protocols["deterministic"], name) for name in ("sites", "messages"))
    for protocol, rows in protocols.items():
        look, messages = (
            _PROTOCOL_LOOKS.get(protocol, _NEW_PROTOCOL_LOOK),
            _column(rows, "messages"),
        )
        absolute.loglog(sites, messages, label=protocol, **look)
        relative.loglog(sites, [a / b for a, b in zip(messages, baseline, strict=True)], **look)
    absolute.set_ylabel("messages")
    relative.set_ylabel("messages / those of deterministic")
    _log_ticks(absolute.yaxis, (1, 3), EngFormatter(sep=""))
    _log_ticks(relative.yaxis, (1, 2, 5), FuncFormatter(lambda value, _: f"{value:g}×"))
    for axes in (absolute, relative):
        axes.set_xlabel("sites, k")
        axes.set_xticks(sites, [f"{k:,}" for k in sites])
        axes.set_xticks([], minor=True)
    plots.shared_legend(figure, absolute)
    figure.suptitle(
        f"Messages against k: {first['events']:,} events, ε = {first['epsilon']:g}, "
        f"{first['strategy']}, one run a point"
    )


class Sheet(NamedTuple):
    draw: Callable[[Figure, Table], None]
    width: float
    height: float
    dpi: int = 160


# By the name of the table.
FIGURES = {
    "attack": Sheet(_attack, 8.8, 3.2, dpi=110),
    "hyz12": Sheet(_course, 11, 6),
    "robust": Sheet(_course, 11, 6),
    "tradeoff": Sheet(_tradeoff, 9, 7, dpi=130),
    "matrix": Sheet(_matrix, 9, 5.6, dpi=130),
    "scaling": Sheet(_scaling, 9, 4.2),
}


def draw(name: str, table: Table, path: Path) -> None:
    sheet = FIGURES[name]
    with plots.drawing(path, sheet.width, sheet.height, sheet.dpi) as figure:
        sheet.draw(figure, table)


def _groups(table: Table, name: str) -> dict[Any, Table]:
    """The rows by their value in one column, in the order of first appearance."""
    groups: dict[Any, Table] = {}
    for row in table:
        groups.setdefault(row[name], []).append(row)
    return groups


def _column(table: Table, name: str) -> list[Any]:
    return [row[name] for row in table]


def _whiskers(table: Table, name: str) -> list[list[float]]:
    return [[abs(row[f"{name}_{end}"] - row[name]) for row in table] for end in ("p5", "p95")]


def _log_ticks(axis: Axis, multiples: tuple[int, ...], formatter: Any) -> None:
    axis.set_major_locator(LogLocator(subs=multiples))
    axis.set_major_formatter(formatter)
    axis.set_minor_formatter(NullFormatter())


def _medians(row: dict[str, Any]) -> str:
    return f"medians of {row['runs']:,} runs" if row["runs"] > 1 else "one run"


def _spread(row: dict[str, Any]) -> str:
    return _medians(row) + (", with the 5th to 95th percentile" if row["runs"] > 1 else "")
