"""Defines the command `crabpgm import`, which makes a network from site lists, traces and maps."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from crabpgm.cli.planning import SettingChanges, option
from crabpgm.cli.terminal import say
from crabpgm.cli.trace_options import Encoding, TimeFormat, TimeZone, assignments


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
        option(
            "NAME=HEADER",
            "Name a column by its header, its position from 1, or none, as in id=Ref or "
            "zones.lat=4. Repeatable.",
        ),
    ] = None,
    unit: Annotated[
        list[str] | None,
        option("NAME=UNIT", "Give a unit, as in z=ft, zones.xy=ft or time=ms. Repeatable."),
    ] = None,
    time_format: TimeFormat = None,
    time_zone: TimeZone = None,
    settings: SettingChanges = None,
    crs: Annotated[
        str | None, option("CODE", "The projection of x and y, such as EPSG:32632.")
    ] = None,
    encoding: Encoding = None,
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
    for header, value in assignments("--only", "HEADER=VALUE", only):
        values.setdefault(header, []).append(value)
    request = ImportRequest(
        gnbs,
        zones,
        buildings,
        crs=crs,
        encoding=encoding,
        columns=dict(assignments("--column", "NAME=HEADER", column)),
        units=dict(assignments("--unit", "NAME=UNIT", unit)),
        time_format=time_format,
        time_zone=time_zone,
        only=values,
        settings=dict(assignments("--set", "NAME=VALUE", settings)),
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


@contextlib.contextmanager
def _notes_as_results() -> Iterator[None]:
    """Send the readers' notes to standard output, since they are this command's result."""
    from crabpgm.formats.messages import NOTES

    def divert(record: logging.LogRecord) -> bool:
        say(record.getMessage())
        return False

    NOTES.addFilter(divert)
    try:
        yield
    finally:
        NOTES.removeFilter(divert)
