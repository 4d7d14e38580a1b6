"""Loads Sionna RT and builds its scene, from a file or by extruding a network's buildings."""

import glob
import os
import re
import warnings
from types import ModuleType
from typing import Any

import numpy as np

from crabpgm.errors import CrabWarning, InputError
from crabpgm.radio.network import Network
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.extras import require
from crabpgm.support.writing import PathLike

_LLVM_VARIABLE = "DRJIT_LIBLLVM_PATH"
_LLVM_FILES = (
    "/usr/lib*/libLLVM*.so*",
    "/usr/lib/*/libLLVM*.so*",
    "/opt/homebrew/Cellar/llvm*/*/lib/libLLVM.dylib",
)
_WALL_M = 0.3


def load_sionna() -> ModuleType:
    """Import `sionna.rt` with the newest installed LLVM, or raise an error naming what to get."""
    if found := [path for pattern in _LLVM_FILES for path in glob.glob(pattern)]:
        os.environ.setdefault(_LLVM_VARIABLE, max(found, key=_llvm_version))
    try:
        return require("sionna.rt", "raytrace", "ray tracing")
    except InputError as error:
        if "LLVM" not in str(error):
            raise
    named = os.environ.get(_LLVM_VARIABLE)
    raise InputError(
        f"ray tracing needs the LLVM library{f', and {named} does not load' if named else ''}; "
        f"install it (on Debian or Ubuntu: apt install libllvm19), or name it in {_LLVM_VARIABLE}"
    )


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
        scene = rt.load_scene(file)
    except Exception as error:  # Its parsers raise many kinds.
        raise InputError(f"{name}: Sionna RT cannot load it: {one_line(error)}") from None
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


def one_line(error: Exception) -> str:
    """Return an exception's message on one line, cut to 300 characters."""
    return " ".join(str(error).split())[:300]


def extrude_scene(rt: ModuleType, network: Network, origin: Floats, height_m: float) -> Any:
    """Build a concrete scene of flat ground and a prism for each building, relative to `origin`.

    Buildings without a height get `height_m`, with a warning.
    """
    import mitsuba

    heights_m = network.buildings.height
    if heights_m is None:
        heights_m = np.full(len(network.buildings.start) - 1, np.nan)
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
    for outline, top_m in zip(network.buildings.outlines(), heights_m, strict=True):
        if top_m > 0 and (np.abs(outline - origin) < (x, y)).all(axis=1).any():
            solids.append(prism(outline - origin, top_m))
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


def prism(outline: Floats, height_m: float) -> tuple[Floats, Ints]:
    """Extrude an outline into a mesh, and return its vertices and outward-facing triangles.

    Adjacent faces share vertices, since Sionna diffracts only at shared edges.
    """
    earcut = require("mapbox_earcut", "raytrace", "raising buildings")
    ring = outline[(outline != np.roll(outline, 1, axis=0)).any(axis=1)]
    x, y = ring.T
    if x @ np.roll(y, -1) < y @ np.roll(x, -1):
        ring = ring[::-1]
    count = len(ring)
    foot = np.arange(count)
    after = np.roll(foot, -1)
    roof = earcut.triangulate_float64(ring.copy(), np.array([count], np.uint32)).reshape(-1, 3)
    walls = np.column_stack([foot, after, after + count, foot, after + count, foot + count])
    vertices = np.column_stack([np.vstack([ring, ring]), np.repeat([0.0, height_m], count)])
    return vertices, np.vstack([walls.reshape(-1, 3), roof.astype(np.int64) + count])
