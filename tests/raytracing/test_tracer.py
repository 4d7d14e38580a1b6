"""Sionna RT on a scene with one wall, where every path is known by geometry."""

import glob
import json
import math
import platform

import numpy as np
import pytest

from crabpgm import InputError, Network, load_network, with_sionna_paths
from crabpgm.raytracing.scene import (
    extrude_scene,
    ground_heights,
    load_sionna,
    open_scene,
    prism,
    set_carrier,
)
from crabpgm.raytracing.tracer import raytrace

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


@pytest.mark.slow
def test_an_llvm_that_would_abort_is_refused(rt, cli, tmp_path):
    old = glob.glob("/usr/lib/*/libLLVM-1[56].so*")
    if not old or platform.machine() != "x86_64":
        pytest.skip("needs LLVM 15 or 16 on x86")
    (tmp_path / "wall.json").write_text(json.dumps(DOCUMENT))
    env = {"DRJIT_LIBLLVM_PATH": old[0], "CUDA_VISIBLE_DEVICES": ""}
    done = cli("raytrace", "wall.json", "-o", "traced.json", env=env)
    assert (done.returncode, "version 17 or newer" in done.stderr) == (2, True), done.stderr


def square(low, high):
    return np.array([[low, low], [high, low], [high, high], [low, high]], float)


@pytest.mark.parametrize("turn", [1, -1])
def test_a_prism_with_a_courtyard_faces_outward_and_has_the_right_volume(turn):
    pytest.importorskip("mapbox_earcut")
    vertices, faces = prism([square(5, 15)[::turn], square(7, 11)[::turn]], 3.0)
    # By the divergence theorem. The missing floor lies at z = 0, and so adds nothing.
    assert np.linalg.det(vertices[faces]).sum() / 6 == pytest.approx(3 * (100 - 16))


@pytest.mark.slow
def test_a_courtyard_is_open_to_the_sky(rt):
    shape = {"type": "Polygon", "coordinates": [square(20, 140).tolist(), square(30, 130).tolist()]}
    block = {"type": "Feature", "properties": {"height": 6}, "geometry": shape}
    network = Network.from_tables({"x": [0], "y": [80], "z": [30]}, [[110, 80], [135, 80]], block)
    assert raytrace(network, depth=0, rays=100).paths.zone.tolist() == [0]


def slope(folder, name, material="concrete"):
    """Write a scene whose ground rises from z = 100 by 1 in 10 towards the east."""
    corners = [(-100, -100), (100, -100), (100, 100), (-100, 100)]
    mesh = "".join(f"v {x} {y} {100 + x / 10}\n" for x, y in corners) + "f 1 2 3\nf 1 3 4\n"
    (folder / "slope.obj").write_text(mesh)
    (folder / "slope.xml").write_text(
        '<scene version="2.1.0"><bsdf type="itu-radio-material" id="soil">'
        f'<string name="type" value="{material}"/><float name="thickness" value="1"/></bsdf>'
        f'<shape type="obj" id="{name}"><string name="filename" value="slope.obj"/>'
        '<ref id="soil" name="bsdf"/></shape></scene>'
    )
    return folder / "slope.xml"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mesh-Terrain", "mesh-hill"])
def test_heights_are_above_the_terrain(rt, tmp_path, name):
    network = load_network(DOCUMENT)
    traced = raytrace(network, slope(tmp_path, name), depth=1, rays=2000, diffraction=False)
    fall_m = 10 - (1.5 + 60 / 10)
    direct_deg, bounced_deg = traced.paths.departure_elevation_deg
    assert direct_deg == pytest.approx(
        -math.degrees(math.atan2(fall_m, math.hypot(60, 5))), abs=0.01
    )
    assert bounced_deg < direct_deg
    assert traced.gnb_z.tolist() == [10]


@pytest.mark.slow
def test_beyond_the_terrain_the_nearest_height_holds(rt, tmp_path):
    scene = open_scene(rt, slope(tmp_path, "ground"), load_network(DOCUMENT))
    xy = np.array([[-50.0, 3], [90, 3], [150, 3]])
    assert ground_heights(scene, xy) == pytest.approx([95, 109, 109], abs=0.01)


@pytest.mark.slow
def test_a_material_outside_its_band_is_named_and_can_be_substituted(rt, tmp_path):
    network = load_network(DOCUMENT)
    scene = open_scene(rt, slope(tmp_path, "ground", "brick"), network)
    with pytest.raises(InputError, match=r"brick \(1 to 40, .*--material brick=concrete"):
        set_carrier(rt, scene, 52, {})
    with pytest.raises(InputError, match="did you mean 'concrete'"):
        set_carrier(rt, scene, 52, {"brick": "concret"})
    set_carrier(rt, scene, 52, {"brick": "concrete"})
    assert scene.radio_materials["soil"].relative_permittivity[0] == pytest.approx(5.24)
