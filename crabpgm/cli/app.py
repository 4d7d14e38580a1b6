"""The `crabpgm` program: finds the commands, and turns errors into messages and exit codes."""

import atexit
import gc
import importlib
import io
import logging
import os
import pkgutil
import signal
import sys
import warnings
from typing import Annotated, NoReturn

import typer

from crabpgm.cli import commands
from crabpgm.cli.status import status
from crabpgm.cli.terminal import say, tell
from crabpgm.errors import CrabError, CrabWarning
from crabpgm.version import __version__

BAD_INPUT = 2

# Plain help keeps rich out of the start-up time.
app = typer.Typer(no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)


def _show_version(asked: bool) -> None:
    """Print the version and exit, if `--version` was given."""
    if asked:
        say(f"crabpgm {__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Coordinate the beams of mmWave gNBs, and work with Markov random fields.

    For radio networks: import sites, vehicles and buildings, plan held beams (solve) or a schedule
    of time slots (schedule), score either (evaluate), and compare methods over moving traffic
    (simulate, sweep).

    For graphical models: compute marginals, log Z and the most probable state, exactly or with
    bounds (infer), and estimate a model from data (fit).
    """


for _module in pkgutil.iter_modules(commands.__path__):
    app.command(_module.name.strip("_").replace("_", "-"))(
        importlib.import_module(f"{commands.__name__}.{_module.name}").command
    )


def main() -> None:
    """Run the program. Exit status: 0 done, 1 a check failed, 2 bad input, 130 interrupted."""
    # Imports make half a million objects and no garbage, so collecting only slows the start.
    gc.set_threshold(1_000_000)
    # Python's last collections at exit would only free memory that the system takes back anyway.
    atexit.register(gc.freeze)
    _route_messages()
    # A planner named as module:function may be in the working folder. Last, so it hides nothing.
    sys.path.append(os.curdir)
    # Unwinding, rather than dying on the spot, removes half-written temporary files.
    signal.signal(signal.SIGTERM, lambda number, _frame: sys.exit(128 + number))
    try:
        try:
            with status.shown():
                app(prog_name="crabpgm")
        finally:
            sys.stdout.flush()
    except CrabError as error:
        _fail(str(error))
    except MemoryError:
        _fail("out of memory; use a smaller input or lower settings")
    except OSError as error:
        # Python flushes standard output again at exit, which would fail a second time.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        _fail(f"{error.filename or 'cannot write'}: {error.strerror or error}")


def _fail(message: str) -> NoReturn:
    """Print an error on standard error, and exit with the status for bad input."""
    tell(f"error: {message}")
    sys.exit(BAD_INPUT)


class _StderrHandler(logging.Handler):
    """Prints each log record as a plain line on standard error."""

    def emit(self, record: logging.LogRecord) -> None:
        tell(record.getMessage())


def _route_messages() -> None:
    """Send the library's notices and warnings to standard error as single lines."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    log = logging.getLogger("crabpgm")
    log.setLevel(logging.INFO)
    log.propagate = False
    log.handlers = [_StderrHandler()]
    said: set[str] = set()

    def show(message: Warning | str, *_where: object, **_more: object) -> None:
        if str(message) not in said:
            said.add(str(message))
            tell(f"warning: {message}")

    warnings.showwarning = show
    warnings.simplefilter("always", CrabWarning)
