"""HTML built so that text stays text: whatever is not already `Html` is escaped."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import TypeAlias


class Html(str):
    """Finished markup. Any string operation on it gives plain text again."""


Content: TypeAlias = "str | Iterable[Content] | None"

_VOID = {"meta", "link", "input"}


def tag(name: str, /, *content: Content, **attributes: object) -> Html:
    """An element. `name` may end in `.class.class`, and an attribute's `_` becomes `-`."""
    name, *classes = name.split(".")
    opening = f'{name} class="{escape(" ".join(classes))}"' if classes else name
    for key, value in attributes.items():
        if value is not None:
            opening += f' {key.replace("_", "-")}="{escape(str(value))}"'
    return Html(f"<{opening}>" if name in _VOID else f"<{opening}>{join(content)}</{name}>")


def join(content: Content) -> Html:
    if isinstance(content, Html):
        return content
    if isinstance(content, str):
        return Html(escape(content))
    return Html("".join(map(join, content or ())))


def table(kind: str, heading: Sequence[str], rows: Iterable[Html]) -> Html:
    titles = tag("tr", (tag("th", title, scope="col") for title in heading))
    return tag(f"table.{kind}", tag("thead", titles), tag("tbody", rows))


def row(first: Content, *cells: Content, kind: str = "") -> Html:
    name = f"tr.{kind}" if kind else "tr"
    return tag(name, tag("th", first, scope="row"), (tag("td", cell) for cell in cells))


def document(title: str, head: Content, *body: Content) -> Html:
    settings = [
        tag("meta", charset="utf-8"),
        Html('<meta name="viewport" content="width=device-width, initial-scale=1">'),
        tag("title", title),
    ]
    page = tag("html", tag("head", settings, head), tag("body", body), lang="en")
    return Html(f"<!doctype html>\n{page}\n")
