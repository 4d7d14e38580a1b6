"""Implements `crabpgm generate`, which writes a synthetic city and traces of its traffic."""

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
    draws: Annotated[
        int,
        typer.Option(
            min=1,
            max=10_000,
            metavar="N",
            help="Write N independent traces for sweep, numbered as FILE-0.csv, FILE-1.csv.",
        ),
    ] = 1,
) -> None:
    """Make a synthetic city, optionally with a trace.

    The city is a street grid with buildings, a gNB at each traffic light, and vehicles that drive,
    turn and queue.
    """
    from crabpgm.cli.contents import contents
    from crabpgm.formats.network import check_network_output, save_network
    from crabpgm.formats.trace import check_trace_output, save_trace
    from crabpgm.simulation.city.generator import City
    from crabpgm.support.progress import stage
    from crabpgm.support.writing import check_outputs

    if trace is None and duration is not None:
        raise InputError("--duration is the length of a trace; name its file with --trace")
    if trace is None and draws > 1:
        raise InputError("--draws is a number of traces; name their file with --trace")
    traces = [] if trace is None else _numbered(trace, draws)
    check_outputs([output, *traces], [])
    check_network_output(output)
    for path in traces:
        check_trace_output(path)
    seconds = _DEFAULT_DURATION_S if duration is None else duration
    city = City(seed, size, block, vehicles, gnb_share, buildings)
    traffic = [city.trace(seconds, draw) for draw in range(draws)]
    network = city.network()
    # The long write comes first, so that an interruption leaves an earlier pair of files matched.
    with stage("traces", len(traces)) as advance:
        for draw, path in enumerate(traces):
            save_trace(traffic[draw], path)
            advance()
    save_network(network, output)
    say(f"{output}: {contents(network)}")
    for path in traces:
        say(f"{path}: {seconds} s of traffic")


def _numbered(path: Path, draws: int) -> list[Path]:
    """Return a file name for each traffic draw, numbered as FILE-0.csv if there are several."""
    if draws == 1:
        return [path]
    stem, dot, suffixes = path.name.partition(".")
    digits = len(str(draws - 1))
    return [path.parent / f"{stem}-{draw:0{digits}}{dot}{suffixes}" for draw in range(draws)]
