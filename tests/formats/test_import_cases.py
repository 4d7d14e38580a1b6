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
OWN_NAMES = {
    "hemisphere": "hemisphere",
    "same-second": "same-second",
    "ns-header": "ns-header",
    "no-header": "no-header",
    "nmea": "drive",
    "gpx-untimed": "t1",
}
"""The one vehicle of these cases is named after its file or GPX track, unlike its twin's."""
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
    own_name = OWN_NAMES.get(case["name"])
    assert found.zone_ids == ((own_name,) if own_name else clean.zone_ids)
    tolerance = NMEA_STEP_M if case["name"] == "nmea" else 0
    for name in ("gnb_xy", "gnb_heights", "zone_xy", "zone_heights", "vehicles"):
        np.testing.assert_allclose(getattr(found, name), getattr(clean, name), 0, tolerance)
    if found.velocity_mps is not None or clean.velocity_mps is not None:
        np.testing.assert_allclose(found.velocity_mps, clean.velocity_mps, 0, tolerance)
    if case["name"] != "courtyard":
        assert np.array_equal(found.buildings.corners, clean.buildings.corners)
        assert np.array_equal(found.buildings.roofs_m, clean.buildings.roofs_m, equal_nan=True)
    else:  # The twin is four wings around the courtyard.
        corners = np.vstack([found.buildings.corners, clean.buildings.corners])
        assert visibility(found, corners) == visibility(clean, corners)
