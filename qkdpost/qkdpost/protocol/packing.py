"""Bob's arrays as the fields of his messages, and back."""

from typing import Any

import msgpack
import numpy as np
from numpy.typing import NDArray

from qkdpost.authentication import KEY_BYTES
from qkdpost.config.link import Link
from qkdpost.config.sift import SiftSettings
from qkdpost.errors import InputError
from qkdpost.protocol.messages import LAST_PULSE, Announce, Locate, unpack
from qkdpost.protocol.pool import Pool
from qkdpost.sifting.probe import Probe
from qkdpost.sifting.states import BASIS, BIT, Slots, States

_WIDTHS = 1, 2, 4, 8
_PLAIN = "centres_ps", "period_ps", "gate_ps", "expected", "reach", "last_pulse", "attempt"


def pack_bits(bits: NDArray[Any]) -> bytes:
    """Whatever is not 0 becomes 1."""
    return np.packbits(bits).tobytes()


def unpack_bits(data: bytes, count: int) -> States:
    if len(data) != (count + 7) // 8:
        raise InputError(f"a message has {len(data):,} bytes for {count:,} bits")
    return np.unpackbits(np.frombuffer(data, np.uint8), count=count)


def announcement(pulses: Slots, bob: States, link: Link) -> dict[str, Any]:
    """Of his bits, only those in the test basis."""
    steps, bases = np.diff(pulses), bob & BASIS
    width = next(width for width in _WIDTHS if int(steps.max(initial=0)) < 256**width)
    tested = bases != BASIS * link.key_basis_bit
    return {
        "count": len(pulses),
        "first_pulse": int(pulses[0]),
        "steps": steps.astype(f"<u{width}").tobytes(),
        "bases": pack_bits(bases),
        "test_bits": pack_bits((bob & BIT) * tested),
    }


def announced(step: Announce) -> tuple[Slots, States]:
    """The pulses, and Bob's states as far as he has told them."""
    width, rest = divmod(len(step.steps), step.count - 1) if step.count > 1 else (1, step.steps)
    if rest or width not in _WIDTHS:
        raise InputError(f"an announcement has {len(step.steps):,} bytes for its pulses")
    pulses = np.empty(step.count, np.int64)
    pulses[0], pulses[1:] = step.first_pulse, np.frombuffer(step.steps, f"<u{width}")
    pulses.cumsum(out=pulses)
    if pulses[-1] > LAST_PULSE or (pulses[1:] <= pulses[:-1]).any():
        raise InputError(f"an announcement's pulses must rise strictly, up to {LAST_PULSE:,}")
    bases, bits = (unpack_bits(data, step.count) for data in (step.bases, step.test_bits))
    return pulses, bases * np.uint8(BASIS) | bits * np.uint8(BIT)


def pad_keys(clicks: int, detectors: int) -> int:
    return -(-clicks * (detectors - 1).bit_length() // (8 * KEY_BYTES))


def locating(probe: Probe, pool: Pool) -> dict[str, Any]:
    """The pad keeps his bits secret even if these clicks were, or will be, used for a key."""
    position, pad = pool.take(pad_keys(len(probe.which), len(probe.detectors)))
    places = np.arange((len(probe.detectors) - 1).bit_length(), dtype=np.uint8)
    return {name: getattr(probe, name) for name in _PLAIN} | {
        "slots": probe.slots.astype("<i8").tobytes(),
        "flags": pack_bits(np.append(probe.in_gate, probe.in_peak)),
        "padded": _xor(pack_bits(probe.which[:, None] >> places & 1), pad),
        "pad_position": position,
        "detectors": msgpack.packb([each.model_dump() for each in probe.detectors]),
    }


def probe_of(step: Locate, pool: Pool) -> Probe:
    detectors = SiftSettings.parse({"detectors": unpack(step.detectors)}, "a probe").detectors
    count, width = len(step.slots) // 8, (len(detectors) - 1).bit_length()
    slots = np.frombuffer(step.slots, "<i8", count)
    pad = pool.read(step.pad_position, keys := pad_keys(count, len(detectors)))
    if len(pad) < keys * KEY_BYTES or len(step.padded) > len(pad):
        raise InputError("a probe's one-time pad is spent")
    bits = unpack_bits(_xor(step.padded, pad), count * width).reshape(count, width)
    which = np.packbits(bits, axis=1, bitorder="little").ravel()
    in_range = which.max() < len(detectors) == len(step.centres_ps)
    if not (in_range and -(2**50) < slots.min() <= slots.max() < 2**50):
        raise InputError("a probe's clicks are malformed")
    in_gate, in_peak = unpack_bits(step.flags, 2 * count).view(np.bool_).reshape(2, count)
    plain = {name: getattr(step, name) for name in _PLAIN}
    return Probe(slots, which, in_gate, in_peak, detectors, **plain)


def _xor(data: bytes, pad: bytes) -> bytes:
    return (np.frombuffer(data, np.uint8) ^ np.frombuffer(pad, np.uint8, len(data))).tobytes()
