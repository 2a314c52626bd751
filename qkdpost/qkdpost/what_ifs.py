"""A length from counts as people have them, or from an earlier result, with some values changed."""

from __future__ import annotations

import io
import os
import warnings
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any, NamedTuple

from qkdpost import results, settlement
from qkdpost.config import Link, Security
from qkdpost.config.changes import Changes, changed, check_key, lookup, steps_of, takes_away
from qkdpost.config.link import Basis, recounted
from qkdpost.config.schema import Settings, spelling
from qkdpost.counts import Counts, KeyCounts, TestCounts
from qkdpost.counts_files import Document, read_documents, read_table
from qkdpost.errors import InputError, check_path, show
from qkdpost.figures import is_dataframe, is_result
from qkdpost.records import MISFIT, WHAT_IF
from qkdpost.results import Result

AnyCounts = Counts | Mapping[str, Any] | str | os.PathLike[str]

_FLAT: dict[str, type[Settings]] = {"link": Link, "security": Security}
"""A config's tables, whose keys stand at the top of a counts file."""
_KEYS = [
    *(f"{table}.{key}" for table, kind in _FLAT.items() for key in kind.model_fields),
    *(f"key.{key}" for key in KeyCounts.model_fields),
    *(f"test.{key}" for key in TestCounts.model_fields),
    "leak_bits",
]
_OPEN_UNTIL_FINAL = set(map(spelling, [*Security.model_fields, "leak_bits", "intensity_tolerance"]))
_NOT_AS_COUNTED = (
    f"{WHAT_IF}settings or counts were changed after this block was counted. Make no key of it."
)


def key_length(
    counts: AnyCounts, method: str | None = None, changes: Changes | None = None
) -> Result:
    """How many secret bits a block may keep, by `method` and by every other.

    `counts` is a Counts, a dict or file of counts, a DataFrame with a row for each intensity, or
    an earlier result. `changes` are laid over it, such as {"security.eps_sec": 1e-12}. The
    result is provisional unless the counts hold a reported leak.
    """
    if isinstance(counts, Counts) and not changes:
        return results.key_length(counts, method)
    return question(_one_document(counts), changes).answer(method)


def read_counts(path: str | os.PathLike[str], changes: Changes | None = None) -> Counts:
    """Read and check a counts file: JSON, TOML, or a table in CSV or xlsx.

    Counts hold no method. To use the one that a file names, give `key_length` the file itself.
    """
    document = _one_document(check_path("path", path))
    found = question(document, changes)
    if found.earlier and (why := found.earlier.no_key):
        raise InputError(f"{document.place}: its counts alone would hide why it has no key: {why}")
    for text in found.earlier.warnings if found.earlier else ():
        warnings.warn(f"{document.place}: its counts leave out this warning: {text}", stacklevel=2)
    return found.counts


def questions(path: str | os.PathLike[str], changes: Changes | None) -> Iterator[Question]:
    """One for each block in a file."""
    return (question(document, changes) for document in read_documents(path))


class Earlier(NamedTuple):
    """A result, and what it knows that its counts do not show."""

    result: Mapping[str, Any]
    warnings: list[str]
    tolerances: tuple[float, ...]

    @property
    def no_key(self) -> str | None:
        if self.result.get("status") == "discarded":
            return str(self.result.get("reason"))
        return next(
            (text.removeprefix(MISFIT) for text in self.warnings if text.startswith(MISFIT)), None
        )


class Question(NamedTuple):
    counts: Counts
    method: str | None
    earlier: Earlier | None

    def answer(self, method: str | None = None) -> Result:
        result = results.key_length(self.counts, method or self.method)
        if self.earlier is None:
            return result
        before = self.earlier.result
        result = results.in_place_of(before, result, self.earlier.warnings)
        if before.get("status") == "discarded":
            why = str(before.get("reason")).removeprefix(settlement.DISCARDED)
            return settlement.discard(result, why)
        return result


