"""The tagged header of a PicoQuant PTU file."""

import struct

from qkdpost.timetags.source import Source

MAGIC = b"PQTTTR\0\0"
MAX_HEADER_BYTES = 2**26
FLOAT, INTEGER = 0x20000008, 0x10000008

_ENTRY = struct.Struct("<32siI8s")  # name, index, type, value
_BIT_SET = 0x11000008
_HAS_PAYLOAD = 0xFFFF  # the low half of the types whose value is a length in bytes


def read_header(source: Source) -> dict[str, float]:
    """The header's numbers by name. The records come next."""
    if not source.header(16).startswith(MAGIC):  # the magic and a version
        raise source.error("this is no PTU file: it must start with PQTTTR")
    numbers: dict[str, float] = {}
    room = MAX_HEADER_BYTES
    while True:
        padded, _, kind, value = _ENTRY.unpack(source.header(_ENTRY.size))
        name = padded.partition(b"\0")[0].decode("latin-1")
        if name == "Header_End":
            return numbers
        payload = int.from_bytes(value, "little") if kind & 0xFFFF == _HAS_PAYLOAD else 0
        room -= _ENTRY.size + payload
        if room < 0 or not name:
            raise source.error("the header is damaged: it has no Header_End")
        source.header(payload)
        if kind == FLOAT:
            (numbers[name],) = struct.unpack("<d", value)
        elif kind in (INTEGER, _BIT_SET):
            (numbers[name],) = struct.unpack("<q", value)


def warn_of_faults(header: dict[str, float], source: Source) -> None:
    """Pass on what the recording software noted, once all records are read."""
    stated, found = header.get("TTResult_NumberOfRecords", 0), source.tally["records"]
    if stated > found:
        source.warn(f"the file is cut: its header counts {stated:,} records, it holds {found:,}")
    if header.get("TTResult_StopReason") == -2:
        source.tally["overflows"] += 1
        source.warn("the recording ends because the tagger's buffer overflowed")
    if int(header.get("TTResult_MDescWarningFlags", 0)) & 0x80:
        source.warn("the tagger dropped events, and the file does not say where")
