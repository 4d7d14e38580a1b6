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
    """Print a result."""
    with status.hidden():
        print(_plain(text))


def say_json(document: object) -> None:
    """Print a result as JSON."""
    say(json.dumps(document, indent=2, allow_nan=False))


def tell(text: str) -> None:
    """Print a remark, a warning or an error."""
    with status.hidden():
        print(_plain(text), file=sys.stderr, flush=True)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


@contextlib.contextmanager
def progress(label: str) -> Iterator[Callable[[int, int], None]]:
    """Yields `update(done, total)`: a bar on a terminal, and a line per tenth in a log."""
    shown = 0
    with stage(label) as advance:

        def update(done: int, total: int) -> None:
            nonlocal shown
            advance(done - shown, total=total)
            if 10 * done // max(total, 1) > 10 * shown // max(total, 1) and not sys.stderr.isatty():
                tell(f"{label}: {done} of {total}")
            shown = done

        yield update


def _plain(text: str) -> str:
    """Spell out control characters, so that an id cannot drive the terminal."""
    return _CONTROL.sub(lambda found: found[0].encode("unicode_escape").decode(), text)
