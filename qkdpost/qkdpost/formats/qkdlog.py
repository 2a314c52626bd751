"""The native log: versioned, append-only and checksummed. docs/storage.md gives the layout.

A log starts with its link's settings, and then holds batches, closes and checkpoints in the order
in which they were counted. A reader gives up every whole entry before a torn end, and raises
InputError at any other damage.
"""

import os
import secrets
import struct
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO

import msgpack
import numpy as np

from qkdpost.blocks import OpenBlock
from qkdpost.config import Link
from qkdpost.config.link import UNDERSTATED, recounted
from qkdpost.errors import InputError, show
from qkdpost.formats import wire
from qkdpost.records import MAX_BATCH_RECORDS, Batch, PulseRange, check_stream, fitting
from qkdpost.streams import Position

MAGIC = b"\x89QKDLOG\n"
VERSION = 1

_PREAMBLE = struct.Struct("<8sI")  # magic, version
_MARK = b"\xd1QKD"
_HEAD = struct.Struct("<4sII")  # mark, bytes in the map, number of records
_CRC = struct.Struct("<I")
_HEAD_BYTES = _HEAD.size + _CRC.size
_MAX_ENTRY_BYTES = _HEAD_BYTES + wire.MAX_MAP_BYTES + 9 * MAX_BATCH_RECORDS + _CRC.size


@dataclass(frozen=True)
class Close:
    """The block that ended at this pulse was closed on request."""

    stream: str
    last_pulse: int


@dataclass(frozen=True)
class Checkpoint:
    """Where a stream stood when this log took it up, so that the log replays on its own."""

    stream: str
    position: Position
    open_block: dict[str, Any] | None
    published: PulseRange | None = None
    """If set, it says only this: blocks from the first pulse to the last were handed out."""


Entry = Batch | Close | Checkpoint


def is_log(path: Path) -> bool:
    """By its name, or else by its first bytes, unless reading would take those from a pipe."""
    if path.suffix.lower() == ".qkdlog":
        return True
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(MAGIC)) == MAGIC


def start_log(link: Link, maker: str | None = None) -> tuple[str, bytes]:
    """A new log's id, by which a ledger recognises it, and its first bytes."""
    log_id = secrets.token_hex(8)
    header = {"kind": "settings", "log": log_id, "link": link.to_map()}
    settings = _frame(header | ({"maker": maker} if maker else {}), [])
    return log_id, b"".join([_PREAMBLE.pack(MAGIC, VERSION), *settings])


def encode_entry(entry: Entry, tolerances: tuple[float, ...] = ()) -> list[wire.Frame]:
    """The pieces to append for one entry. Give `tolerances` if they are not the log's own."""
    if isinstance(entry, Batch):
        header = wire.batch_header(entry) | ({"tolerances": tolerances} if tolerances else {})
        return _frame({"kind": "batch"} | header, wire.record_frames(entry))
    if isinstance(entry, Close):
        return _frame({"kind": "close", "stream": entry.stream, "last_pulse": entry.last_pulse}, [])
    state: dict[str, Any] = {"position": entry.position.to_map(), "open_block": entry.open_block}
    state |= {"published": entry.published} if entry.published else {}
    return _frame({"kind": "checkpoint", "stream": entry.stream} | state, [])


def write_log(
    file: BinaryIO, batches: Iterable[Batch], link: Link, maker: str | None = None
) -> None:
    """Write a whole log. Only an output of the same `maker` may replace it."""
    file.write(start_log(link, maker)[1])
    for batch in batches:
        if len(batch) > MAX_BATCH_RECORDS:
            raise InputError(f"{batch}: the limit is {MAX_BATCH_RECORDS:,} records a batch")
        file.writelines(encode_entry(batch))


def _frame(header: dict[str, Any], records: list[wire.Frame]) -> list[wire.Frame]:
    packed = wire.pack(header)
    head = _HEAD.pack(_MARK, len(packed), len(records[1]) if records else 0)
    body, checksum = [*records, packed], 0
    for piece in body:
        checksum = zlib.crc32(piece, checksum)
    return [head + _CRC.pack(zlib.crc32(head)), *body, _CRC.pack(checksum)]


