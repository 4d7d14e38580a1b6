"""Streams the elements of an XML file through expat, in constant memory."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple
from xml.parsers import expat

from crabpgm.errors import InputError
from crabpgm.formats.limits import MAX_DEPTH, check_count
from crabpgm.formats.messages import quoted
from crabpgm.formats.tables.layouts import TableLayout
from crabpgm.formats.tables.records import Records
from crabpgm.support.reading import declared_encoding, read_blocks
from crabpgm.support.writing import PathLike
from crabpgm.support.xml import create_parser, syntax_error

_LONGEST_TAG_MB = 8

COMMENT = "!--"
END = "/"
TEXT = ">"


class XmlFileKind(NamedTuple):
    """An XML file format: its name for error messages, and the root elements that it allows."""

    name: str
    roots: tuple[str, ...]


class XmlElement(NamedTuple):
    """One start tag, end tag, comment or run of text, with its line number in the file."""

    tag: str
    attributes: dict[str, str]
    line: int


def read_elements(
    path: PathLike,
    kind: XmlFileKind,
    tags: Collection[str],
    skim: Callable[[XmlElement], bool] | None = None,
) -> Iterator[XmlElement]:
    """Yield the elements of an XML file that have one of these `tags`, in document order.

    `tags` may include `END + tag` for an end tag, `TEXT + tag` for an element's text, and `COMMENT`
    for comments. The last two carry one attribute, `text`. Namespace prefixes are removed.

    If `skim` returns true for a child of the root, its contents are skipped. Elements that precede
    a syntax error are yielded before the error is raised.
    """
    parser = create_parser(path)
    listener = _ElementCollector(parser, str(path), kind, tags, skim)
    listener.listen()
    found = listener.found
    waiting = position = 0
    for block, last in _text_blocks(path):
        try:
            parser.Parse(block, last)
        except expat.ExpatError as error:
            yield from found
            raise syntax_error(path, error) from None
        yield from found
        found.clear()
        # The parser stays where it is for as long as a tag is unfinished.
        waiting = waiting + len(block) if parser.CurrentByteIndex == position else 0
        position = parser.CurrentByteIndex
        check_count(str(path), waiting // 2**20, _LONGEST_TAG_MB, "MB in a tag", "is a quote open?")


def _text_blocks(path: PathLike) -> Iterator[tuple[str, bool]]:
    """Yield an XML file's decoded text in blocks, each with whether it is the last."""
    blocks = read_blocks(path, declared_encoding(path))
    first = next(blocks, "").lstrip("\ufeff \t\r\n")
    if not first:
        raise InputError(f"{path}: the file is empty")
    yield first, False
    for block in blocks:
        yield block, False
    yield "", True


@dataclass
class _ElementCollector:
    """The expat event handlers that append the wanted elements to `found`."""

    parser: expat.XMLParserType
    where: str
    kind: XmlFileKind
    tags: Collection[str]
    skim: Callable[[XmlElement], bool] | None
    found: list[XmlElement] = field(default_factory=list)
    depth: int = 0
    text: list[str] = field(default_factory=list)
    text_size: int = 0

    def listen(self) -> None:
        """Install this collector's handlers on the parser."""
        self.parser.StartElementHandler, self.parser.EndElementHandler = self._start, self._end
        self.parser.CommentHandler = self._comment

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        """Handle a start tag: check the root and the depth, and collect it if it is wanted."""
        self.depth += 1
        if ":" in tag:
            tag = tag.partition(":")[2]
        if self.depth == 1 and tag not in self.kind.roots:
            raise InputError(f"{self.where}: not {self.kind.name}: its root is {quoted(tag)}")
        if self.depth > MAX_DEPTH:
            check_count(self.where, self.depth, MAX_DEPTH, "levels of nesting", "close the tags")
        if tag in self.tags:
            self.found.append(XmlElement(tag, attributes, self.parser.CurrentLineNumber))
            if self.depth == 2 and self.skim and self.skim(self.found[-1]):
                self._skip_to_end(tag)
        elif TEXT + tag in self.tags:
            self.text, self.text_size = [], 0
            self.parser.CharacterDataHandler = self._characters

    def _characters(self, text: str) -> None:
        """Accumulate a piece of an element's text, up to a size limit."""
        self.text.append(text)
        self.text_size += len(text)
        check_count(self.where, self.text_size // 2**20, _LONGEST_TAG_MB, "MB of text", "close it")

    def _skip_to_end(self, skimmed: str) -> None:
        """Ignore all start tags until the element `skimmed` ends.

        Without a start handler expat does not build attribute dictionaries, which is much faster.
        """

        def end(tag: str) -> None:
            """Restore the usual handlers once the skipped element ends."""
            if tag == skimmed:
                self.listen()
                self._end(tag)

        self.parser.StartElementHandler, self.parser.EndElementHandler = None, end

    def _end(self, tag: str) -> None:
        """Handle an end tag: collect it, or its element's text, if that is wanted."""
        self.depth -= 1
        if ":" in tag:
            tag = tag.partition(":")[2]
        if END + tag in self.tags:
            self.found.append(XmlElement(END + tag, {}, self.parser.CurrentLineNumber))
        elif self.text and TEXT + tag in self.tags:
            text, self.text, self.parser.CharacterDataHandler = "".join(self.text), [], None
            self.found.append(XmlElement(TEXT + tag, {"text": text}, self.parser.CurrentLineNumber))

    def _comment(self, text: str) -> None:
        """Handle a comment: collect it if comments are wanted."""
        if COMMENT in self.tags:
            self.found.append(XmlElement(COMMENT, {"text": text}, self.parser.CurrentLineNumber))


def records_from_elements(
    elements: Sequence[XmlElement], layout: TableLayout, path: PathLike
) -> Records:
    """Return XML elements as table rows, whose columns are the attributes that `layout` names."""
    cells = {
        column.name: [element.attributes.get(column.name) for element in elements]
        for column in layout.columns
    }
    return Records(
        layout, str(path), len(elements), cells, lambda row: f"{path}, line {elements[row].line}"
    )
