"""The command `crabpgm schema`, which prints the JSON Schema of a file format."""

import enum
from typing import Annotated

import typer

from crabpgm.cli.terminal import say_json


class SchemaKind(enum.StrEnum):
    NETWORK = "network"
    PLAN = "plan"


def command(kind: Annotated[SchemaKind, typer.Argument(help="Which file to describe.")]) -> None:
    """Print the JSON Schema of a network or a plan."""
    from crabpgm.formats.outputs.schemas import network_schema, plan_schema

    say_json(network_schema() if kind is SchemaKind.NETWORK else plan_schema())
