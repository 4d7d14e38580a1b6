"""`crabpgm schema`."""

import enum
from typing import Annotated

import typer

from crabpgm.cli.terminal import say_json


class Kind(enum.StrEnum):
    NETWORK = "network"
    PLAN = "plan"


def command(kind: Annotated[Kind, typer.Argument(help="Which file to describe.")]) -> None:
    """Print the JSON Schema of a network or a plan."""
    from crabpgm.formats.schemas import network_schema, plan_schema

    say_json(network_schema() if kind is Kind.NETWORK else plan_schema())
