"""The command `crabpgm schema`, which prints the JSON Schema of a file format."""

import enum
from typing import Annotated

import typer

from crabpgm.cli.terminal import say_json


class SchemaKind(enum.StrEnum):
    NETWORK = "network"
    PLAN = "plan"
    SCHEDULE = "schedule"


def command(kind: Annotated[SchemaKind, typer.Argument(help="Which file to describe.")]) -> None:
    """Print the JSON Schema of a network, a plan or a schedule."""
    from crabpgm.formats.outputs.schemas import network_schema, plan_schema, schedule_schema

    schemas = {"network": network_schema, "plan": plan_schema, "schedule": schedule_schema}
    say_json(schemas[kind]())
