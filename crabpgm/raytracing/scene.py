"""Loads Sionna RT and builds its scene, from a file or by extruding a network's buildings."""

import glob
import logging
import os
import platform
import re
import warnings
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np

from crabpgm.errors import CrabWarning, InputError
from crabpgm.radio.buildings import oriented
from crabpgm.radio.network import Network
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.extras import require
from crabpgm.support.spelling import did_you_mean
from crabpgm.support.writing import PathLike

_LLVM_VARIABLE = "DRJIT_LIBLLVM_PATH"
_LLVM_FILES = (
    "/usr/lib*/libLLVM*.so*",
    "/usr/lib/*/libLLVM*.so*",
    "/opt/homebrew/Cellar/llvm*/*/lib/libLLVM.dylib",
)
_OLDEST_LLVM = 17
"""On x86, older versions cannot compile Dr.Jit's `fmaximum`, and abort the whole process."""
_WALL_M = 0.3
_GROUND_NAME = r"(?i)(?<![a-z])(ground|terrain)(?![a-z])"
_LEVEL_M = 0.1
"""Ground within this distance of z = 0 everywhere is taken to be at 0."""


def load_sionna() -> ModuleType:
    """Import `sionna.rt` with the newest installed LLVM, or raise an error naming what to get."""
    if found := [path for pattern in _LLVM_FILES for path in glob.glob(pattern)]:
        os.environ.setdefault(_LLVM_VARIABLE, max(found, key=_llvm_version))
    named = os.environ.get(_LLVM_VARIABLE)
    try:
        rt = require("sionna.rt", "raytrace", "ray tracing")
    except InputError as error:
        if "LLVM" not in str(error):
            raise
        fault = f", and {named} does not load" if named else ""
    else:
        if not (version := _unusable_llvm()):
            return rt
        fault = f", and {named or 'the one that was found'} is version {version}"
    raise InputError(
        f"ray tracing needs the LLVM library, version {_OLDEST_LLVM} or newer{fault}; install it "
        f"(on Debian or Ubuntu: apt install libllvm19), or name it in {_LLVM_VARIABLE}"
    )


def _unusable_llvm() -> int | None:
    """Return the major version of the LLVM that Sionna RT has loaded, if it is too old to trace."""
    import mitsuba

    version = int(require("drjit", "raytrace", "ray tracing").detail.llvm_version()[0])
    on_x86 = "llvm" in str(mitsuba.variant()) and platform.machine() in ("x86_64", "AMD64")
    return version if on_x86 and version < _OLDEST_LLVM else None


def _llvm_version(path: str) -> int:
    """Return the major version in the path of an LLVM library, or 0 if it shows none."""
    found = re.search(r"llvm\D*(\d+)", path, re.IGNORECASE)
    return int(found[1]) if found else 0


def open_scene(rt: ModuleType, path: PathLike, network: Network) -> Any:
    """Load a Mitsuba XML scene, or one of Sionna's by name, and check that the network is in it."""
    name = os.fspath(path)
    file = name if os.path.exists(name) else getattr(rt.scene, name, None)
    if not isinstance(file, str) or not os.path.isfile(file):
        raise InputError(f"{name}: there is no such scene file")
    try:
        scene = rt.load_scene(file, merge_shapes_exclude_regex=_GROUND_NAME)
    except Exception as error:  # Its parsers raise many kinds.
        raise InputError(f"{name}: Sionna RT cannot load it: {_one_line(error)}") from None
    box = scene.mi_scene.bbox()
    low, high = np.array(box.min)[:2], np.array(box.max)[:2]
    points = np.vstack([network.gnb_xy, network.zone_xy])
    outside_m = np.abs(points - points.clip(low, high)).max(axis=1)
    if box.valid() and outside_m.min() > network.radio.range_m:
        raise InputError(
            f"{name}: spans x {low[0]:.0f} to {high[0]:.0f} and y {low[1]:.0f} to {high[1]:.0f}, "
            "and the network lies far outside; give its positions in the scene's coordinates"
        )
    return scene


def _one_line(error: Exception) -> str:
    """Return an exception's message on one line, cut to 300 characters."""
    return " ".join(str(error).split())[:300]


def ground_heights(scene: Any, xy: Floats) -> Floats:
    """Return the z of a scene's ground at each point, or zeros if the scene has no ground.

    The ground is the shapes named ground or terrain. Failing those it is the scene's lowest
    surface, if that lies under nearly all the points. A point beyond the ground's edge takes the
    height of the nearest point on it.
    """
    import mitsuba
    from scipy.spatial import KDTree

    named = [part.mi_mesh for name, part in scene.objects.items() if re.search(_GROUND_NAME, name)]
    shapes = {f"ground-{number}": mesh for number, mesh in enumerate(named)}
    surfaces = mitsuba.load_dict({"type": "scene", **shapes}) if named else scene.mi_scene
    if not surfaces.bbox().valid():
        return np.zeros(len(xy))
    below = float(surfaces.bbox().min.z) - 1
    x, y = np.ascontiguousarray(xy.T)
    upward = mitsuba.Ray3f(mitsuba.Point3f(x, y, below), mitsuba.Vector3f(0, 0, 1))
    z = below + np.asarray(surfaces.ray_intersect(upward).t, np.float64)
    found = np.isfinite(z)
    if found.mean() <= (0 if named else 0.9) or np.abs(z[found]).max() < _LEVEL_M:
        return np.zeros(len(xy))
    z[~found] = z[found][KDTree(xy[found]).query(xy[~found])[1]]
    logging.getLogger("crabpgm").info(
        "Placed the gNBs and vehicles above the scene's ground, which is at z = %.1f to %.1f m.",
        z.min(),
        z.max(),
    )
    return z


