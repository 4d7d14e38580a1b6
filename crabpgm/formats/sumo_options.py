"""The options that SUMO's programs note in a comment at the head of each XML file."""

import itertools
import re
from collections.abc import Iterable

from crabpgm.formats.markup import COMMENT, Element

_OPTION = re.compile(r'<([\w.-]{1,60})\s{1,20}value="([^"]{0,200})"')


def noted_options(elements: Iterable[Element]) -> dict[str, str]:
    """From the comments that come before any other element."""
    comments = itertools.takewhile(lambda element: element.tag == COMMENT, elements)
    return {
        name: value
        for comment in comments
        for name, value in _OPTION.findall(comment.attributes["text"])
    }


def is_on(value: str | None) -> bool:
    return (value or "").lower() in ("1", "true", "t", "yes", "on", "x")
