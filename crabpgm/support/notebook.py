"""The short HTML tables with which networks, plans and metrics show in a notebook."""

import html
from collections.abc import Iterable


def html_table(title: str, rows: Iterable[tuple[str, object]]) -> str:
    """Return an HTML table with a title and a row for each label and value. All text is escaped."""
    body = "".join(
        f'<tr><td style="text-align: left">{html.escape(label)}</td>'
        f"<td>{html.escape(str(value))}</td></tr>"
        for label, value in rows
    )
    head = f'<tr><th colspan="2" style="text-align: left">{html.escape(title)}</th></tr>'
    return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"
