"""The command `crabpgm import-sumo`, which makes a network from SUMO's files."""

from pathlib import Path
from typing import Annotated

import typer

from crabpgm.cli.terminal import say


def command(
    net: Annotated[Path, typer.Option(metavar="FILE", help="The road network, .net.xml.")],
    fcd: Annotated[
        Path,
        typer.Option(
            metavar="FILE", help="Floating car data (XML, CSV or Parquet), or any other trace."
        ),
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="NETWORK", help="The network file to write.")
    ],
    poly: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Polygons, of which the buildings block.")
    ] = None,
    time: Annotated[
        str | None,
        typer.Option(
            metavar="T", help="The time step to take: seconds, or hh:mm:ss.  [default: the first]"
        ),
    ] = None,
    bbox: Annotated[
        str | None,
        typer.Option(metavar="X0,Y0,X1,Y1", help="Keep only this area, in the network's metres."),
    ] = None,
    zone_size: Annotated[
        float | None, typer.Option(help="Group vehicles into square zones this many metres wide.")
    ] = None,
    building_type: Annotated[
        list[str] | None,
        typer.Option(
            metavar="TYPE",
            help="A polygon type that blocks, with its subtypes (TYPE.x). Repeat it for several."
            "  [default: building]",
        ),
    ] = None,
) -> None:
    """Make a network from SUMO's files, plain or gzipped.

    Each traffic-light junction gets a gNB, and each vehicle at one time step becomes a zone.
    """
    from crabpgm.cli.contents import contents
    from crabpgm.formats.gis.projection import BoundingBox
    from crabpgm.formats.network import check_network_output, save_network
    from crabpgm.formats.sumo.importing import import_sumo
    from crabpgm.support.writing import check_outputs

    check_outputs([output], [net, fcd, poly])
    check_network_output(output)
    network, junctions, time_s = import_sumo(
        net,
        fcd,
        poly,
        time_s=time,
        box=None if bbox is None else BoundingBox.parse(bbox),
        building_types=building_type or ["building"],
        zone_size_m=zone_size,
    )
    save_network(network, output, gnb_notes={"junction": junctions})
    say(f"{output}: {contents(network)}, at {time_s:.12g} s")
