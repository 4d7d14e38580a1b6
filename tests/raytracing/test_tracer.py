"""Sionna RT on a scene with one wall, where every path is known by geometry."""

import json
import math

import numpy as np
import pytest

from crabpgm import InputError, load_network, with_sionna_paths
from crabpgm.raytracing.scene import extrude_scene, load_sionna

WAVELENGTH_M = 299_792_458 / 28e9
GNB, ZONE = np.array([0.0, 0, 10]), np.array([60.0, 5, 1.5])
DOCUMENT = {
    "radio": {"carrier_ghz": 28, "geometry": "3d"},
    "gnbs": [{"id": "g", "x": 0, "y": 0, "z": 10}],
    "zones": [{"id": "z", "x": 60, "y": 5}],
    "buildings": {
        "type": "Feature",
        "properties": {"height": 40},
        "geometry": {
            "type": "Polygon",
            "coordinates": [[[-50, 20], [150, 20], [150, 30], [-50, 30]]],
        },
    },
}
MIRRORS = {"direct": (1, 0, 1), "ground": (1, 0, -1), "wall": (-1, 40, 1), "both": (-1, 40, -1)}


@pytest.fixture(scope="module")
def rt():
    try:
        return load_sionna()
    except InputError as error:
        pytest.skip(str(error))


def by_images(mirror):
    """A path's length, then its azimuths and elevations, from the images of its two ends."""
    flip, shift = np.array([1, mirror[0], mirror[2]]), np.array([0, mirror[1], 0])
    out, back = ZONE * flip + shift - GNB, GNB * flip + shift - ZONE
    length_m = np.linalg.norm(out)
    azimuths = [math.degrees(math.atan2(ray[1], ray[0])) % 360 for ray in (out, back)]
    return length_m, *azimuths, *(math.degrees(math.asin(ray[2] / length_m)) for ray in (out, back))


def check(paths):
    rows = np.column_stack(paths)[:, 2:]
    assert len(rows) == len(MIRRORS)
    for name, mirror in MIRRORS.items():
        length_m, *angles = by_images(mirror)
        [(gain_db, phase_deg)] = rows[np.abs(rows[:, 2:] - angles).max(axis=1) < 0.01, :2]
        free_space_db = 20 * math.log10(WAVELENGTH_M / (4 * math.pi * length_m))
        if name == "direct":
            assert gain_db == pytest.approx(free_space_db, abs=0.01)
            assert abs((phase_deg + 360 * length_m / WAVELENGTH_M + 180) % 360 - 180) < 2
        else:
            assert free_space_db - 25 < gain_db < free_space_db


@pytest.mark.slow
def test_the_command_finds_the_paths_of_one_wall_and_solve_takes_them(rt, cli, tmp_path):
    (tmp_path / "wall.json").write_text(json.dumps(DOCUMENT))
    done = cli("raytrace", "wall.json", "--no-diffraction", "-o", "traced.json")
    assert "4 paths on 1 link" in done.stdout, done.stderr
    traced = load_network(tmp_path / "traced.json")
    check(traced.paths)
    assert not traced.channel.coherent
    assert json.loads(cli("solve", "traced.json", "--json").stdout)["metrics"]["coverage"] == 1


@pytest.mark.slow
def test_paths_that_a_user_traced_are_imported(rt):
    network = load_network(DOCUMENT)
    scene = extrude_scene(rt, network, np.zeros(2), 0.0)
    scene.frequency = 28e9
    element = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    scene.tx_array = scene.rx_array = element
    scene.add(rt.Transmitter("g", position=GNB.tolist()))
    scene.add(rt.Receiver("z", position=ZONE.tolist()))
    paths = rt.PathSolver()(scene, samples_per_src=50_000, refraction=False)
    check(with_sionna_paths(network, paths).paths)


@pytest.mark.parametrize(
    ("fault", "advice"),
    [
        ("ModuleNotFoundError(name='sionna')", 'pip install ".[raytrace]"'),
        ("ImportError('the LLVM backend is inactive')", "apt install libllvm19"),
    ],
)
def test_without_the_tracer_it_says_what_to_install(cli, tmp_path, fault, advice):
    (tmp_path / "wall.json").write_text(json.dumps(DOCUMENT))
    (tmp_path / "sionna.py").write_text(f"raise {fault}")
    done = cli("raytrace", "wall.json", "-o", "traced.json")
    assert (done.returncode, advice in done.stderr) == (2, True), done.stderr
