"""Each made-up file in a real public layout gives the network of its clean twin, or is refused."""

import json
import shlex
import warnings

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from crabpgm import CrabWarning, InputError, load_network
from crabpgm.cli.commands import import_, import_sumo
from crabpgm.radio.geometry import line_of_sight
from tests.formats.samples import CASES

FOLDER = CASES / "imports"
NEEDS = {"gpkg-trace": "pyogrio", "pbf-clipped": "osmium"}
NAMED_AFTER_FILES = {"same-second", "ns-header", "no-header", "nmea", "gpx-untimed", "hemisphere"}
NMEA_STEP_M = 0.12
"""NMEA writes longitude to 0.0001 minutes, which is this far at the cases' latitude."""


@pytest.fixture
def network_of(tmp_path, monkeypatch):
    monkeypatch.chdir(FOLDER)
    app = typer.Typer()
    app.command("import")(import_.command)
    app.command("import-sumo")(import_sumo.command)

    def run(command):
        output = tmp_path / "network.json"
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CrabWarning)
            CliRunner().invoke(app, [*shlex.split(command), "-o", output], catch_exceptions=False)
        network = load_network(output)
        output.unlink()
        return network

    return run


def visibility(network, corners):
    """Whether each of some random points around the buildings sees each other one."""
    draw = np.random.default_rng(0)
    xy = draw.uniform(corners.min(0) - 30, corners.max(0) + 30, (60, 2))
    z = draw.uniform(0, 50, 60)
    outside = np.flatnonzero(~network.buildings.contain(xy, z))
    a, b = outside[np.array(np.triu_indices(len(outside), 1))]
    ends = np.column_stack([xy, z])
    return outside.tolist(), line_of_sight(network.buildings, ends[a], ends[b]).tolist()


@pytest.mark.parametrize(
    "case", json.loads((FOLDER / "cases.json").read_text()), ids=lambda case: case["name"]
)
def test_case(network_of, case):
    pytest.importorskip(NEEDS.get(case["name"], "json"))
    if "refused_naming" in case:
        with pytest.raises(InputError, match=case["refused_naming"]):
            network_of(case["run"])
        return
    found, clean = network_of(case["run"]), network_of(case["same_as"])
    assert (found.gnb_ids, found.crs, found.radio) == (clean.gnb_ids, clean.crs, clean.radio)
    if case["name"] not in NAMED_AFTER_FILES:
        assert found.zone_ids == clean.zone_ids
    tolerance = NMEA_STEP_M if case["name"] == "nmea" else 1e-6
    for name in ("gnb_xy", "gnb_z", "zone_xy", "vehicles", "velocity_mps"):
        assert getattr(found, name) == pytest.approx(getattr(clean, name), abs=tolerance), name
    if len(found.buildings) or len(clean.buildings):
        corners = np.vstack([found.buildings.corners, clean.buildings.corners])
        assert visibility(found, corners) == visibility(clean, corners)
