"""Text for the terminal: results on standard output, everything else on standard error."""

import contextlib
import json
import re
import sys
from collections.abc import Callable, Iterator

from crabpgm.cli.status import status
from crabpgm.support.progress import stage

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def say(text: str) -> None:
    """Print a result on standard output."""
    with status.hidden():
        print(_escape_controls(text))


def say_json(document: object) -> None:
    """Print a result on standard output, as JSON."""
    say(json.dumps(document, indent=2, allow_nan=False))


def tell(text: str) -> None:
    """Print a remark, a warning or an error on standard error."""
    with status.hidden():
        print(_escape_controls(text), file=sys.stderr, flush=True)


def counted(count: int, noun: str) -> str:
    """Return a count with its noun in the right number, such as "1 zone" or "1,200 zones"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


@contextlib.contextmanager
def progress(label: str) -> Iterator[Callable[[int, int], None]]:
    """Report progress as a bar on a terminal, or as a line for each tenth in a log.

    Yields the function `update(done, total)`.
    """
    shown = 0
    with stage(label) as advance:

        def update(done: int, total: int) -> None:
            nonlocal shown
            advance(done - shown, total=total)
            if 10 * done // max(total, 1) > 10 * shown // max(total, 1) and not sys.stderr.isatty():
                tell(f"{label}: {done} of {total}")
            shown = done

        yield update


def _escape_controls(text: str) -> str:
    """Return `text` with control characters escaped, so that an id cannot drive the terminal."""
    return _CONTROL.sub(lambda found: found[0].encode("unicode_escape").decode(), text)
