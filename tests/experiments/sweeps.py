"""A small sweep, and helpers for watching one that runs in another process."""

import time

import crabpgm
from crabpgm.formats.trace import save_trace
from tests.simulation.scenes import TOWN, started

COMMAND = (
    *("sweep", "town.json", "--trace=town.csv", "--channel=3gpp", "--step=0.1"),
    *("--methods=crab,cawbm", "--overlaps=0.1,0.9", "--distances=200", "--seeds=0-2"),
)
RUNS = 12


def serial_home(folder):
    """Fills a folder with the inputs, and the results of a serial sweep in `serial`."""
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
