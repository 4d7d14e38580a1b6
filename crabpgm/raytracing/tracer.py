"""Traces a network's propagation paths with Sionna RT."""

import math
import numbers
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

import numpy as np

from crabpgm.errors import InputError
from crabpgm.radio.geometry import pairs_in_range
from crabpgm.radio.network import GivenPaths, Network, require_network
from crabpgm.raytracing.importers import sionna_paths, with_paths
from crabpgm.raytracing.scene import (
    extrude_scene,
    ground_heights,
    load_sionna,
    open_scene,
    set_carrier,
)
from crabpgm.support.arrays import Floats
from crabpgm.support.writing import PathLike

_RECEIVERS_PER_BATCH = 64
"""How many receivers are traced at once. The tracer's memory grows with their number."""
_DECIMALS = 3
_DYNAMIC_RANGE_DB = 60.0
"""A path this far below the strongest path of its link is left out."""


def raytrace(
    network: Network,
    scene: PathLike | None = None,
    *,
    depth: int = 3,
    rays: int = 200_000,
    diffraction: bool = True,
    max_paths: int = 25,
    building_height_m: float = 15.0,
    materials: Mapping[str, str] | None = None,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
) -> Network:
    """Return the network with the paths of every gNB–zone pair in range, traced by Sionna RT.

    The arguments are the options of `crabpgm raytrace`, whose help explains them.
    """
    require_network(network)
    for name, value, least, most in (
        ("depth", depth, 0, 10),
        ("rays", rays, 1, 10**7),
        ("max_paths", max_paths, 1, 1000),
        ("seed", seed, 0, 2**31),
        ("building_height_m", building_height_m, 0, 1000),
    ):
        if not isinstance(value, numbers.Real) or not least <= value <= most:
            raise InputError(f"{name} must be from {least} to {most:,}, not {value!r}")
    gnb, zone = pairs_in_range(network.gnb_xy, network.zone_xy, network.radio.range_m)
    if not len(gnb):
        raise InputError("no zone is within radio.range_m of a gNB, so there is nothing to trace")
    rt = load_sionna()
    # The tracer works in single precision, which map coordinates in the millions would exhaust.
    origin = network.gnb_xy.mean(axis=0).round() if scene is None else np.zeros(2)
    if scene is None:
        world = extrude_scene(rt, network, origin, building_height_m)
    else:
        world = open_scene(rt, scene, network)
    set_carrier(rt, world, network.radio.carrier_ghz, materials or {})
    carrier_hz = 1e9 * network.radio.carrier_ghz
    element = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    world.tx_array = world.rx_array = element
    xy = np.vstack([network.gnb_xy, network.zone_xy]) - origin
    z = np.append(network.gnb_heights, network.zone_heights)
    if scene is not None:
        z = z + ground_heights(world, xy)
    sources, targets = np.split(np.column_stack([xy, z]), [len(network.gnb_ids)])
    settings = {"max_depth": int(depth), "samples_per_src": int(rays), "seed": int(seed)}
    settings |= {"diffraction": bool(diffraction), "refraction": False}
    solver, parts, done = rt.PathSolver(), [], 0
    for source in np.unique(gnb):
        near = zone[gnb == source]
        for batch in np.array_split(near, math.ceil(len(near) / _RECEIVERS_PER_BATCH)):
            _place_devices(rt, world, sources[source], targets[batch])
            found = _keep_strongest(
                sionna_paths(solver(world, **settings), carrier_hz), int(max_paths)
            )
            parts.append(found._replace(gnb=found.gnb + source, zone=batch[found.zone]))
            done += len(batch)
            if progress:
                progress(done, len(zone))
    return with_paths(network, parts)


def _place_devices(rt: ModuleType, world: Any, source: Floats, targets: Floats) -> None:
    """Replace the scene's devices with a transmitter at `source` and a receiver at each target.

    `rt` is the module `sionna.rt`, and `world` is the scene.
    """
    for name in [*world.transmitters, *world.receivers]:
        world.remove(name)
    world.add(rt.Transmitter("crabpgm-gnb", position=source.tolist()))
    for number, target in enumerate(targets.tolist()):
        world.add(rt.Receiver(f"crabpgm-zone-{number}", position=target))


def _keep_strongest(paths: GivenPaths, most: int) -> GivenPaths:
    """Keep at most `most` of one gNB's paths for each zone, rounded and sorted strongest first."""
    paths = GivenPaths._make(np.asarray(column).round(_DECIMALS) for column in paths)
    paths = paths._replace(
        departure_deg=paths.departure_deg % 360, arrival_deg=paths.arrival_deg % 360
    )
    order = np.lexsort((paths.departure_deg, -paths.gain_db, paths.zone))
    first, gain_db = np.searchsorted(paths.zone[order], paths.zone[order]), paths.gain_db[order]
    kept = (np.arange(len(order)) - first < most) & (gain_db > gain_db[first] - _DYNAMIC_RANGE_DB)
    return paths.take(order[kept])
