"""The command `crabpgm raytrace`, which traces a network's paths with Sionna RT."""

from pathlib import Path
from typing import Annotated

import typer

from crabpgm.cli.planning import NetworkFile, SettingChanges, load_with_settings, option
from crabpgm.cli.terminal import counted, progress, say
from crabpgm.errors import InputError


def command(
    network_file: NetworkFile,
    output: Annotated[Path, option("TRACED", "The network file to write.", "--output", "-o")],
    scene: Annotated[
        Path | None,
        option(
            "SCENE.xml",
            "A Sionna RT scene in the network's coordinates, or the name of one of Sionna's own.  "
            "[default: raised from the network's buildings]",
            "--scene",
        ),
    ] = None,
    depth: Annotated[int, option("N", "The most bounces on a path.")] = 3,
    rays: Annotated[int, option("N", "Rays shot from a gNB to find its paths.")] = 200_000,
    diffraction: Annotated[bool, typer.Option(help="Let a path bend round one edge.")] = True,
    max_paths: Annotated[int, option("N", "The most paths kept for a link.")] = 25,
    building_height: Annotated[float, option("M", "For buildings that have no height.")] = 15.0,
    material: Annotated[
        list[str] | None,
        option("OLD=NEW", "Trace one ITU material as another: brick=concrete. Can be repeated."),
    ] = None,
    seed: Annotated[int, option("N", "For the rays. Runs still differ in a few weak paths.")] = 0,
    changes: SettingChanges = None,
) -> None:
    """Trace a network's paths with Sionna RT.

    Writes a network that solve, evaluate and simulate take. Needs the extra "raytrace".
    """
    import numpy as np

    from crabpgm.formats.network import check_network_output, save_network
    from crabpgm.raytracing.tracer import raytrace
    from crabpgm.support.writing import check_outputs

    swaps = {}
    for pair in material or ():
        old, _, new = (word.strip() for word in pair.lower().partition("="))
        if not old or not new:
            raise InputError(f"--material must be OLD=NEW, such as brick=concrete, not {pair!r}")
        swaps[old] = new
    check_network_output(output)
    network = load_with_settings(network_file, changes)
    check_outputs([output], [*network.sources, scene])
    with progress("links") as update:
        traced = raytrace(
            network,
            scene,
            depth=depth,
            rays=rays,
            diffraction=diffraction,
            max_paths=max_paths,
            building_height_m=building_height,
            materials=swaps,
            seed=seed,
            progress=update,
        )
    save_network(traced, output)
    assert traced.paths is not None
    links = len(np.unique(traced.paths.gnb * len(traced.zone_ids) + traced.paths.zone))
    reached = traced.vehicles[np.unique(traced.paths.zone)].sum()
    say(
        f"{output}: {counted(len(traced.paths.gnb), 'path')} on {counted(links, 'link')}, "
        f"which reach {reached:,} of {counted(int(traced.vehicles.sum()), 'vehicle')}"
    )
