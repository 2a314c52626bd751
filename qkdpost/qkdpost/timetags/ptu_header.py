"""The tagged header of a PicoQuant PTU file."""

import struct

from qkdpost.timetags.source import Source

MAGIC = b"PQTTTR\0\0"
MAX_HEADER_BYTES = 2**26
FLOAT, INTEGER = 0x20000008, 0x10000008

_ENTRY = struct.Struct("<32siI8s")  # name, index, type, value
_BIT_SET = 0x11000008
_HAS_PAYLOAD = 0xFFFF  # the low half of the types whose value is a length in bytes

# TTResult_StopReason, by PicoQuant's tag dictionary.
_USUAL_STOPS = 0, 1, -1  # the time was up, the user stopped it, or no reason was noted
_OVERRUNS = -2, -9
_FAULTY_STOPS: dict[float, str] = {
    2: "a counter overflowed",
    3: "of an error",
    -2: "the tagger's buffer overflowed",
    -3: "of an error that an older format noted",
    -4: "the tagger reported an error",
    -5: "the file could not be written, as on a full disk",
    -6: "the computer ran out of memory",
    -7: "the computer was suspended",
    -8: "the tagger reported a system error",
    -9: "the software's buffer overflowed",
    -10: "reading from the tagger failed, as over a bad USB link",
    -11: "the tagger sent an illegal record",
    -12: "the reference clock was lost",
    -13: "the sync was lost",
}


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
    if (stop := header.get("TTResult_StopReason", 0)) not in _USUAL_STOPS:
        source.tally["overflows"] += stop in _OVERRUNS
        why = _FAULTY_STOPS.get(stop, f"of an unknown cause, TTResult_StopReason = {stop}")
        source.warn(f"the recording ends because {why}")
    if int(header.get("TTResult_MDescWarningFlags", 0)) & 0x80:
        source.warn("the tagger dropped events, and the file does not say where")
