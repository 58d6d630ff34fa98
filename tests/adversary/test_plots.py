"""`--plot`, judged by the lines that it draws."""

import json

import pytest

from adversary.record import Errors, Record, Row
from adversary.run import Result
from tests.support.processes import tallywire
from tests.support.simulations import attacked

matplotlib = pytest.importorskip("matplotlib", reason="the plots extra is not installed")

from matplotlib.figure import Figure  # noqa: E402
from matplotlib.image import imread  # noqa: E402

from adversary import plots  # noqa: E402


def recorded(*rows, jumps=False):
    record = Record(Row(*rows[0], 0))
    for row in rows[1:]:
        if jumps:
            record.jump(Row(*row, 0), final=True)
        else:
            record.step(Row(*row, 0))
    events, estimate, messages = rows[-1]
    errors = Errors(0, 0, 0, 0)
    return record, Result("robust", 4, 0.1, None, events, estimate, errors, messages, 0, 0, 0, 0)


def panels(record, result):
    plots.draw_run(figure := Figure(), record, result)
    return figure.axes


def test_the_panels_show_the_runs_own_figures():
    run = attacked("round-robin", 16, 5_000, protocol="hyz12", epsilon=0.125, c=1)
    result = run.result(1, 0)
    counts, errors, traffic = panels(run.record, result)
    assert list(counts.lines[0].get_xydata()[-1]) == [5_000, result.estimate]
    assert list(traffic.lines[0].get_xydata()[-1]) == [5_000, result.messages]
    drawn = errors.lines[-1].get_ydata()
    assert max(abs(drawn)) == pytest.approx(run.record.worst_error())
    assert all(axes.get_ylabel() for axes in (counts, errors, traffic))
    assert traffic.get_xlabel() == "events"


def test_the_error_shows_how_far_the_estimate_lagged_between_messages():
    _, errors, _ = panels(*recorded((0, 0, 0), (1, 1, 1), (101, 101, 2)))
    assert min(errors.lines[-1].get_ydata()) == pytest.approx(-0.99)


def test_a_weighted_event_shows_no_error_on_its_way():
    _, errors, _ = panels(*recorded((0, 0, 0), (1, 1, 1), (101, 101, 2), jumps=True))
    assert list(errors.lines[-1].get_ydata()) == [0, 0]


def test_a_long_run_is_thinned_and_keeps_its_spikes():
    spikes = {12_345: 2, 23_456: 0}
    _, errors, _ = panels(*recorded(*((n, n * spikes.get(n, 1), n) for n in range(40_000))))
    drawn = errors.lines[-1].get_ydata()
    assert len(drawn) <= 4 * plots.SLICES
    assert (min(drawn), max(drawn)) == (-1, 1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "start", "rows"),
    [
        ("empty, and no suffix", b"\x89PNG", [(0, 0, 0)]),
        ("huge.SVG", b"<?xml", [(500, 490, 0), (2**62, 2**64, 1)]),
    ],
)
def test_any_run_goes_to_the_file_that_was_named(name, start, rows, tmp_path):
    # A setting of the user's that would fail without LaTeX.
    with matplotlib.rc_context({"text.usetex": True}):
        plots.plot_run(*recorded(*rows), tmp_path / name)
    assert (tmp_path / name).read_bytes().startswith(start)


def test_attack_draws_its_run_and_prints_only_its_result(tmp_path):
    path = tmp_path / "run.png"
    done = tallywire("attack", "--simulate", "--events", 2_000, "--json", "--plot", path)
    assert (done.returncode, json.loads(done.stdout)["events"]) == (0, 2_000)
    assert "Warning" not in done.stderr
    pixels = imread(path)[..., :3]
    line = abs(pixels - matplotlib.colors.to_rgb(plots.BLUE)).max(axis=-1) < 0.02
    assert line.sum() > 1_000
