"""`tallywire experiment`, on sizes far below the paper's."""

import csv
import dataclasses
import functools
import gc
import os
import signal
import statistics
import subprocess

import psutil
import pytest
from click.testing import CliRunner

from adversary import workers
from adversary.experiment import command, measures
from adversary.experiment.studies import Case, Sizes, band, epsilon_sweep, studies, verdict
from adversary.jobs import Job, simulate
from adversary.strategies import STRATEGIES
from adversary.workload import Attack
from tallywire.errors import TallywireError
from tallywire.protocols.registry import PROTOCOLS
from tallywire.protocols.settings import Settings
from tests.support.processes import COMMAND, eventually, tallywire
from tests.support.simulations import attacked

pytest.importorskip("matplotlib", reason="the plots extra is not installed")

from matplotlib.figure import Figure
from matplotlib.image import imread

from adversary.experiment.figures import FIGURES

SMALL = functools.partial(
    Sizes,
    events=1_000,
    course_sites=(4,),
    tradeoff_sites=(4,),
    matrix_sites=16,
    matrix_epsilon=0.25,
    matrix_runs=1,
    scaling_sites=(2, 8),
    scaling_events=1_000,
)


def invoke(*flags):
    handler = signal.getsignal(signal.SIGTERM)
    try:
        return CliRunner().invoke(command.experiment, flags, catch_exceptions=False)
    finally:
        signal.signal(signal.SIGTERM, handler)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """The folder and the output of the whole command, with three runs on two workers."""
    folder = tmp_path_factory.mktemp("experiment") / "new" / "résultats"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(command, "Sizes", SMALL)
        patch.setattr(workers, "cores", lambda: 2)
        done = invoke("--out", str(folder), "--runs", "3")
    assert done.exit_code == 0
    return folder, done.stdout


def table(finished, name, **wanted):
    def parsed(text):
        return text if text[0].isalpha() else float(text)

    with (finished[0] / f"{name}.csv").open() as file:
        rows = [{key: parsed(text) for key, text in row.items()} for row in csv.DictReader(file)]
    return [row for row in rows if wanted.items() <= row.items()]


@functools.cache
def drawn(finished, name):
    FIGURES[name].draw(figure := Figure(), table(finished, name))
    return figure


def test_the_defaults_are_the_papers_parameters():
    courses, tradeoff, matrix, scaling = studies(Sizes())
    assert (courses.runs, tradeoff.runs) == (40, 40)
    assert {(case.sites, case.settings.epsilon) for case in courses.cases} == {
        (64, 0.125),
        (256, 0.125),
    }
    assert [case.sites for case in tradeoff.cases] == [64] * 24 + [128] * 24
    for study in (courses, tradeoff):
        assert {
            (c.settings.protocol, c.settings.p_grid, c.settings.c, c.strategy, c.events)
            for c in study.cases
        } == {
            (protocol, p_grid, 1, strategy, 100_000)
            for protocol, p_grid in (("hyz12", 1), ("robust", 16))
            for strategy in ("uniform", "round-robin")
        }
    assert {(case.sites, case.settings.epsilon) for case in matrix.cases} == {(256, 0.05)}
    protocols = {case.settings.protocol for case in scaling.cases}
    assert protocols == PROTOCOLS.keys() - {"hyz12", "blocks", "xzh23"}


def test_the_sweep_doubles_epsilon_up_to_a_half():
    assert epsilon_sweep(64) == [1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2]
    assert epsilon_sweep(16) == [1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2]


def test_a_band_is_the_median_and_the_central_nine_tenths():
    assert band("x", reversed(range(101))) == {"x": 50, "x_p5": 5, "x_p95": 95}
    assert band("x", [7]) == {"x": 7, "x_p5": 7, "x_p95": 7}


@pytest.mark.parametrize(
    ("bias", "p99_error", "expected"),
    [(0.06, 0.1, "broken"), (-0.06, 0.1, "broken"), (0.049, 0.05, "holds"), (0, 0.06, "unclear")],
)
def test_a_cell_holds_only_if_nearly_all_its_errors_are_small(bias, p99_error, expected):
    assert verdict(bias, p99_error, 0.05) == expected


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_the_short_cuts_give_the_run_of_one_event_at_a_time(protocol):
    settings = Settings(protocol, 0.25, c=1)
    quick = simulate(Case(settings, 8, "uniform", 3_000).job(seed=2))
    plain = Job(settings, 8, Attack("uniform", 3_000), seed=2).start()
    for site in measures._uniform_sites(8, 3_000, 2):
        plain.feed(site, 1)
    assert [row[:3] for row in quick.record.changes()] == [
        row[:3] for row in plain.record.changes()
    ]
    errors = plain.record.errors()
    expected = (plain.target.traffic.messages, errors.mean_error, errors.bias)
    assert measures.totals(quick) == pytest.approx(expected)


def test_a_failed_run_leaves_the_garbage_collector_on():
    job = Case(Settings(), 2, "uniform", 10).job(seed=1)
    with pytest.raises(KeyError):
        measures.measured(measures.totals, dataclasses.replace(job, workload=Attack("none", 10)))
    assert gc.isenabled()


def test_every_figure_is_a_picture_with_its_table_beside_it(finished):
    names = ("attack", "hyz12", "robust", "tradeoff", "matrix", "scaling")
    files = {f"{name}.{suffix}" for name in names for suffix in ("png", "csv")}
    assert {path.name for path in finished[0].iterdir()} == files | {"medians.csv"}
    for name in names:
        assert imread(finished[0] / f"{name}.png")[..., :3].std() > 0.05