class LogReader:
    """Reads one log from an open file.

    `offset` is the end of the last whole entry. After `entries` ends, `torn` says what was cut,
    if anything was.
    """

    def __init__(self, file: BinaryIO, name: str) -> None:
        self._file, self._name = file, name
        self.torn: str | None = None
        preamble = file.read(_PREAMBLE.size)
        if not MAGIC.startswith(preamble[: len(MAGIC)]):
            raise InputError(f"{name}: starts with {show(preamble[:8])}: it is not a .qkdlog")
        if (
            len(preamble) == _PREAMBLE.size
            and (version := _PREAMBLE.unpack(preamble)[1]) != VERSION
        ):
            raise InputError(
                f"{name}: log format version {version}: this release reads version {VERSION}"
            )
        self.offset = len(preamble)
        first = self._read()
        if first is None:
            raise InputError(f"{name}: ends before its settings do: it holds no records")
        self.log_id = str(first[0].get("log"))
        self.maker = first[0].get("maker")
        self.link = Link.parse(first[0].get("link"), f"{name}: link")
        self.understated: str | None = None
        """A warning, once `entries` has met records that are counted with too little tolerance."""

    def check_link(self, link: Link, advice: str = "") -> None:
        if difference := link.difference(self.link):
            hint = advice if difference.startswith("link.intensities") else ""
            raise InputError(f"{self._name}: {difference}{hint}")

    def seek(self, offset: int) -> None:
        """Go on from an earlier `offset`."""
        self.offset = self._file.seek(offset)

    def entries(self, counted_with: Link | None = None) -> Iterator[Entry]:
        """Records with a wider tolerance than `counted_with` has carry a warning."""
        while True:
            start = self.offset
            if (found := self._read()) is None:
                return
            try:
                entry = _decode(*found, self.link)
                stated = found[0].get("tolerances", self.link.tolerances)
                tolerances = tuple(map(float, stated))
            except (InputError, LookupError, TypeError, ValueError, OverflowError) as error:
                raise self._damage(start, f"the entry is not valid ({error})") from None
            yield self._recounted(entry, tolerances, counted_with) if counted_with else entry

    def _recounted(self, entry: Entry, tolerances: tuple[float, ...], link: Link) -> Entry:
        warnings: list[str] = []
        if isinstance(entry, Batch):
            warnings = recounted(entry.warnings, tolerances if len(entry) else (), link)
            if tuple(warnings) != entry.warnings:
                entry = replace(entry, warnings=fitting(warnings))
        elif isinstance(entry, Checkpoint) and entry.open_block is not None:
            block = OpenBlock.from_map(entry.open_block)
            warnings = recounted(block.warnings, block.terms.link.tolerances, link)
            entry = replace(entry, open_block=entry.open_block | {"warnings": warnings})
        told = (f"{self._name}: {text}" for text in warnings if text.startswith(UNDERSTATED))
        self.understated = self.understated or next(told, None)
        return entry

    def streams(self) -> set[str]:
        """The ids of the streams ahead, found without reading the records. Stops at damage."""
        return {stream for _, _, stream in self.outline()}

    def checkpoints(self) -> Iterator[Entry]:
        """The checkpoints ahead, found without reading the records. Stops at damage."""
        starts, start = [], self.offset
        for end, kind, _ in self.outline():
            starts += [start] * (kind == "checkpoint")
            start = end
        with suppress(InputError):
            for start in starts:
                self.seek(start)
                yield from islice(self.entries(), 1)

    def outline(self) -> Iterator[tuple[int, str, str]]:
        """The end, kind and stream of each entry ahead, unchecked. Stops at damage."""
        while sizes := _sizes(self._file.read(_HEAD_BYTES)):
            self._file.seek(9 * sizes[1], os.SEEK_CUR)
            try:
                header = msgpack.unpackb(self._file.read(sizes[0]))
                kind, stream = str(header["kind"]), str(header["stream"])
            except (LookupError, TypeError, ValueError):
                break
            yield self._file.seek(_CRC.size, os.SEEK_CUR), kind, stream
        self.seek(self.offset)

    def _read(self) -> tuple[dict[str, Any], memoryview] | None:
        """The next entry's map and records; None at the end."""
        head = self._file.read(_HEAD_BYTES)
        if (sizes := _sizes(head)) is None:
            rest = head + self._file.read(_MAX_ENTRY_BYTES)
            if len(rest) > _MAX_ENTRY_BYTES or _holds_entry(rest):
                raise self._damage(self.offset, "the entry's head is damaged")
            self._tear(len(rest))
            return None

        map_bytes, records = sizes
        map_start, size = 9 * records, 9 * records + map_bytes + _CRC.size
        body = memoryview(self._file.read(size))
        if len(body) < size:
            if _holds_entry(bytes(body)):
                raise self._damage(self.offset, "the entry breaks off, and others follow it")
            self._tear(len(head) + len(body))
            return None
        (checksum,) = _CRC.unpack(body[-_CRC.size :])
        if zlib.crc32(body[: -_CRC.size]) != checksum:
            # A power cut can leave a file's last pages as zeros.
            rest = self._file.read(_MAX_ENTRY_BYTES)
            if checksum == 0 and len(rest) < _MAX_ENTRY_BYTES and not rest.strip(b"\0"):
                self._tear(len(head) + size + len(rest))
                return None
            raise self._damage(self.offset, "the entry does not match its checksum")
        try:
            header = wire.unpack_map(body[map_start : -_CRC.size])
        except InputError as error:
            raise self._damage(self.offset, str(error)) from None
        self.offset += len(head) + size
        return header, body[:map_start]

    def _tear(self, cut: int) -> None:
        if cut:
            self.torn = (
                f"{self._name}: the log has a torn end: its last {cut:,} bytes, from byte "
                f"{self.offset:,}, are not a whole entry and were cut"
            )

    def _damage(self, offset: int, what: str) -> InputError:
        return InputError(f"{self._name}: damaged at byte {offset:,}: {what}")


