"""`crabpgm import`."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from crabpgm.cli.planning import option
from crabpgm.cli.terminal import say
from crabpgm.errors import InputError


def command(
    gnbs: Annotated[
        str, option("SITES", "A site list: CSV, Excel, GeoJSON, KML, a GeoPackage or a shapefile.")
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="NETWORK", help="The network file to write.")
    ],
    zones: Annotated[
        str | None, option("FILE", "The vehicles: a list in the same formats, or a trace.")
    ] = None,
    buildings: Annotated[
        str | None, option("FILE", "OpenStreetMap, GeoJSON, KML, a GeoPackage or a shapefile.")
    ] = None,
    time: Annotated[
        str | None, option("T", "The instant to take from a trace.  [default: the busiest]")
    ] = None,
    zone_size: Annotated[
        float | None, option("M", "Group vehicles into square zones this many metres wide.")
    ] = None,
    bbox: Annotated[
        str | None,
        option("W,S,E,N", "Keep only this area: degrees, or X0,Y0,X1,Y1 if the sites are metres."),
    ] = None,
    only: Annotated[
        list[str] | None,
        option("HEADER=VALUE", "Keep only such sites, as in radio=NR. Repeatable."),
    ] = None,
    column: Annotated[
        list[str] | None,
        option("NAME=HEADER", "Read a column as ours, as in id=Ref or zones.lat=Y. Repeatable."),
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="NAME=VALUE",
            help="A radio or channel setting, as in max_beams=2 or geometry=3d. Repeatable.",
        ),
    ] = None,
    crs: Annotated[
        str | None, option("CODE", "The projection of x and y, such as EPSG:32632.")
    ] = None,
    encoding: Annotated[
        str | None, option("NAME", "The files' code page, such as cp1251.  [default: detected]")
    ] = None,
) -> None:
    """Make a network from a site list, vehicles and a map.

    It says what it read, merged and left out. To choose a sheet or a layer, write FILE#NAME.
    """
    from crabpgm.cli.contents import contents
    from crabpgm.formats.gis.projection import BoundingBox
    from crabpgm.formats.network import check_network_output, save_network
    from crabpgm.formats.network.importing import ImportRequest, import_network
    from crabpgm.support.progress import stage
    from crabpgm.support.writing import check_outputs

    values: dict[str, list[str]] = {}
    for header, value in _pairs("--only", "HEADER=VALUE", only):
        values.setdefault(header, []).append(value)
    request = ImportRequest(
        gnbs,
        zones,
        buildings,
        crs=crs,
        encoding=encoding,
        columns=dict(_pairs("--column", "NAME=HEADER", column)),
        only=values,
        settings=dict(_pairs("--set", "NAME=VALUE", settings)),
        box=None if bbox is None else BoundingBox.parse(bbox),
        time=time,
        zone_size_m=zone_size,
    )
    check_outputs([output], [source.path for source in request.sources().values()])
    check_network_output(output)
    with _notes_as_results():
        network = import_network(request)
    with stage(f"writing {output}"):
        save_network(network, output)
    say(f"{output}: {contents(network)}")
    if zones is None:
        say("`solve` needs vehicles: add --zones. `simulate` takes them from its own trace.")


def _pairs(flag: str, form: str, assignments: list[str] | None) -> Iterator[tuple[str, str]]:
    for assignment in assignments or ():
        key, _, value = (part.strip() for part in assignment.partition("="))
        if not (key and value):
            raise InputError(f"{flag} takes {form}, not {assignment!r}")
        yield key, value


@contextlib.contextmanager
def _notes_as_results() -> Iterator[None]:
    """The readers' notes are what this command has to say, so they go to standard output."""
    from crabpgm.formats.messages import NOTES

    def divert(record: logging.LogRecord) -> bool:
        say(record.getMessage())
        return False

    NOTES.addFilter(divert)
    try:
        yield
    finally:
        NOTES.removeFilter(divert)
