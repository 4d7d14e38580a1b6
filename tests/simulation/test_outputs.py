"""What `crabpgm simulate` writes, and what it leaves alone."""

import errno
import json
import re
import shutil
import signal
import sys
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import crabpgm
from crabpgm import OutputError
from crabpgm.formats.outputs import folder
from crabpgm.formats.trace import save_trace
from crabpgm.plots import gains, performance, report
from tests.simulation.scenes import (
    EAST,
    TOWN,
    contents,
    fixed,
    frame,
    one_mast,
    read_csv,
    started,
    trace_of,
)

AWKWARD_IDS = ("=1+1", "<b>x</b>", "$x_1$", "${lead}", 'a,"b"')
COMMAND = ("simulate", "town.json", "--trace", "town.csv")


@pytest.fixture
def inputs(tmp_path):
    crabpgm.save_network(replace(TOWN.network(), gnb_ids=AWKWARD_IDS), tmp_path / "town.json")
    frames = [each._replace(ids=("=2+2", *each.ids[1:])) for each in TOWN.trace(3)]
    save_trace(frames, tmp_path / "town.csv")


@pytest.fixture(scope="module")
def simulation():
    return crabpgm.simulate(TOWN.network(), TOWN.trace(2), methods="dbscan,cawbm", step_s=0.25)


@pytest.mark.usefixtures("inputs")
@pytest.mark.slow
def test_the_command_writes_everything_and_ids_stay_text(cli, tmp_path):
    done = cli(*COMMAND, "--channel", "3gpp", "--duration", 2, "--seed", 5, "-o", "new/out")
    assert done.returncode == 0, done.stderr
    assert "crab-plus" in done.stdout
    assert "steps: 200 of 200" in done.stderr
    out = tmp_path / "new" / "out"
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["version"], summary["seed"]) == (crabpgm.__version__, 5)
    assert (summary["settings"]["channel"], summary["duration_s"]) == ("3gpp", 2)
    assert list(summary["methods"]) == ["crab", "crab-plus", "dbscan", "cawbm"]
    network = crabpgm.load_network(tmp_path / "town.json")
    for method, metrics in summary["methods"].items():
        plans = sorted((out / "plans" / method).iterdir())
        assert [plan.name for plan in plans] == ["0.json", "1.json"]
        assert crabpgm.evaluate(network, crabpgm.load_plan(plans[0])).total_rate_gbps > 0
        for table in ("vehicles", "gnbs", "beams", "zones", "periods"):
            rows = [row for row in read_csv(out / f"{table}.csv") if row["method"] == method]
            total = sum(float(row["data_gbit"]) for row in rows)
            assert total == pytest.approx(metrics["data_gbit"])

    assert read_csv(out / "vehicles.csv")[0]["vehicle"] == "'=2+2"
    assert [row["gnb"] for row in read_csv(out / "gnbs.csv")[:5]] == ["'=1+1", *AWKWARD_IDS[1:]]
    page = (out / "report.html").read_text()
    assert "<b>" not in page
    assert all(text in page for text in ("&lt;b&gt;x", "$x_1$", "${lead}"))
    sources = re.findall(r'(?:src|href)="(.{22})', page)
    assert sources == ["data:image/png;base64,"] * len(list((out / "figures").glob("*.png")))
    assert len(sources) == 12


@pytest.mark.usefixtures("inputs")
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-o", "town.json"], "is a file"),
        (["-o", "town.json/out"], "cannot write"),
        (["-o", "out", "--images", "bmp"], "png, svg, pdf"),
        (["-o", "out", "--option", "overlap"], "NAME=VALUE"),
        (["-o", "out/deep", "--start", "99"], "ends at 3"),
        (["-o", "out", "--start", "0:01:39"], "ends at 3"),
        (["-o", "out", "--start", "soon"], "--start"),
        (["-o", ".", "--trace", "vehicles.csv"], "is an input"),
    ],
)
@pytest.mark.slow
def test_a_refusal_comes_before_the_work_and_leaves_no_trace(cli, tmp_path, arguments, message):
    shutil.copy(tmp_path / "town.csv", tmp_path / "vehicles.csv")
    before = contents(tmp_path)
    done = cli(*COMMAND, *arguments)
    assert done.returncode == 2
    assert message in done.stderr
    assert "steps" not in done.stderr
    assert contents(tmp_path) == before


@pytest.mark.usefixtures("inputs")
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.slow
def test_ctrl_c_leaves_earlier_results_intact(tmp_path):
    (tmp_path / "out" / "plans" / "cawbm").mkdir(parents=True)
    for name in ("summary.json", "plans/cawbm/0.json"):
        (tmp_path / "out" / name).write_text("earlier")
    before = contents(tmp_path)
    with started(
        tmp_path, "crabpgm", *COMMAND, "--methods=cawbm", "--step=1e-3", "-oout"
    ) as process:
        next(line for line in process.stderr if line.startswith("steps"))
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.stderr.read()
        assert process.wait() == 130
    assert contents(tmp_path) == before


@pytest.mark.slow
def test_a_full_disk_leaves_earlier_results_intact(simulation, tmp_path, monkeypatch):
    (tmp_path / "summary.json").write_text("earlier")

    def fsync(_descriptor):
        if list(tmp_path.glob("*/summary.json")):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", fsync)
    expected = re.escape(str(tmp_path / "figures")) + ".*no space"
    with pytest.raises(OutputError, match=expected):
        crabpgm.save_simulation(simulation, tmp_path)
    assert contents(tmp_path) == {"summary.json": b"earlier"}


