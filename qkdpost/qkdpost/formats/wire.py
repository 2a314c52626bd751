"""The frames of ZeroMQ messages, to and from bytes. docs/wire.md is the contract.

Everything that arrives is untrusted: decoding raises InputError and nothing else.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import msgpack
import numpy as np

from qkdpost.config import Link
from qkdpost.errors import InputError, nearest, show
from qkdpost.formats.record_columns import records_from_maps
from qkdpost.records import MAX_BATCH_RECORDS, Batch, Codes, Pulses, check_stream

VERSION = 1
RECORDS, RESUME, ACK, REFUSED = b"records", b"resume", b"ack", b"refused"
BLOCK, STATUS = b"block", b"status"
RECEIPT = b"read "
"""The service subscribes to this and a run's token, once it has read the end of that run."""

MAX_FRAMES = 4
MAX_MAP_BYTES = 2**20
MAX_LIST_LENGTH = 2**14
MAX_MAP_KEYS = 32
MAX_TEXT_BYTES = 4096
MAX_TOKEN_LENGTH = 64
MAX_CONTAINERS = 2 * MAX_LIST_LENGTH
"""Lists and maps in one frame. Without this limit 1 MiB of msgpack can expand 72-fold."""

Frame = bytes | memoryview

_KEYS = frozenset({"v", "stream", "seq", "records", "gaps", "warnings", "link", "session"})


@dataclass(frozen=True)
class Message:
    """A producer's message: a batch or, with none, a request to resume."""

    stream: str
    batch: Batch | None
    session: str | None
    tolerances: tuple[float, ...] = ()
    """Those of the producer's link. Empty if it states none, or the service's own."""


class BadMessage(InputError):
    """A message that cannot be taken, and as much of its identity as could be read."""

    def __init__(self, text: str, header: dict[str, Any]) -> None:
        super().__init__(text)
        stream, seq = header.get("stream"), header.get("seq")
        self.stream = stream if isinstance(stream, str) else ""
        self.seq = seq if type(seq) is int else -1


def pack(value: object) -> bytes:
    return msgpack.packb(value)


def unpack_map(frame: Frame) -> dict[str, Any]:
    """An untrusted msgpack map."""
    if len(frame) > MAX_MAP_BYTES:
        raise InputError(f"the map takes {len(frame):,} bytes: the limit is {MAX_MAP_BYTES:,}")
    containers = 0

    def count(container: Any) -> Any:
        nonlocal containers
        containers += 1
        if containers > MAX_CONTAINERS:
            raise ValueError(f"it holds more than {MAX_CONTAINERS:,} lists and maps")
        return container

    try:
        value = msgpack.unpackb(
            frame,
            max_str_len=MAX_TEXT_BYTES,
            max_bin_len=MAX_TEXT_BYTES,
            max_ext_len=0,
            max_array_len=MAX_LIST_LENGTH,
            max_map_len=MAX_MAP_KEYS,
            list_hook=count,
            object_hook=count,
        )
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        cause = str(error) or type(error).__name__
        raise InputError(f"the map is not msgpack within the limits: {cause}") from None
    if not isinstance(value, dict):
        raise InputError(f"the frame holds a {type(value).__name__}: it must be a msgpack map")
    return value


def encode_batch(batch: Batch, session: str | None = None) -> list[Frame]:
    header = {"v": VERSION} | batch_header(batch)
    if batch.link is not None:
        header["link"] = _link_map(batch.link)
    if session is not None:
        header["session"] = session
    return [RECORDS, pack(header), *record_frames(batch)]


def encode_resume(stream: str, session: str) -> list[Frame]:
    return [RESUME, pack({"v": VERSION, "stream": stream, "session": session})]


def encode_end(stream: str, batches: int, link: Link | None, token: str) -> list[Frame]:
    """The end of a published run. To an older service it is just an empty batch."""
    nothing = np.empty(0, np.uint64), np.empty(0, np.uint8)
    kind, header, *records = encode_batch(Batch(stream, batches, *nothing, link=link))
    return [kind, pack(unpack_map(header) | {"end_of_run": token}), *records]


def end_token(frames: Sequence[Frame]) -> str | None:
    """The run's token, if this message ends a published run."""
    if len(frames) != MAX_FRAMES or len(frames[-1]):
        return None
    try:
        token = unpack_map(frames[1]).get("end_of_run")
    except InputError:
        return None
    return token if isinstance(token, str) and len(token) <= MAX_TOKEN_LENGTH else None


