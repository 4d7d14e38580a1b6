"""Sweeps on real Dask clusters, which are started here, on loopback."""

import contextlib
import os
import signal
from collections import Counter

import pytest

from tests.experiments.sweeps import COMMAND, RUNS, finish, kept, serial_home, tables, wait_until
from tests.simulation.scenes import read_csv, started

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.slow

LOOPBACK = ("--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0")
DEADLY = """
import os

def plan(network, context):
    with open("calls.txt", "a") as calls:
        print(context.seed, file=calls)
    if context.seed == 2:
        os._exit(1)
    return {}
"""
DEADLY_SWEEP = (
    *("sweep", "town.json", "--trace=town.csv", "--duration=1", "--step=1"),
    *("--methods=deadly:plan", "--seeds=0-5"),
)


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = serial_home(tmp_path_factory.mktemp("cluster"))
    (folder / "deadly.py").write_text(DEADLY)
    return folder


class Cluster:
    """A scheduler and its workers. One started with `bare=True` cannot import crabpgm."""

    def __init__(self, stack, folder):
        self._stack, self._folder = stack, folder
        (folder / "bare").mkdir()
        (folder / "bare" / "crabpgm.py").write_text("raise ModuleNotFoundError('No crabpgm')")

    def _start(self, role, *options, bare):
        shared = (*LOOPBACK, f"--scheduler-file={self._folder / 'dask.json'}")
        folder = self._folder / "bare" if bare else self._folder
        module = f"distributed.cli.dask_{role}"
        return self._stack.enter_context(started(folder, module, *shared, *options))

    def scheduler(self, bare=False):
        self._start("scheduler", "--port=0", bare=bare)
        client = distributed.Client(scheduler_file=self._folder / "dask.json", timeout=300)
        self.watcher = self._stack.enter_context(client)
        return f"--scheduler={client.scheduler.address}"

    def worker(self, name, bare=False):
        count = len(self.watcher.nthreads())
        worker = self._start("worker", "--no-nanny", "--nthreads=1", f"--name={name}", bare=bare)
        self.watcher.wait_for_workers(count + 1, timeout=300)
        return worker


@pytest.fixture
def cluster(tmp_path):
    with contextlib.ExitStack() as stack:
        yield Cluster(stack, tmp_path)


def refusal(home, *arguments):
    with started(home, "crabpgm", *arguments, "-orefused") as sweep:
        return finish(sweep, status=2)


def test_a_scheduler_without_crabpgm_is_named(home, cluster):
    said = refusal(home, *COMMAND, cluster.scheduler(bare=True))
    assert f"scheduler at {cluster.watcher.scheduler.address} cannot run crabpgm" in said


def test_a_worker_is_named_with_what_it_lacks_and_others_do_its_share(home, cluster):
    address = cluster.scheduler()
    cluster.worker("bare", bare=True)
    (bare,) = cluster.watcher.nthreads()
    assert f"worker at {bare} cannot import crabpgm" in refusal(home, *COMMAND, address)
    cluster.worker("able")
    said = refusal(home, *DEADLY_SWEEP, address)
    assert "cannot import deadly" in said
    assert f"worker at {bare} cannot import crabpgm" in said
    with started(home, "crabpgm", *COMMAND, address, "-omixed") as sweep:
        assert f"worker at {bare} cannot import crabpgm" in finish(sweep)
    assert tables(home / "mixed") == tables(home / "serial")


def test_a_run_that_kills_its_worker_is_named_and_no_other_is_lost_or_repeated(home):
    with started(home, "crabpgm", *DEADLY_SWEEP, "--workers=2", "-okilled") as sweep:
        said = finish(sweep, status=1)
    assert "the run of deadly:plan, seed 2 failed: it killed its worker" in said
    assert Counter((home / "calls.txt").read_text().split()) == Counter("0122345")
    runs = read_csv(home / "killed" / "runs.csv")
    assert [row["seed"] for row in runs if row["failed"]] == ["2"]
    assert {row["seeds"] for row in read_csv(home / "killed" / "sweep.csv")} == {"5"}


def test_a_cluster_that_loses_a_worker_gives_the_serial_results(home, cluster):
    address = cluster.scheduler()
    workers = {name: cluster.worker(name) for name in "ab"}

    def busy():
        names = cluster.watcher.scheduler_info()["workers"]
        return [names[at]["name"] for at, tasks in cluster.watcher.processing().items() if tasks]

    with started(home, "crabpgm", *COMMAND, address, "-odask") as sweep:
        wait_until(lambda: kept(home / "dask") >= 1, sweep)
        workers[wait_until(busy, sweep)[0]].kill()
        assert kept(home / "dask") < RUNS
        finish(sweep)
    assert len(cluster.watcher.nthreads()) == 1
    assert tables(home / "dask") == tables(home / "serial")


@pytest.mark.skipif(not hasattr(os, "killpg"), reason="needs POSIX signals")
def test_a_sweep_on_local_workers_resumes_after_ctrl_c_and_after_a_kill(home):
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
