"""Sweeps: the grid, the intervals, resuming, and Dask on processes started here, on loopback."""

import contextlib
import os
import signal
import time
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import crabpgm
from crabpgm import InputError
from crabpgm.formats.sweep import RunFiles
from crabpgm.formats.trace import save_trace
from crabpgm.radio.network import Buildings
from crabpgm.radio.settings import ChannelSettings, RadioSettings
from crabpgm.simulation import fingerprints
from crabpgm.simulation import sweep as sweeping
from crabpgm.simulation.estimates import estimate
from crabpgm.simulation.grid import Point, lay_grid
from crabpgm.simulation.outcome import Outcome
from crabpgm.simulation.settings import parse_settings
from tests.simulation.scenes import TOWN, read_csv, started, trace_of

COMMAND = (
    *("sweep", "town.json", "--trace=town.csv", "--channel=3gpp", "--step=0.1"),
    *("--methods=crab,cawbm", "--overlaps=0.1,0.9", "--distances=200", "--seeds=0-2"),
)
RUNS = 12


def test_thresholds_cross_only_with_the_criteria_and_methods_that_use_them():
    base = parse_settings(methods="crab,dbscan", options={"eps_m": 5})
    runs = lay_grid(base, [4, 4], ["coverage", "los+distance", "los"], [0.1, 0.2], [300])
    assert [run.point for run in runs] == [
        Point("crab", "coverage", 0.1),
        Point("crab", "coverage", 0.2),
        Point("crab", "distance+los", None, 300),
        Point("crab", "los"),
        Point("dbscan"),
    ]
    assert runs[2].settings.options == {"criteria": "distance,los", "distance_m": 300}
    assert (runs[-1].settings.options, runs[-1].settings.seed) == ({"eps_m": 5}, 4)


@pytest.mark.parametrize(
    ("base", "axes", "message"),
    [
        ({}, {"criteria": ["cover"]}, "criteria"),
        ({}, {"overlaps": [1.5]}, "overlap"),
        ({}, {"criteria": ["los"], "distances_m": [100]}, "not among the criteria"),
        ({}, {"seeds": []}, "at least one"),
        ({}, {"seeds": range(10**6)}, "limit"),
        ({"methods": "dbscan"}, {"overlaps": [0.1]}, "criteria to sweep"),
        ({"options": {"crab.overlap": 0.3}}, {}, "axis"),
    ],
)
def test_a_wrong_grid_is_refused(base, axes, message):
    with pytest.raises(InputError, match=message):
        lay_grid(parse_settings(**base), **({"seeds": [0]} | axes))


def test_intervals_are_students():
    values = [3.0, 4.5, 4.0, 6.0, 2.5]
    expected = stats.t.interval(0.95, 4, np.mean(values), stats.sem(values))
    assert estimate(values) == pytest.approx((5, 4.0, *expected))
    assert estimate([3.0]) == (1, 3.0, None, None)


@pytest.fixture
def simulated(tmp_path):
    """Sweeps into one store, and says how many runs were not found in it."""

    def count(network=None, trace=None, seeds=(0, 1), **changes):
        done = []

        def executor(_work, _scenario, jobs):
            done.extend(jobs)
            yield from ((key, Outcome({"data_gbit": 1.0})) for key in jobs)

        runs = lay_grid(parse_settings(**({"methods": "cawbm"} | changes)), seeds)
        scenario = network or TOWN.network(), [trace or TOWN.trace(2)]
        sweeping.sweep(*scenario, runs, RunFiles(tmp_path), executor)
        return len(done)

    return count


def test_only_missing_and_damaged_runs_are_repeated(simulated, tmp_path):
    assert [simulated(), simulated(), simulated(seeds=range(5))] == [2, 0, 3]
    first, second, third, *_ = tmp_path.iterdir()
    first.write_text(first.read_text()[:-20])
    second.write_text(third.read_text())
    assert simulated(seeds=range(5)) == 2


