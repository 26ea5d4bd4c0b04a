"""Small pieces of HTML. Users' text enters a page through `text` alone."""

import base64
import html
from collections.abc import Iterable, Sequence

from robust_perception.report.console import printable


def text(value: object) -> str:
    return html.escape(printable(value))


def data_uri(kind: str, data: bytes) -> str:
    return f'data:{kind};base64,{base64.b64encode(data).decode()}'


def section(heading: str, body: str) -> str:
    """Nothing, if there is no body."""
    return f'<section><h2>{text(heading)}</h2>\n{body}</section>\n' if body else ''


def table(kind: str, headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """The cells are HTML. Their end tags are optional, and would double the size of a long table."""
    head = ''.join(f'<th>{text(heading)}' for heading in headings)
    body = ''.join(f'<tr><td>{"<td>".join(row)}\n' for row in rows)
    return f'<div class="scroll"><table class="{kind}"><thead><tr>{head}<tbody>\n{body}</table></div>\n'


def folded(summary: str, body: str, is_open: bool) -> str:
    return f'<details{" open" * is_open}><summary>{text(summary)}</summary>\n{body}</details>\n'
