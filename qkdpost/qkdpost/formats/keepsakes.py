"""What no output may replace: ledgers, raw keys, and whatever may hold real detections.

A file is judged by its content, since a slip may give it any name. A command knows its own earlier
output by the `maker` in a .qkdlog's settings, or else by a receipt beside the file.
"""

import contextlib
import hashlib
import io
import os
import re
import stat
from pathlib import Path

import numpy as np

from qkdpost.errors import InputError
from qkdpost.formats import qkdlog
from qkdpost.text.decoding import Text

KEY = "key"
"""The maker of cut and hashed keys. Only it replaces random bytes."""

_SAMPLE_BYTES = 2**16
_LEAST_BYTES = 128
"""Fewer tell nothing by their statistics."""

_SQLITE = b"SQLite format 3\0"
_SIDE_FILE = re.compile(r"(.+)(?:-wal|-shm|-journal|\.lock)", re.IGNORECASE)
_PULSE_NUMBERS = re.compile(rb"\x93NUMPY.{4}\{'descr': '<u8'", re.DOTALL)
_DOCUMENTS = b"\x89png", b"%pdf", b"<?xml", b"<!doctype"
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")
_ROW = re.compile(rb"[^=<{\[]*[0-9,;|\t][^=<{\[]*|\w{32,}")


def check_replaceable(path: str | os.PathLike[str], maker: str | None = None) -> None:
    """Raise InputError unless an output of `maker` may take this name, or where it links to."""
    target = Path(os.path.realpath(path))
    what = _by_neighbours(Path(path)) or _by_neighbours(target)
    with contextlib.suppress(FileNotFoundError, NotADirectoryError):
        if not stat.S_ISREG(target.stat().st_mode):
            raise InputError(f"{path}: is a folder, device or pipe; name an ordinary file")
        if not (what or _has_receipt(target, maker)):
            what = _by_content(target, maker)
    if what:
        raise InputError(f"{path}: {what}, and no output replaces that. Name another file.")


def write_receipt(target: Path, draft: Path, maker: str | None) -> None:
    """Let `maker` replace the draft once it is `target`, if its content alone would not."""
    if maker and _by_content(draft, maker):
        # The old file stays ours too, in case the draft never takes its place.
        files = [draft, target] if _has_receipt(target, maker) else [draft]
        lines = b"".join(_fingerprint(file, maker) for file in files)
        _receipt(target).unlink(missing_ok=True)
        with open(_receipt(target), "xb", opener=_open_privately) as receipt:
            receipt.write(lines)


def _by_neighbours(path: Path) -> str | None:
    side = _SIDE_FILE.fullmatch(path.name)
    if side and _head(ledger := path.with_name(side[1])).startswith(_SQLITE):
        return f"belongs to the ledger {ledger}"
    if _PULSE_NUMBERS.match(_head(Path(f"{path}.npy"))) or (
        path.suffix == ".npy" and _PULSE_NUMBERS.match(_head(path))
    ):
        return "is part of a raw key"
    return None


def _by_content(path: Path, maker: str | None) -> str | None:
    head = _head(path)
    if head.startswith(_SQLITE):
        return "is a ledger, or another database"
    if head.startswith(qkdlog.MAGIC):
        return None if _is_log_of(path, maker) else "is a log of other detections"
    if head.lower().startswith(_DOCUMENTS) or (len(set(head)) < 2 and len(head) < _SAMPLE_BYTES):
        return None
    try:
        text = next(iter(Text(io.BytesIO(head), "")), b"")
    except InputError:
        return "is packed or binary data, which may hold detections"
    if _is_text(text):
        if b"secret-key" in text:
            return "is a CURVE secret key"
        return "is a table, which may hold detections" if _is_table(text) else None
    if len(head) < _LEAST_BYTES:
        return None
    if _looks_random(head):
        return None if maker == KEY else "may be a key"
    return "may hold time tags or a pattern"


def _is_log_of(path: Path, maker: str | None) -> bool:
    with path.open("rb") as file, contextlib.suppress(InputError):
        reader = qkdlog.LogReader(file, str(path))
        if maker and reader.maker == maker:
            # A service that takes a log up adds another kind of entry, or another stream.
            found = {(kind, stream) for _, kind, stream in reader.outline()}
            return len(found) <= 1
    return False


def _is_text(data: bytes) -> bool:
    """Mostly ASCII, since binary data that starts with zeros passes for UTF-16."""
    return not _CONTROL.search(data) and 2 * len(data.decode("ascii", "ignore")) > len(data)


def _is_table(text: bytes) -> bool:
    lines = [line for line in map(bytes.strip, text.split(b"\n")) if line[:1] not in b"#"]
    rows = [line for line in lines if _ROW.fullmatch(line)]
    size = sum(map(len, rows))
    return (len(rows) > 1 or size >= _LEAST_BYTES) and 2 * size > sum(map(len, lines))


def _looks_random(data: bytes) -> bool:
    """Two of a key's bytes agree once in 256 times. In tags or a pattern, far more do."""
    counts = np.bincount(np.frombuffer(data, np.uint8))
    return bool(counts @ (counts - 1) < 3 / 256 * len(data) * (len(data) - 1))


def _has_receipt(target: Path, maker: str | None) -> bool:
    if not (maker and target.is_file() and (receipt := _head(_receipt(target)))):
        return False
    return _fingerprint(target, maker) in receipt


def _receipt(target: Path) -> Path:
    return target.with_name(f".{target.name[:200]}.qkdpost")


def _fingerprint(path: Path, maker: str) -> bytes:
    with path.open("rb") as file:
        digest = hashlib.sha256(file.read(_SAMPLE_BYTES))
        size = file.seek(0, os.SEEK_END)
        file.seek(max(0, size - _SAMPLE_BYTES))
        digest.update(file.read())
    return f"{maker} {size} {digest.hexdigest()}\n".encode()


def _head(path: Path) -> bytes:
    if not os.path.isfile(path):  # noqa: PTH113 (Path's own raises at a name that is too long)
        return b""
    with path.open("rb") as file:
        return file.read(_SAMPLE_BYTES)


def _open_privately(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)