def test_any_change_that_could_alter_a_result_repeats_every_run(simulated, monkeypatch):
    town, (first, last) = TOWN.network(), TOWN.trace(2)
    networks = [
        {"gnb_xy": town.gnb_xy + 1e-6},
        {"gnb_ids": town.gnb_ids[::-1]},
        {"buildings": Buildings()},
        {"panels_deg": ((0.0,),) * len(town.gnb_ids)},
        {"radio": RadioSettings(tx_power_dbm=30)},
        {"channel": ChannelSettings(seed=9)},
    ]
    frames = [
        {"xy": last.xy + 1e-6},
        {"time_s": 2},
        {"ids": last.ids[::-1]},
        {"velocity_mps": None},
    ]
    changes = [
        {},
        *({"network": replace(town, **change)} for change in networks),
        *({"trace": trace_of(first, last._replace(**change))} for change in frames),
        *({name: 0.5} for name in ("start_s", "duration_s", "period_s", "step_s", "memory_s")),
        *({"zone_size_m": 5}, {"fairness": 0}, {"channel": "3gpp"}, {"methods": "dbscan"}),
        {"options": {"beams": 2}},
    ]
    assert [simulated(**change) for change in changes] == [2] * len(changes)
    monkeypatch.setattr(fingerprints, "__version__", "99")
    assert simulated() == 2


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A folder with the inputs, and the results of a serial sweep in `serial`."""
    folder = tmp_path_factory.mktemp("sweep")
    crabpgm.save_network(TOWN.network(), folder / "town.json")
    save_trace(TOWN.trace(2), folder / "town.csv")
    with started(folder, "crabpgm", *COMMAND, "--workers=0", "-oserial") as sweep:
        finish(sweep)
    return folder


def finish(process, status=0):
    _, said = process.communicate(timeout=600)
    assert process.returncode == status, said
    assert "Traceback" not in said
    return said


def wait_until(condition, sweep):
    deadline = time.monotonic() + 300
    while not (found := condition()):
        assert sweep.poll() is None, sweep.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return found


def kept(folder):
    return len(list(folder.glob("runs/*.json")))


def tables(folder):
    return [(folder / name).read_text() for name in ("sweep.csv", "runs.csv", "sweep.json")]


def test_the_table_holds_the_means_of_plain_simulations(home):
    network, trace = crabpgm.load_network(home / "town.json"), crabpgm.load_trace(home / "town.csv")
    given = {"methods": "crab", "channel": "3gpp", "step_s": 0.1, "options": {"overlap": 0.9}}
    results = [crabpgm.simulate(network, trace, seed=seed, **given) for seed in range(3)]
    expected = estimate([result.methods["crab"].metrics["data_gbit"] for result in results])
    rows = read_csv(home / "serial" / "sweep.csv")
    (row,) = (row for row in rows if (row["overlap"], row["metric"]) == ("0.9", "data_gbit"))
    assert [float(row[name]) for name in expected._fields] == pytest.approx(expected)
    assert len(read_csv(home / "serial" / "runs.csv")) == RUNS
    assert len(list((home / "serial" / "figures").glob("*.png"))) == 2


@pytest.mark.skipif(not hasattr(os, "killpg"), reason="needs POSIX signals")
def test_a_sweep_on_local_workers_resumes_after_ctrl_c_and_after_a_kill(home):
    pytest.importorskip("distributed")
    folder = home / "resumed"
    with started(home, "crabpgm", *COMMAND, "--workers=2", "-oresumed") as sweep:
        wait_until(lambda: kept(folder), sweep)
        os.killpg(sweep.pid, signal.SIGINT)
        finish(sweep, status=130)
    stopped_at = kept(folder)
    with started(home, "crabpgm", *COMMAND, "--workers=0", "-oresumed") as sweep:
        wait_until(lambda: kept(folder) > stopped_at, sweep)
    killed_at = kept(folder)
    assert [path.name for path in folder.iterdir()] == ["runs"]
    with started(home, "crabpgm", *COMMAND, "--workers=0", "-oresumed") as sweep:
        assert f"Reusing {killed_at} of {RUNS} runs" in finish(sweep)
    assert killed_at < RUNS
    assert tables(folder) == tables(home / "serial")


def test_a_cluster_that_loses_a_worker_gives_the_serial_results(home):
    distributed = pytest.importorskip("distributed")
    loopback = ("--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0")
    with contextlib.ExitStack() as stack:

        def start(*module):
            return stack.enter_context(started(home, *module))

        start("distributed.cli.dask_scheduler", *loopback, "--port=0", "--scheduler-file=dask.json")
        options = (*loopback, "--scheduler-file=dask.json", "--no-nanny", "--nthreads=1")
        workers = {
            name: start("distributed.cli.dask_worker", *options, f"--name={name}") for name in "ab"
        }
        watcher = stack.enter_context(distributed.Client(scheduler_file=home / "dask.json"))
        watcher.wait_for_workers(2, timeout=300)
        sweep = start("crabpgm", *COMMAND, f"--scheduler={watcher.scheduler.address}", "-odask")

        def busy():
            names = watcher.scheduler_info()["workers"]
            return [names[at]["name"] for at, tasks in watcher.processing().items() if tasks]

        wait_until(lambda: kept(home / "dask") >= 1, sweep)
        workers[wait_until(busy, sweep)[0]].kill()
        assert kept(home / "dask") < RUNS
        finish(sweep)
        assert len(watcher.nthreads()) == 1
    assert tables(home / "dask") == tables(home / "serial")
