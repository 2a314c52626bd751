"""What a counts file holds: JSON, TOML, a table with a row for each intensity, or results."""

import io
import json
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain
from typing import Any, NamedTuple

from qkdpost.config.link import MAX_INTENSITIES
from qkdpost.counts import Counts
from qkdpost.errors import InputError, show
from qkdpost.figures import is_result
from qkdpost.text.decoding import Source, decode, open_text
from qkdpost.text.documents import MAX_DOCUMENT_BYTES, document_lines, language_of, parse_document
from qkdpost.text.table import Chunk, NoHeaderError, Table, open_table
from qkdpost.text.table.header import heading_key
from qkdpost.text.table.spellings import is_empty
from qkdpost.text.workbook import MAX_STORED_BYTES, OLD_OFFICE_MAGIC, ZIP_MAGIC

_SPELLINGS = {
    "intensities": ("mu", "mean_photon_number"),
    "probabilities": ("p", "probability", "p_mu"),
} | {
    f"{basis}.{what}": (f"{letter}_{basis}", f"{basis}_{what}", f"{what}_{basis}")
    for basis in ("X", "Z", "key", "test")
    for letter, what in (("n", "detections"), ("m", "errors"))
}
_REQUIRED = (
    _SPELLINGS["intensities"],
    _SPELLINGS["probabilities"],
    _SPELLINGS["X.detections"] + _SPELLINGS["key.detections"],
    _SPELLINGS["Z.detections"] + _SPELLINGS["test.detections"],
)
_SETTINGS = {
    heading_key(name): name
    for name in (*Counts.model_fields, "test.unknown", "method")
    if name not in ("names", "key", "test", "leak_estimated")
} | {
    heading_key(other): name
    for name, others in {
        "intensity_tolerance": ("tolerance", "tol", "mu_tolerance", "delta_mu"),
        "eps_sec": ("eps", "epsilon", "epsilon_sec"),
        "eps_cor": ("epsilon_cor",),
        "leak_bits": ("leak", "leak_ec", "lambda_ec"),
        "ec_efficiency": ("f_ec",),
    }.items()
    for other in others
}
_MEANS_ERRORS = re.compile(r"[em](?:[xz]|key|test)\w*|\w*(?:err|qber)\w*")


class Document(NamedTuple):
    """Unchecked counts, or a result. A table that names its bases has them under X and Z."""

    content: object
    place: str


def read_documents(path: str | os.PathLike[str]) -> Iterator[Document]:
    """One document, or one for each line if the file holds results as --json prints them."""
    with open_text(path) as text:
        name, (head, stored) = text.name, text.stored
        if head.startswith((ZIP_MAGIC, OLD_OFFICE_MAGIC)):
            yield read_table(io.BytesIO(b"".join(_up_to(MAX_STORED_BYTES, stored))), name)
            return
        lines = _lines(text)
        first = next(lines)
        if _result_in(first) is None:
            yield _document(document_lines(chain([first], lines), name, "counts"), name)
            return
        for number, line in enumerate(chain([first], lines), start=1):
            if line.strip():
                place = f"{name}: line {number}"
                if (result := _result_in(line)) is None:
                    raise InputError(f"{place}: must be a whole result, as the lines above are")
                yield Document(result, place)


def _up_to(limit: int, pieces: Iterable[bytes]) -> Iterator[bytes]:
    """Enough to show that there is more than the limit, if there is."""
    for piece in pieces:
        yield piece
        if (limit := limit - len(piece)) < 0:
            return


def _lines(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """With their line breaks. One that is too long for a document comes in parts."""
    rest = b""
    for piece in pieces:
        *whole, rest = (rest + piece).split(b"\n")
        yield from (line + b"\n" for line in whole)
        if len(rest) > MAX_DOCUMENT_BYTES:
            yield rest
            rest = b""
    yield rest


def _result_in(line: bytes) -> object:
    with suppress(ValueError, RecursionError):
        if is_result(value := json.loads(decode(line))):
            return value
    return None


def _document(lines: list[str], name: str) -> Document:
    text = "\n".join(lines).strip()
    if text and not text.startswith("{"):
        try:
            # It was typed and not streamed, so a last row with no line break is whole.
            return read_table(io.BytesIO("\n".join([*lines, ""]).encode()), name)
        except NoHeaderError as error:
            if not ("=" in text or '"intensities"' in text or name.lower().endswith(".json")):
                raise
            if error.closeness > 2:
                raise
    return Document(parse_document(lines, name, language_of(lines)), name)


def read_table(source: Source, name: str) -> Document:
    known = [spelling for spellings in _SPELLINGS.values() for spelling in spellings]
    with open_table(source, _REQUIRED, known, name=name) as table:
        headings = _headings(table)
        columns: dict[str, list[Any]] = {key: [] for key in headings}
        for chunk in table:
            for key, heading in headings.items():
                columns[key] += _cells(chunk, heading, key)
            if len(columns["intensities"]) > MAX_INTENSITIES:
                raise InputError(
                    f"{name}: has over {MAX_INTENSITIES} rows: it must hold one block, "
                    "with a row for each intensity"
                )
    content: dict[str, Any] = {}
    for key, values in columns.items():
        basis, _, what = key.rpartition(".")
        if what != "errors" or any(value is not None for value in values):
            (content.setdefault(basis, {}) if basis else content)[what] = values
    _check_nothing_is_dropped(table, content)
    return Document(content, name)


def _check_nothing_is_dropped(table: Table, content: dict[str, Any]) -> None:
    """A setting or errors that the table states, and that go unread, could lengthen the key."""
    labels = (re.split(r"[,;\t|=:]", line, maxsplit=1) for line in table.lines_above)
    stated = [label for label, *value in labels if value and not label.lstrip().startswith("#")]
    for label in *stated, *table.other_headings:
        if setting := _SETTINGS.get(heading_key(label)):
            raise InputError(
                f"{table.name}: {show(label.strip())} is a setting, and a table holds only counts. "
                f"Take it out, and give it as --set {setting}=VALUE"
            )
    if all("errors" in basis for basis in content.values() if isinstance(basis, dict)):
        return
    for heading in table.other_headings:
        if _MEANS_ERRORS.fullmatch(heading_key(heading)):
            raise InputError(
                f"{table.name}: the column {show(heading)} is not read, and a basis has no "
                "errors. Give them as counts, under m_X and m_Z, or take the column out"
            )


def _headings(table: Table) -> dict[str, str]:
    found = {}
    for key, spellings in _SPELLINGS.items():
        match [spelling for spelling in spellings if spelling in table.columns]:
            case [heading]:
                found[key] = heading
            case [one, other, *_]:
                both = " and ".join(repr(table.columns[each]) for each in (one, other))
                raise InputError(f"{table.name}: the columns {both} mean the same; keep one")
    return found


def _cells(chunk: Chunk, heading: str, key: str) -> list[Any]:
    if "." not in key:
        return list(chunk.numbers(heading).tolist())
    if key.endswith("errors") and all(map(is_empty, chunk.text(heading))):
        return [None] * len(chunk)
    return list(chunk.whole(heading).tolist())
