"""An active receiver's basis for each pulse, numbered as Alice's pattern is."""

import os
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from qkdpost.config.link import Link, same_basis_share
from qkdpost.config.sift import SiftSettings
from qkdpost.errors import InputError
from qkdpost.sifting.basis_files import open_bases
from qkdpost.sifting.offset import SURE_BITS, Match
from qkdpost.sifting.pattern import Pattern
from qkdpost.sifting.pattern_checks import is_surprising
from qkdpost.sifting.states import BASIS, Slots, States, count_errors

_SAMPLE = 2**18


class BobBases(Pattern):
    """A byte for each pulse: 0 for X and 1 for Z."""

    _what = "the list of Bob's bases"

    def _open(self, link: Link) -> tuple[BinaryIO, int, int | None]:
        return open_bases(self.name)

    def _check(self, states: States, pulses: Slots | range) -> None:
        if states.max(initial=0) > 1:
            index = int((states > 1).argmax())
            raise InputError(
                f"{self.name}: pulse {pulses[index] % len(self)}: its byte must be 0 for X or 1 "
                "for Z, one byte for each pulse. A text's name must end in .txt or .csv"
            )

    def check_odds(self, link: Link, first: int) -> None:
        in_key = self.read(first, min(_SAMPLE, len(self))) == link.key_basis_bit
        self.check_share(f"basis {link.key_basis}", in_key, link.key_basis_probability[1], first)

    def check_share(self, what: str, has: NDArray[np.bool_], expected: float, first: int) -> None:
        if is_surprising(has, expected):
            raise InputError(
                f"{self.name}: {has.mean():.2%} of {len(has):,} pulses from pulse {first} on "
                f"have {what}, but link.key_basis_probability says {expected:.2%}: a key "
                "length would be wrong. The file must hold Bob's own bases, 0 for X and 1 for Z"
            )

    def too_short(self, pulse: int) -> InputError:
        return InputError(
            f"{self.name}: Bob's bases end after {len(self):,} pulses, but the run goes on to "
            f"pulse {pulse:,}. They must cover every pulse, numbered as Alice's pattern is"
        )


def open_bob_bases(
    path: str | os.PathLike[str] | None, settings: SiftSettings, link: Link, *, repeats: bool
) -> BobBases | None:
    """The file, if the receiver is an active one."""
    if path is None:
        if settings.active:
            raise InputError(
                "sift.detectors have no basis, so Bob chooses it actively: pass --bob-bases, a "
                "file with his basis for each pulse"
            )
        return None
    if not settings.active:
        raise InputError(
            f"--bob-bases {path}: is for an active receiver, but each of sift.detectors has a "
            "basis of its own. Leave the flag out, or list two detectors with no basis"
        )
    return BobBases(path, link, repeats=repeats)


def are_no_coins(match: Match) -> bool:
    """Whether bits in different bases agree far too well."""
    return match.bits > SURE_BITS and match.error_rate < 0.35


class Agreement:
    """Alice's pattern, with the basis X wherever Bob chose hers, and Z wherever he did not.

    An active receiver's detectors stand for basis X, so it locks on this as a passive one would.
    """

    def __init__(self, pattern: Pattern, bases: BobBases) -> None:
        if pattern.repeats and len(bases) != len(pattern):
            raise InputError(
                f"{bases.name}: has {len(bases):,} pulses and {pattern.name} has {len(pattern):,}: "
                "with --repeating both must cover the same cycle"
            )
        self._pattern, self._bases, self.repeats = pattern, bases, pattern.repeats
        self.name = f"{pattern.name} and {bases.name}"

    def __len__(self) -> int:
        return min(len(self._pattern), len(self._bases))

    def holds(self, pulses: Slots) -> NDArray[np.bool_]:
        return self._pattern.holds(pulses) & self._bases.holds(pulses)

    def take(self, pulses: Slots) -> States:
        return self._pattern.take(pulses) ^ self._bases.take(pulses) * np.uint8(BASIS)

    def read(self, first: int, count: int) -> States:
        alice, bob = self._pattern.read(first, count), self._bases.read(first, count)
        return alice[: len(bob)] ^ bob[: len(alice)] * np.uint8(BASIS)

    def too_short(self, pulse: int) -> InputError:
        return min(self._pattern, self._bases, key=len).too_short(pulse)

    def check_odds(self, link: Link, first: int) -> None:
        """Refuse bases that are not drawn at the config's odds, or not apart from Alice's."""
        self._bases.check_odds(link, first)
        share = same_basis_share(link.key_basis_probability)
        same = self.read(first, min(_SAMPLE, len(self))) & BASIS == 0
        self._bases.check_share("Alice's basis", same, share, first)

    def check_clicks(self, pulses: Slots, bits: States) -> None:
        """Where the bases differ, Bob's bits are coin tosses, if the file is what he did."""
        held = self.holds(pulses)
        match = Match(0, *count_errors(self.take(pulses[held]), bits[held] | np.uint8(BASIS)))
        if are_no_coins(match):
            raise InputError(
                f"{self._bases.name}: does not fit the clicks of pulses {pulses[0]:,} to "
                f"{pulses[-1]:,}: where it says that Bob's basis was not Alice's, only "
                f"{match.errors:,} of {match.compared:,} bits differ, and half should. It must be "
                "this run's, with no entry missing, and numbered as Alice's pattern is"
            )