def set_carrier(rt: ModuleType, scene: Any, carrier_ghz: float, swaps: Mapping[str, str]) -> None:
    """Set a scene's frequency, after giving each ITU material in `swaps` another's properties.

    A material that ITU-R P.2040 does not define at the carrier is an error that says what to do.
    """
    itu = rt.radio_materials.itu
    bands = itu.ITU_MATERIALS_PROPERTIES
    usable = [
        name for name in bands if any(low <= carrier_ghz <= high for low, high in bands[name])
    ]
    materials = [each for each in scene.radio_materials.values() if hasattr(each, "itu_type")]
    used = sorted({material.itu_type for material in materials})
    for old, new in swaps.items():
        for name, known, holder in ((old, used, "the scene"), (new, bands, "ITU-R P.2040")):
            if name not in known:
                hint = did_you_mean(name, known) or f"; it has {', '.join(known) or 'none'}"
                raise InputError(f"--material: {holder} has no material {name!r}{hint}")
    if undefined := [name for name in used if swaps.get(name, name) not in usable]:
        listed = " or ".join(
            f"{name} ({', '.join(f'{low:g} to {high:g}' for low, high in bands[name])} GHz)"
            for name in dict.fromkeys(swaps.get(name, name) for name in undefined)
        )
        remedy = "choose a carrier within those bands with --set carrier_ghz=GHZ"
        if others := [name for name in usable if name != "vacuum"]:
            options = " ".join(f"--material {name}={others[0]}" for name in undefined)
            remedy += f", or substitute a material, as with {options}"
        raise InputError(
            f"the scene cannot be traced at radio.carrier_ghz {carrier_ghz:g}, where ITU-R P.2040 "
            f"does not define {listed}; {remedy}"
        )
    swapped = [material for material in materials if material.itu_type in swaps]
    for material in swapped:
        material.frequency_update_callback = None
    scene.frequency = 1e9 * carrier_ghz
    for material in swapped:
        properties = itu.itu_material(swaps[material.itu_type], scene.frequency)
        material.relative_permittivity, material.conductivity = properties


def extrude_scene(rt: ModuleType, network: Network, origin: Floats, height_m: float) -> Any:
    """Build a concrete scene of flat ground and a prism for each building, relative to `origin`.

    Buildings without a height get `height_m`, with a warning.
    """
    import mitsuba

    heights_m = network.buildings.roofs_m
    if unknown := int(np.isnan(heights_m).sum()):
        warnings.warn(
            f"{unknown:,} of {len(heights_m):,} buildings have no height, "
            f"and are raised to {height_m:g} m",
            CrabWarning,
            stacklevel=3,
        )
    points = np.vstack([network.gnb_xy, network.zone_xy]) - origin
    x, y = np.abs(points).max(axis=0) + network.radio.range_m
    ground = np.array([[-x, -y, 0], [x, -y, 0], [x, y, 0], [-x, y, 0]])
    solids = [(ground, np.array([[0, 1, 2], [0, 2, 3]]))]
    heights_m = np.where(np.isnan(heights_m), height_m, heights_m)
    for rings, top_m in zip(network.buildings.polygons(), heights_m, strict=True):
        if top_m > 0 and (np.abs(rings[0] - origin) < (x, y)).all(axis=1).any():
            solids.append(prism([ring - origin for ring in rings], top_m))
    starts = np.cumsum([0, *(len(corners) for corners, _ in solids)])
    vertices = np.vstack([corners for corners, _ in solids])
    faces = np.vstack([each + start for (_, each), start in zip(solids, starts, strict=False)])

    flat = mitsuba.Properties()
    flat["face_normals"] = True
    mesh = mitsuba.Mesh("city", len(vertices), len(faces), props=flat)
    buffers = mitsuba.traverse(mesh)
    buffers["vertex_positions"] = vertices.astype(np.float32).ravel()
    buffers["faces"] = faces.astype(np.uint32).ravel()
    buffers.update()
    scene = rt.load_scene()
    concrete = rt.ITURadioMaterial("concrete", "concrete", thickness=_WALL_M)
    scene.edit(add=rt.SceneObject(mi_mesh=mesh, name="city", radio_material=concrete))
    return scene


def prism(rings: Sequence[Floats], height_m: float) -> tuple[Floats, Ints]:
    """Extrude an exterior and its courtyards, and return the vertices and outward-facing triangles.

    Adjacent faces share vertices, since Sionna diffracts only at shared edges. `rings` holds the
    exterior's corners and then each courtyard's.
    """
    earcut = require("mapbox_earcut", "raytrace", "raising buildings")
    rings = [ring[(ring != np.roll(ring, 1, axis=0)).any(axis=1)] for ring in oriented(rings)]
    corners, ends = np.vstack(rings), np.cumsum([len(ring) for ring in rings])
    count = len(corners)
    foot = np.arange(count)
    after = np.concatenate([np.roll(ring, -1) for ring in np.split(foot, ends[:-1])])
    roof = earcut.triangulate_float64(corners, ends.astype(np.uint32)).reshape(-1, 3)
    walls = np.column_stack([foot, after, after + count, foot, after + count, foot + count])
    vertices = np.column_stack([np.vstack([corners, corners]), np.repeat([0.0, height_m], count)])
    return vertices, np.vstack([walls.reshape(-1, 3), roof.astype(np.int64) + count])
