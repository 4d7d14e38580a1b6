"""Sets up the expat parser for every XML format, so that all refuse the same unsafe input."""

from xml.etree import ElementTree
from xml.parsers import expat

from crabpgm.errors import InputError, TooLargeError
from crabpgm.support.memory import require_memory
from crabpgm.support.reading import declared_encoding, read_text
from crabpgm.support.writing import PathLike

MAX_XML_DEPTH = 64
_BYTES_PER_TAG = 400
_TRUNCATION_ERRORS = ("no element found", "unclosed token", "partial character")


def create_parser(path: PathLike) -> expat.XMLParserType:
    """Return a streaming parser that refuses entity declarations, which can expand without limit.

    `path` only names the file in the message.
    """

    def refuse(*_declaration: object) -> None:
        """Raise `InputError`, since the file declares an XML entity."""
        raise InputError(f"{path}: declares XML entities, which are not read; remove them")

    parser = expat.ParserCreate()
    parser.EntityDeclHandler = refuse
    return parser


def syntax_error(path: PathLike, error: expat.ExpatError) -> InputError:
    """Translate the parser's error into one of ours, which names the file, line and cause."""
    cause = expat.ErrorString(error.code)
    cause = "the file is cut short" if cause in _TRUNCATION_ERRORS else f"not valid XML: {cause}"
    return InputError(f"{path}, line {error.lineno}: {cause}")


def read_tree(path: PathLike, max_bytes: int) -> ElementTree.Element:
    """Parse a whole XML file, and return its root element.

    Tags lose their namespace prefixes, which many files fail to declare. Each element gains the
    attribute `line`, its line number in the file.
    """
    text = read_text(path, max_bytes, declared_encoding(path)).lstrip()
    require_memory(_BYTES_PER_TAG * text.count("<"), f"{path}: reading it", "split it")
    builder, parser = ElementTree.TreeBuilder(), create_parser(path)
    open_tags: list[str] = []

    def start(tag: str, attributes: dict[str, str]) -> None:
        """Open an element with its line number, or raise if it is nested too deeply."""
        open_tags.append(tag.rpartition(":")[2])
        if len(open_tags) > MAX_XML_DEPTH:
            raise TooLargeError(
                f"{path}: more than the limit of {MAX_XML_DEPTH} levels of nesting; flatten it"
            )
        builder.start(open_tags[-1], attributes | {"line": str(parser.CurrentLineNumber)})

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _tag: builder.end(open_tags.pop())
    parser.CharacterDataHandler = builder.data
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise syntax_error(path, error) from None
    return builder.close()
