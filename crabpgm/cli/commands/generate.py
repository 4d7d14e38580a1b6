"""`crabpgm generate`."""

from pathlib import Path
from typing import Annotated

import typer

from crabpgm.cli.terminal import say
from crabpgm.errors import InputError

_DEFAULT_DURATION_S = 10


def command(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="NETWORK", help="The network file to write.")
    ],
    seed: Annotated[int, typer.Option(help="The same seed gives the same city.")] = 0,
    size: Annotated[int, typer.Option(help="Junctions along each side of the grid.")] = 7,
    block: Annotated[float, typer.Option(help="Mean metres between junctions.")] = 150.0,
    vehicles: Annotated[
        int | None, typer.Option(help="How many vehicles.  [default: 10 for each junction]")
    ] = None,
    gnb_share: Annotated[
        float, typer.Option(help="The share of junctions with traffic lights and a gNB.")
    ] = 0.5,
    buildings: Annotated[bool, typer.Option(help="Fill the blocks with buildings.")] = True,
    trace: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Also write the traffic over time: .csv, or .xml for SUMO floating car data. "
            "Add .gz to compress it.",
        ),
    ] = None,
    duration: Annotated[
        int | None,
        typer.Option(help=f"Seconds of traffic in the trace.  [default: {_DEFAULT_DURATION_S}]"),
    ] = None,
) -> None:
    """Make a synthetic city, optionally with a trace.

    The city is a street grid with buildings, a gNB at each traffic light, and vehicles that drive,
    turn and queue.
    """
    from crabpgm.cli.contents import contents
    from crabpgm.formats.network import check_network_output, save_network
    from crabpgm.formats.trace import check_trace_output, save_trace
    from crabpgm.simulation.city import City
    from crabpgm.support.writing import check_outputs

    if trace is None and duration is not None:
        raise InputError("--duration is the length of a trace; name its file with --trace")
    check_outputs([output, trace], [])
    check_network_output(output)
    if trace is not None:
        check_trace_output(trace)
    seconds = _DEFAULT_DURATION_S if duration is None else duration
    city = City(seed, size, block, vehicles, gnb_share, buildings)
    traffic = city.trace(seconds)
    network = city.network()
    # The long write comes first, so that an interruption leaves an earlier pair of files matched.
    if trace is not None:
        save_trace(traffic, trace)
    save_network(network, output)
    say(f"{output}: {contents(network)}")
    if trace is not None:
        say(f"{trace}: {seconds} s of traffic")