def question(document: Document, changes: Changes | None) -> Question:
    content, place = document
    steps, earlier = [(_flat_path(path), value) for path, value in steps_of(changes)], None
    named = {spelling(path[0]) for path, _ in steps}
    if isinstance(content, Mapping) and is_result(content):
        if named - (set() if content.get("status") == "final" else _OPEN_UNTIL_FINAL):
            content = {**content, "warnings": [_NOT_AS_COUNTED, *(content.get("warnings") or ())]}
        earlier = _earlier(content, place)
        content = changed(content["counts"], [(["method"], content.get("method"))])
    if steps and lookup(content, "leak_estimated") is True:  # estimate it again, on the new terms
        content = changed(content, [(["leak_bits"], None), (["leak_estimated"], None)])
    content = changed(_by_role(_flattened(content, place), steps, place), steps)
    place += ", with its changes" * bool(steps)
    given = [lookup(content, key) is not None for key in ("key", "key_basis_probability")]
    if given == [True, False] and not _has_slips(content):
        raise InputError(
            f"{place}: key_basis_probability is missing; it is required. "
            "Give it as in --set link.key_basis_probability=0.5"
        )
    method = Security.parse({"method": lookup(content, "method")}, place).method
    counts = Counts.parse(changed(content, [(["method"], None)]), place)
    if earlier:
        earlier = earlier._replace(warnings=recounted(earlier.warnings, earlier.tolerances, counts))
    return Question(counts, method, earlier)


def _has_slips(content: Any) -> bool:
    return bool(set(map(spelling, content)) - set(map(spelling, [*Counts.model_fields, "method"])))


class _Place(Settings):
    """What must be sound in a result that was read from a file."""

    block: int | None = None
    stream: str | None = None
    closed_by: str | None = None
    records: int | None = None
    segments: list[tuple[int, int]]
    warnings: list[str]


def _earlier(result: Mapping[str, Any], place: str) -> Earlier:
    checked = _Place.parse({key: result[key] for key in _Place.model_fields & result.keys()}, place)
    counts = Counts.parse(result["counts"], f"{place}: counts")
    derived = results.doubts(counts)
    own = [text for text in checked.warnings if text not in derived]
    return Earlier(result, own, counts.tolerances)


def _one_document(counts: Any) -> Document:
    if isinstance(counts, Counts):
        return Document(counts.to_map(), "counts")
    if isinstance(counts, Mapping):
        return Document(counts, "counts")
    if is_dataframe(counts):
        return read_table(io.BytesIO(counts.to_csv().encode()), "the DataFrame")
    if not isinstance(counts, str | os.PathLike):
        raise InputError(
            f"counts = {show(counts)}: must be one block's Counts, dict, result, DataFrame or file"
        )
    first, *more = islice(read_documents(counts), 2)
    if more:
        raise InputError(f"{more[0].place}: is a second result; pass one block at a time")
    return first


def _flat_path(path: list[str]) -> list[str]:
    """`security.eps_sec` is a counts file's `eps_sec`, and may be typed as that too."""
    bare = [key.partition(".")[2] for key in _KEYS if key.partition(".")[0] in _FLAT]
    if len(path) > 1 or spelling(path[0]) not in map(spelling, bare):
        check_key(path, _KEYS)
    return path[1:] if spelling(path[0]) in _FLAT else path


def _flattened(content: object, place: str) -> object:
    """Counts may be written under a config, whose other tables say nothing about one block."""
    moved: list[tuple[list[str], Any]] = []
    for name in _FLAT:
        if isinstance(table := lookup(content, name), Mapping):
            if twice := [key for key in table if lookup(content, key) is not None]:
                raise InputError(f"{place}: {twice[0]} is given twice, once under [{name}]")
            moved += [([name], None), *(([key], value) for key, value in table.items())]
    unread = [([name], None) for name in ("block", "channel", "sift") if moved]
    return changed(content, moved + unread) if moved else content


def _by_role(content: object, steps: list[tuple[list[str], Any]], place: str) -> object:
    """Counts under X and Z become the key's and the test's, once it is said which is which."""
    if not (named := [basis for basis in "XZ" if lookup(content, basis) is not None]):
        return content
    if len(named) < 2 or lookup(content, "key") or lookup(content, "test"):
        raise InputError(f"{place}: name both bases as X and Z, or both as key and test")
    stated = lookup(changed(content, steps), "key_basis")
    if takes_away(stated):
        raise InputError(
            f"{place}: names its bases X and Z, and not which one makes the key. Say so with "
            "--set link.key_basis=Z or X, or name them key and test"
        )
    key = _KeyBasis.parse({"key_basis": stated}, place).key_basis
    roles = {"key": key, "test": "XZ".replace(key, "")}
    if lookup(content, roles["test"], "errors") is None:
        raise InputError(
            f"{place}: with the key basis {key}, the errors of the test basis, m_{roles['test']}, "
            "are needed"
        )
    moves = [([role], lookup(content, basis)) for role, basis in roles.items()]
    return changed(content, [*moves, (["X"], None), (["Z"], None)])


class _KeyBasis(Settings):
    key_basis: Basis