@pytest.mark.slow
def test_a_rerun_removes_its_own_stale_files_and_no_others(simulation, tmp_path):
    stale = ["plans/crab/0.json", "plans/cawbm/7.json", "figures/coverage.png"]
    foreign = ["notes.txt", "plans/mine.json", "plans/cawbm/best.json", "figures/mine.png"]
    for name in stale + foreign:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    crabpgm.save_simulation(simulation, tmp_path, images="svg")
    found = contents(tmp_path).keys()
    assert found >= {*foreign, "plans/cawbm/1.json", "figures/coverage.svg"}
    assert not found & {*stale, "plans/crab"}


def test_a_file_where_a_subfolder_belongs_is_refused(simulation, tmp_path):
    (tmp_path / "plans").touch()
    with pytest.raises(OutputError, match="plans: is in the way"):
        crabpgm.save_simulation(simulation, tmp_path)


def test_ctrl_c_among_the_renames_does_not_mix_two_runs(tmp_path, monkeypatch):
    move, moves = shutil.move, []

    def interrupted(source, target):
        moves.append(source)
        if len(moves) == 2:
            raise KeyboardInterrupt
        move(source, target)

    def write():
        with folder.output_folder(tmp_path, ["[abc]"], []) as draft:
            for name in "abc":
                (draft / name).write_text("new")

    monkeypatch.setattr(shutil, "move", interrupted)
    with pytest.raises(KeyboardInterrupt):
        write()
    assert contents(tmp_path) == dict.fromkeys("abc", b"new")


@pytest.mark.filterwarnings("error", "ignore::crabpgm.CrabWarning")
@pytest.mark.parametrize("methods", ["cawbm", "crab,cawbm"])
@pytest.mark.slow
def test_a_report_can_be_drawn_of_nothing(methods, tmp_path):
    empty = crabpgm.simulate(one_mast(), trace_of(frame(0)), methods=methods, step_s=1)
    report.save_simulation(empty, tmp_path)
    assert "0 vehicles" in (tmp_path / "report.html").read_text()


def test_figures_show_the_numbers_of_the_tables(simulation):
    first, second = simulation.methods.values()
    bars = performance.data_delivered(simulation).axes[0].patches
    assert [bar.get_height() for bar in bars] == [r.metrics["data_gbit"] for r in (first, second)]
    rates, shares = performance.vehicle_rate(simulation).axes[0].lines[0].get_data()
    assert rates[1:-1].tolist() == sorted(first.vehicles["rate_mbps"])
    assert (shares[0], shares[-1]) == (0, 1)
    drawn = gains.gain_per_gnb(simulation).axes[0].lines[0].get_ydata()
    pairs = zip(first.gnbs["data_gbit"], second.gnbs["data_gbit"], strict=True)
    assert drawn == pytest.approx(sorted(100 * (a - b) / b for a, b in pairs if b))
    squares = gains.gain_per_zone(simulation).axes[0].collections[-1].get_array()
    assert squares.sum() == pytest.approx(first.metrics["data_gbit"] - second.metrics["data_gbit"])


def test_the_gnb_chart_names_each_gnb_under_its_own_gain(simulation):
    first, second = (result.gnbs for result in simulation.methods.values())
    expected = dict(zip(first["gnb"], first["data_gbit"] / second["data_gbit"] - 1, strict=True))
    axes = gains.gain_per_gnb(simulation).axes[0]
    names = [label.get_text() for label in axes.get_xticklabels()]
    assert dict(zip(names, axes.lines[0].get_ydata() / 100, strict=True)) == pytest.approx(expected)


@pytest.mark.parametrize("rates", [np.linspace(400, 2000, 50), np.geomspace(2, 2000, 50)])
def test_the_rate_curves_fill_their_chart(simulation, rates):
    result = replace(simulation.methods["cawbm"], vehicles={"rate_mbps": rates})
    axes = performance.vehicle_rate(replace(simulation, methods={"cawbm": result})).axes[0]
    to_fraction = axes.transData + axes.transAxes.inverted()
    (low, _), (high, _) = to_fraction.transform([(rates[5], 0), (rates[-5], 0)])
    assert high - low > 0.6


@pytest.mark.slow
def test_the_command_takes_the_traces_columns_units_and_demands(cli, tmp_path):
    crabpgm.save_network(one_mast(), tmp_path / "mast.json")
    crabpgm.save_plan(fixed(EAST), tmp_path / "east.json")
    rows = "when,who,x,y,demand_mbps", "0,bus,50,0,100", "2000,bus,50,0,100"
    (tmp_path / "log.csv").write_text("\n".join(rows))
    overrides = "--column=time=when", "--column=id=who", "--unit=time=ms"
    given = "mast.json", "--trace=log.csv", "--methods=east.json", "-oout", "--json"
    done = cli("simulate", *given, *overrides)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["methods"]["east.json"]["data_gbit"] == pytest.approx(0.4)


def test_long_names_stay_inside_the_charts(simulation):
    long = {f"{name}-{'x' * 60}-end": result for name, result in simulation.methods.items()}
    for draw in performance.data_delivered, performance.vehicle_rate:
        figure = draw(replace(simulation, methods=long))
        drawn = figure.get_tightbbox(FigureCanvasAgg(figure).get_renderer())
        assert drawn.min.min() >= 0
        assert (drawn.max <= figure.get_size_inches()).all()