def _sizes(head: bytes) -> tuple[int, int] | None:
    """An entry's map size and number of records, if its head is whole and sound."""
    if len(head) < _HEAD_BYTES or _CRC.pack(zlib.crc32(head[: _HEAD.size])) != head[_HEAD.size :]:
        return None
    mark, map_bytes, records = _HEAD.unpack_from(head)
    sound = mark == _MARK and map_bytes <= wire.MAX_MAP_BYTES and records <= MAX_BATCH_RECORDS
    return (map_bytes, records) if sound else None


def _holds_entry(data: bytes) -> bool:
    at = data.find(_MARK)
    while at >= 0 and _sizes(data[at : at + _HEAD_BYTES]) is None:
        at = data.find(_MARK, at + 1)
    return at >= 0


def _decode(header: dict[str, Any], records: memoryview, link: Link) -> Entry:
    kind, stream = header["kind"], check_stream(header["stream"])
    if kind == "batch":
        count = len(records) // 9
        pulses = np.frombuffer(records, dtype="<u8", count=count)
        return wire.make_batch(header, pulses, np.frombuffer(records[8 * count :], dtype=np.uint8))
    if kind == "close":
        return Close(stream, int(header["last_pulse"]))
    if kind != "checkpoint":
        raise InputError(f"kind = {show(kind)} is not known")
    position, published = Position.from_map(header["position"]), None
    if "published" in header:
        first, last = map(int, header["published"])
        published = first, last
    return _checked(Checkpoint(stream, position, header["open_block"], published), link)


def _checked(checkpoint: Checkpoint, link: Link) -> Checkpoint:
    if checkpoint.open_block is not None:
        block = OpenBlock.from_map(checkpoint.open_block)
        if difference := link.difference(block.terms.link):
            raise InputError(difference)
        last = checkpoint.position.last_pulse
        beyond = block.segments and (last is None or block.segments[-1][1] > last)
        if beyond or block.stream != checkpoint.stream:
            raise InputError("the open block lies outside what its stream has counted")
    return checkpoint
