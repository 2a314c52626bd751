"""States written as H, V, D and A, in place of a basis and a bit."""

import re

from qkdpost.sifting.states import BASIS, BIT
from qkdpost.text.numbers import PLAIN_SIGNS

STATE_COLUMNS = tuple(
    whose + word for word in ("polarization", "polarisation", "state") for whose in ("alice_", "")
)
NO_STATE = 255

_STATES = {
    **dict.fromkeys(("h", "horizontal"), BASIS),
    **dict.fromkeys(("v", "vertical"), BASIS | BIT),
    **dict.fromkeys(("d", "+", "+45", "diagonal"), 0),
    **dict.fromkeys(("a", "-", "-45", "antidiagonal", "anti-diagonal"), BIT),
}
_RULE = (
    "must be H or V for the bits 0 and 1 in Z, or D or A (+ or -) for those in X. If R and L are "
    "your second basis, write them as D and A, and list their detectors under X"
)


def parse_state(text: str) -> int:
    """The basis and the bit, as in a packed byte."""
    if (state := state_or_none(text)) == NO_STATE:
        raise ValueError(_RULE)
    return state


def state_or_none(text: str) -> int:
    """NO_STATE for what is none, as in a column `state` that says signal or decoy."""
    return _STATES.get(text.translate(PLAIN_SIGNS).casefold().strip("|>⟩°"), NO_STATE)


def are_bare_states(head: bytes) -> bool:
    """Whether a file starts with nothing but such letters. No packed byte is one."""
    letters = re.sub(rb"""[-+\s,;"'\[\]\xef\xbb\xbf]""", b"", head)
    return bool(re.fullmatch(rb"[HVDAhvda]{4,}", letters))
