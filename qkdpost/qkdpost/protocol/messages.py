"""The messages between the sites. Each is the msgpack list [version, kind, fields]."""

from typing import Annotated, Any, TypeVar

import msgpack
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError

from qkdpost.config.link import MAX_INTENSITIES
from qkdpost.config.sift import MAX_DETECTORS
from qkdpost.errors import InputError, show
from qkdpost.records import MAX_BATCH_RECORDS, MAX_WARNING_LENGTH, MAX_WARNINGS, check_stream
from qkdpost.sifting.probe import ATTEMPTS

VERSION = 1
MAX_MESSAGE_BYTES = 2**26
MAX_WAVE_BLOCKS = 64
MAX_LISTED = 512
_MAX_CONTAINERS = 1024
LAST_PULSE = 2**62


def _printable(text: str) -> str:
    if not text.isprintable():
        raise ValueError("must be printable")
    return text


Count = Annotated[int, Field(ge=0, le=LAST_PULSE)]
Offset = Annotated[int, Field(ge=-LAST_PULSE, le=LAST_PULSE)]
Text = Annotated[str, Field(max_length=MAX_WARNING_LENGTH), AfterValidator(_printable)]
Warnings = Annotated[tuple[Text, ...], Field(max_length=MAX_WARNINGS // 2)]
Packed = Annotated[bytes, Field(max_length=4096)]
Signature = tuple[Count, Annotated[bytes, Field(min_length=16, max_length=16)]]
"""A key's position in the sender's pool, and the tag made with it."""


class Message(BaseModel):
    model_config = ConfigDict(
        frozen=True, strict=True, extra="forbid", allow_inf_nan=False, defer_build=True
    )


# What goes over the line.


class Hello(Message):
    """Bob's settings, his position in his own pool, and how far he has checked Alice's."""

    terms: Packed
    tagged: Count
    checked: Count


class Tagged(Message):
    """A `Step` of Bob's, or Alice's `Reply`. The tag covers the body."""

    body: bytes
    signature: Signature
    hello: tuple[Packed, Count, Count] | None = None
    needs_pulse: Count = 0
    given_up: bool = False
    """The step is of a stream that Bob has left, so Alice may have another pattern by now."""


class Turn(Message):
    """For each block of a wave a question or, from Alice, its answer. Empty asks to verify."""

    number: Count
    parts: Annotated[tuple[tuple[Count, bytes], ...], Field(max_length=MAX_WAVE_BLOCKS)]


class Bye(Message):
    fault: Text = ""


class Fine(Message):
    """Answers Hello and Bye."""


class Retag(Message):
    """The tag failed, or its key was spent."""


class Wait(Message):
    reason: Text


class Refusal(Message):
    reason: Text


# What is tagged.


class Step(Message):
    seq: Count
    terms: Packed
    pieces: Count
    """Of all the messages whose tags this site has checked."""
    ending: bool
    """Whether all of Bob's input has been announced."""


class Locate(Step):
    """A probe. Its detectors, which are Bob's bits, are under a one-time pad."""

    stream: Annotated[str, AfterValidator(check_stream)]
    slots: Annotated[bytes, Field(min_length=8, max_length=8 * 2**16)]
    flags: bytes
    padded: bytes
    pad_position: Count
    detectors: Packed
    centres_ps: Annotated[tuple[float, ...], Field(max_length=MAX_DETECTORS)]
    period_ps: Annotated[float, Field(gt=0, le=1e15)]
    gate_ps: Annotated[float, Field(gt=0, le=1e15)]
    expected: Offset
    reach: Annotated[int, Field(ge=0, le=2**60)]
    last_pulse: Offset
    attempt: Annotated[int, Field(ge=0, lt=ATTEMPTS)]


class Announce(Step):
    stream: Annotated[str, AfterValidator(check_stream)]
    count: Annotated[int, Field(ge=1, le=MAX_BATCH_RECORDS)]
    first_pulse: Count
    steps: bytes
    """From each pulse to the next, in 1, 2, 4 or 8 bytes."""
    bases: bytes
    test_bits: bytes
    """0 in the key basis."""
    after_gap: bool
    warnings: Warnings


class Seal(Step):
    """For each block of the wave: its number, its key errors by intensity, and Bob's length."""

    reports: Annotated[
        tuple[
            tuple[Count, Annotated[tuple[Count, ...], Field(max_length=MAX_INTENSITIES)], Count],
            ...,
        ],
        Field(max_length=MAX_WAVE_BLOCKS),
    ]
    transcript: Signature


class Keep(Step):
    """Bob has stored the wave's keys. So many one-time keys of them go to Alice's and his pool."""

    refill: tuple[Count, Count]


class Drop(Step):
    reason: Text
    blocks: tuple[Count, ...] = ()
    open_block: bool = False
    everything: bool = False


class Close(Step):
    """The open block closes before it is full."""


class End(Step):
    """Bob's input has ended, and every closed block is settled."""


STEPS = Locate, Announce, Seal, Keep, Drop, Close, End


class Reply(Message):
    seq: Count
    pieces: Count
    fault: Text = ""
    """Why the step was not done, or not all of it."""
    fault_kind: Annotated[str, Field(pattern="^(no match|wiring|)$")] = ""
    spoilt: Text = ""
    """Why every unsettled block is discarded after this step."""
    keyless: tuple[Count, ...] = ()
    """The blocks that closed with a provisional length of 0."""
    warnings: Warnings = ()
    offset: Offset = 0
    codes: bytes = b""
    lengths: tuple[Count, ...] = ()
    seeds: tuple[bytes, ...] = ()
    transcript: Signature | None = None


M = TypeVar("M", bound=Message)


def encode(message: Message) -> bytes:
    data: bytes = msgpack.packb([VERSION, type(message).__name__, vars(message)])
    _check_size(data)
    return data


def decode(data: bytes, *kinds: type[M]) -> M:
    """Raises InputError, which quotes nothing that could be secret."""
    match unpack(data):
        case (int(version), _, _) if version != VERSION:
            raise InputError(
                f"one site speaks version {show(version)} of the protocol, and the other "
                f"{VERSION}: install the same release of qkdpost at both"
            )
        case (int(), str(name), dict(fields)):
            for kind in kinds:
                if kind.__name__ == name:
                    return _checked(kind, fields)
    raise InputError("a message is of no kind that is expected here")


def unpack(data: bytes) -> Any:
    """Lists come as tuples. A few bytes can stand for a large object, so those are counted."""
    _check_size(data)
    containers = iter(range(_MAX_CONTAINERS))

    def counted(container: object) -> object:
        if next(containers, None) is None:
            raise ValueError
        return container

    try:
        return msgpack.unpackb(
            data,
            use_list=False,
            list_hook=counted,
            object_hook=counted,
            max_array_len=MAX_LISTED,
            max_map_len=32,
            max_str_len=4 * MAX_WARNING_LENGTH,
            max_ext_len=0,
        )
    except (ValueError, TypeError, msgpack.UnpackException):
        raise InputError("a message is not msgpack within the protocol's limits") from None


def line_of(text: object) -> str:
    """As a `Text` can hold it."""
    words = " ".join(str(text).split())[:MAX_WARNING_LENGTH]
    return "".join(letter if letter.isprintable() else "?" for letter in words)


def _checked(kind: type[M], fields: dict[object, object]) -> M:
    try:
        return kind.model_validate(fields)
    except ValidationError as error:
        place = error.errors(include_input=False)[0]["loc"][:1]
        known = place[0] if place and place[0] in kind.model_fields else "a field"
        raise InputError(f"a message {kind.__name__} is malformed, at {known}") from None


def _check_size(data: bytes) -> None:
    if len(data) > MAX_MESSAGE_BYTES:
        raise InputError(f"a message has {len(data):,} bytes: the limit is {MAX_MESSAGE_BYTES:,}")