@pytest.mark.parametrize("strategy", ["uniform", "round-robin"])
@pytest.mark.parametrize(("protocol", "p_grid"), [("hyz12", 1), ("robust", 16)])
def test_the_tables_hold_the_medians_of_what_attack_gives(finished, protocol, p_grid, strategy):
    settings = {"protocol": protocol, "p_grid": p_grid, "epsilon": 0.125, "c": 1}
    runs = [attacked(strategy, 4, 1_000, seed, **settings) for seed in (1, 2, 3)]
    case = {"protocol": protocol, "strategy": strategy, "sites": 4, "epsilon": 0.125}

    (point,) = table(finished, protocol, events=600, **case)
    states = [run.record.at(600) for run in runs]
    assert (point["messages"], point["ratio"], point["error"]) == pytest.approx(
        (
            statistics.median(state.messages for state in states),
            statistics.median(state.estimate / 600 for state in states),
            statistics.median(abs(state.estimate / 600 - 1) for state in states),
        )
    )
    messages = statistics.median(run.target.traffic.messages for run in runs)
    mean_error = statistics.median(run.record.errors().mean_error for run in runs)
    for name in ("medians", "tradeoff"):
        (row,) = table(finished, name, **case)
        assert (row["messages"], row["mean_error"]) == pytest.approx((messages, mean_error))
    printed = [line.split()[:5] for line in finished[1].splitlines()]
    assert [protocol, strategy, "4", f"{messages:,}", f"{mean_error:.2%}"] in printed


def test_the_matrix_has_every_protocol_under_every_strategy_and_on_fresh_coins(finished):
    attacks = [*((strategy, "skip") for strategy in STRATEGIES), ("peek", "fresh")]
    rows = table(finished, "matrix")
    assert [(row["protocol"], (row["strategy"], row["coins"])) for row in rows] == [
        (protocol, attack) for protocol in PROTOCOLS for attack in attacks
    ]
    for row in table(finished, "matrix", protocol="robust", strategy="peek"):
        errors = attacked("peek", 16, 1_000, coins=row["coins"], epsilon=0.25).record.errors()
        assert (row["bias"], row["p99_error"]) == pytest.approx((errors.bias, errors.p99_error))
    (axes,) = drawn(finished, "matrix").axes
    assert [text.get_text() for text in axes.texts[::2]] == [row["verdict"] for row in rows]


def test_the_readmes_picture_shows_one_attack_on_two_protocols(finished):
    panels = drawn(finished, "attack").axes
    for axes, (protocol, p_grid) in zip(panels, [("hyz12", 1), ("robust", 16)], strict=True):
        run = attacked(
            "round-robin", 4, 1_000, protocol=protocol, p_grid=p_grid, epsilon=0.125, c=1
        )
        assert axes.get_title().startswith(protocol)
        assert list(axes.lines[0].get_xydata()[-1]) == [1_000, run.target.estimate]


def test_messages_against_k_are_drawn_from_real_runs(finished):
    lines = {line.get_label(): line for line in drawn(finished, "scaling").axes[0].lines}
    for protocol in ("robust", "deterministic"):
        runs = {
            k: attacked("round-robin", k, 1_000, protocol=protocol, epsilon=0.05) for k in (2, 8)
        }
        expected = [[k, run.target.traffic.messages] for k, run in runs.items()]
        assert lines[protocol].get_xydata().tolist() == expected


@pytest.mark.parametrize("name", FIGURES)
def test_outer_axes_are_labelled_and_no_two_lines_differ_in_colour_alone(finished, name):
    for axes in drawn(finished, name).axes:
        place = axes.get_subplotspec()
        assert axes.get_xlabel() or not place.is_last_row()
        assert axes.get_ylabel() or not place.is_first_col()
        lines = [line for line in axes.lines if line.get_linestyle() != "None"]
        looks = {(line.get_linestyle(), line.get_marker()) for line in lines}
        assert len(looks) >= len({line.get_color() for line in lines})


@pytest.mark.parametrize(
    ("out", "cause"),
    [
        ("", "--out is empty"),
        ("file", "cannot write in file: it is not a folder; give another --out"),
        ("file/below", "cannot write in file/below: Not a directory"),
    ],
)
def test_a_bad_folder_is_refused_before_any_run(out, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delattr(command, "in_parallel")
    (tmp_path / "file").touch()
    with pytest.raises(TallywireError, match=cause):
        invoke("--out", out)


def test_without_matplotlib_it_says_what_to_install_and_writes_nothing(tmp_path):
    (tmp_path / "matplotlib.py").write_text("raise ImportError")
    done = tallywire("experiment", "--out", tmp_path / "new", env={"PYTHONPATH": str(tmp_path)})
    assert done.returncode == 1
    assert done.stderr == "error: figures need matplotlib; install 'tallywire[plots]'\n"
    assert not (tmp_path / "new").exists()


@pytest.mark.skipif(workers.cores() < 2, reason="on one core there are no workers")
def test_ctrl_c_ends_it_with_one_line_and_no_process(processes, tmp_path):
    run = processes.start(
        [*COMMAND, "experiment", "--out", tmp_path],
        stdout=subprocess.DEVNULL,
        start_new_session=True,
    )
    parent = psutil.Process(run.popen.pid)
    eventually(lambda: any(child.cpu_times().user > 0.5 for child in parent.children()), 200)
    children = parent.children()
    # As a terminal does: to the whole group.
    os.killpg(run.popen.pid, signal.SIGINT)
    assert run.popen.wait(60) == 1

    def ended(child):
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    eventually(lambda: all(map(ended, children)))
    assert run.log.endswith("error: interrupted\n")
    assert "Traceback" not in run.log
