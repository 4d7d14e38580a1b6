"""Text for the terminal: results on standard output, everything else on standard error."""

import contextlib
import json
import re
import sys
from collections.abc import Callable, Iterator

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def say(text: str) -> None:
    """Print a result."""
    print(_plain(text))


def say_json(document: object) -> None:
    """Print a result as JSON."""
    print(json.dumps(document, indent=2, allow_nan=False))


def tell(text: str) -> None:
    """Print a remark, a warning or an error."""
    print(_plain(text), file=sys.stderr, flush=True)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


@contextlib.contextmanager
def progress(label: str) -> Iterator[Callable[[int, int], None]]:
    """Yields `update(done, total)`: a bar on a terminal, and a line per tenth in a log."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(label, total=None)
            yield lambda done, total: bar.update(task, completed=done, total=total)
        return
    shown = 0

    def update(done: int, total: int) -> None:
        nonlocal shown
        tenths = 10 * done // max(total, 1)
        if tenths > shown:
            shown = tenths
            tell(f"{label}: {done} of {total}")

    yield update


def _plain(text: str) -> str:
    """Spell out control characters, so that an id cannot drive the terminal."""
    return _CONTROL.sub(lambda found: found[0].encode("unicode_escape").decode(), text)