def decode(frames: Sequence[Frame], link: Link) -> Message:
    """A producer's message, for a service whose settings are `link`."""
    header: dict[str, Any] = {}
    try:
        if len(frames) < 2:
            raise InputError("the message has one frame: it needs a kind and a map")
        header = unpack_map(frames[1])
        _check_header(header)
        stream, session = check_stream(header.get("stream")), header.get("session")
        if frames[0] == RESUME and len(frames) == 2:
            return Message(stream, None, session)
        if frames[0] != RECORDS:
            raise InputError(
                f"the kind is {show(bytes(frames[0][:40]))}: it must be b'records', "
                "or b'resume' with a map alone"
            )
        tolerances = _stated_tolerances(header.get("link"), link)
        if header.get("seq") is None:
            raise InputError("seq is missing: every batch needs its number, counted from 0")
        batch = make_batch(header, *_records(header, frames[2:], link))
        return Message(stream, batch, session, tolerances)
    except InputError as error:
        raise BadMessage(str(error), header) from None


# A log stores a batch in the same three parts as the wire.


def batch_header(batch: Batch) -> dict[str, Any]:
    header: dict[str, Any] = {"stream": batch.stream, "seq": batch.seq}
    if batch.gaps:
        header["gaps"] = batch.gaps
    if batch.warnings:
        header["warnings"] = batch.warnings
    return header


def record_frames(batch: Batch) -> list[Frame]:
    pulses = np.ascontiguousarray(batch.pulses, dtype="<u8")
    return [pulses.view(np.uint8).data, np.ascontiguousarray(batch.codes).data]


def make_batch(header: dict[str, Any], pulses: Pulses, codes: Codes) -> Batch:
    seq = header.get("seq")
    if seq is not None and not (type(seq) is int and 0 <= seq < 2**63):
        raise InputError(f"seq = {show(seq)}: must be a whole number from 0 to 2^63 − 1")
    gaps = tuple(tuple(gap) if isinstance(gap, list) else gap for gap in _list(header, "gaps"))
    return Batch(header.get("stream", ""), seq, pulses, codes, gaps, _list(header, "warnings"))


def _list(header: dict[str, Any], key: str) -> tuple[Any, ...]:
    value = header.get(key)
    if value is not None and not isinstance(value, list):
        raise InputError(f"{key} = {show(value)}: must be a list")
    return tuple(value or ())


def _check_header(header: dict[str, Any]) -> None:
    if type(header.get("v")) is not int or header["v"] != VERSION:
        raise InputError(f"v = {show(header.get('v'))}: this release speaks version {VERSION}")
    if not isinstance(header.get("session", ""), str):
        raise InputError(f"session = {show(header['session'])}: must be text")
    # A producer may add keys of its own, but ignoring "gap" for "gaps" would do silent harm.
    for key in header.keys() - _KEYS:
        if meant := nearest(str(key), _KEYS - header.keys(), cutoff=0.85):
            raise InputError(f"the key {show(key)} is not known; did you mean {meant!r}?")


def _records(header: dict[str, Any], frames: Sequence[Frame], link: Link) -> tuple[Pulses, Codes]:
    if len(frames) != (0 if "records" in header else 2):
        found = len(frames) + 2 if len(frames) + 2 <= MAX_FRAMES else f"over {MAX_FRAMES}"
        raise InputError(
            f"the message has {found} frames: a batch has 4, or 2 with its records in the map"
        )
    if not frames:
        return records_from_maps(header["records"], link)
    pulses, codes = frames
    if (records := max(len(pulses) // 8, len(codes))) > MAX_BATCH_RECORDS:
        raise InputError(f"the batch has {records:,} records: the limit is {MAX_BATCH_RECORDS:,}")
    if len(pulses) != 8 * len(codes):
        raise InputError(
            f"{len(pulses):,} bytes of pulse numbers but {len(codes):,} of codes: "
            "a record takes 8 of one and 1 of the other"
        )
    return np.frombuffer(pulses, dtype="<u8"), np.frombuffer(codes, dtype=np.uint8)


@lru_cache(maxsize=4)
def _link_map(link: Link) -> dict[str, object]:
    return link.to_map()


def _stated_tolerances(theirs: object, link: Link) -> tuple[float, ...]:
    """The producer's tolerances, once whichever other settings it states are seen to agree."""
    if theirs is None or theirs == (ours := _link_map(link)):
        return ()
    if not isinstance(theirs, dict):
        raise InputError(f"link = {show(theirs)}: must be a map like the config's [link]")
    stated = {key: ours[key] for key in ("intensities", "probabilities", "key_basis_probability")}
    stated |= {"key_basis": link.key_basis} | theirs
    if difference := link.difference(other := Link.parse(stated, "link")):
        raise InputError(difference)
    return other.tolerances
