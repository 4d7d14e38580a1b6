"""One street's traffic, as people and SUMO save it: each file must give what the clean one does."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest

from crabpgm import CrabWarning, load_network, load_trace, simulate
from crabpgm.formats.sumo.importing import import_sumo
from tests.formats.samples import plain

FOLDER = Path(__file__).parent / "cases"
CASES = json.loads((FOLDER / "cases.json").read_text())


def cases_of(kind):
    pairs = [(case[kind], case["same_as"]) for case in CASES if kind in case]
    return pytest.mark.parametrize(("name", "clean"), pairs)


@cases_of("trace")
def test_a_trace_gives_the_clean_frames(name, clean):
    frames, expected = (list(load_trace(FOLDER / file)) for file in (name, clean))
    assert [frame.time_s - frames[0].time_s for frame in frames] == list(range(6))
    for frame, other in zip(frames, expected, strict=True):
        assert frame.ids == other.ids
        assert frame.xy == pytest.approx(other.xy, abs=1e-9)
        assert frame.velocity_mps == pytest.approx(other.velocity_mps, abs=1e-9)


@pytest.mark.slow
@cases_of("trace")
def test_a_trace_gives_the_clean_simulation(name, clean):
    network = load_network(FOLDER / "road.json")
    found, expected = (
        simulate(network, load_trace(FOLDER / file), methods="dbscan", step_s=0.1)
        .methods["dbscan"]
        .vehicles
        for file in (name, clean)
    )
    assert expected["data_gbit"].sum() > 0
    for column in ("present_s", "served_s", "data_gbit"):
        assert found[column] == pytest.approx(expected[column], rel=1e-6)


@cases_of("fcd")
@pytest.mark.parametrize("time_s", [None, 8])
def test_floating_car_data_gives_the_clean_network(name, clean, time_s):
    net = FOLDER / "sumo" / "street.net.xml"
    found, expected = (import_sumo(net, FOLDER / f, time_s=time_s).network for f in (name, clean))
    assert found.zone_ids == ("car0", "car1", "car2")
    assert plain(found) == plain(expected)


@cases_of("fcd")
def test_floating_car_data_fits_the_imported_network(name, clean):
    network = import_sumo(FOLDER / "sumo" / "street.net.xml", FOLDER / clean).network
    with warnings.catch_warnings():
        warnings.simplefilter("error", CrabWarning)
        found, expected = (list(load_trace(FOLDER / f, network=network)) for f in (name, clean))
    assert [frame[:2] for frame in found] == [frame[:2] for frame in expected]
    assert np.array([f.xy for f in found]) == pytest.approx(np.array([f.xy for f in expected]))
