"""From Bob's time tags and Alice's pattern to records and raw keys.

Bob's half is `tracker`: `clicks` (with `sync`) → `clock` → `locking` (with `window` and `probe`) →
`frames` (with `gate`) → `receiver` (with `dead_time`, `balance`, `stray` and `bob_bases`). Alice's
is `matching` (with `offset` and `wiring`) and `pairing`. `sifter` joins them, behind `watch`.
Whether a click is kept depends on times, and on earlier clicks; never on its own settings or
outcome.
"""

from qkdpost.sifting.cut import cut_key
from qkdpost.sifting.pattern import Pattern
from qkdpost.sifting.raw_key import RawKeyWriter
from qkdpost.sifting.sifter import Sifter

__all__ = ["Pattern", "RawKeyWriter", "Sifter", "cut_key"]
