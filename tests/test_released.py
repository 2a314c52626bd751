"""A program written against any release still finds its names, arguments, commands and flags."""

import json
from itertools import takewhile

import pytest

from support import ROOT, surface

RELEASES = sorted((ROOT / "tests" / "released").glob("*.json"))


def by_position(arguments):
    return [text.partition("=")[0] for text in takewhile(lambda a: a[0] != "*", arguments)]


def takes_every_call(new, old):
    """Whether arguments keep their names, places and defaults, and none has become necessary."""
    if old is None or new is None:
        return old is None
    names = {text.partition("=")[0] for text in new}
    kept = all(text in (new if "=" in text else names) for text in old if text != "*")
    in_place = by_position(new)[: len(by_position(old))] == by_position(old)
    return kept and in_place and all("=" in t or t[0] == "*" or t in old for t in new)


def takes_every_use(new, old):
    """A flag may become optional or repeatable, and gain choices."""
    return (
        all(new.get(key) == old.get(key) for key in ("values", "default"))
        and new.get("repeats", False) >= old.get("repeats", False)
        and new.get("required", False) <= old.get("required", False)
        and set(new.get("choices", old.get("choices", ()))) >= set(old.get("choices", ()))
    )


def broken(released, current):
    found = []
    for part, still_works in ("python", takes_every_call), ("commands", takes_every_use):
        old, new = released[part], current[part]
        found += [name for name in old if name not in new or not still_works(new[name], old[name])]
    for flag, use in current["commands"].items():
        is_new = flag not in released["commands"]
        if is_new and use.get("required") and " ".join(flag.split()[:2]) in released["commands"]:
            found.append(flag)
    return found


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_all_that_was_released_is_still_there(release):
    assert broken(json.loads(release.read_text(encoding="utf-8")), surface.current()) == []


@pytest.mark.parametrize(
    ("arguments", "works"),
    [
        ("a b=1 * c", True),
        ("a=0 b=1 d=2 c=3 * e=4", True),
        ("a d=2 b=1 * c", False),
        ("a * b=1 c", False),
        ("a b=2 * c", False),
        ("a b * c", False),
        ("x b=1 * c", False),
        ("a b=1 * c d", False),
        ("a b=1", False),
    ],
)
def test_a_function_may_only_gain_optional_arguments(arguments, works):
    assert takes_every_call(arguments.split(), ["a", "b=1", "*", "c"]) == works


@pytest.mark.parametrize(
    ("flag", "use"),
    [
        ("qkdpost blocks --after", None),
        ("qkdpost blocks --after", {"values": 1, "default": "1"}),
        ("qkdpost blocks --after", {"values": 1, "default": "0", "required": True}),
        ("qkdpost blocks --after", {"default": "0"}),
        ("qkdpost blocks --new", {"values": 1, "required": True}),
    ],
)
def test_a_flag_that_is_gone_or_asks_for_more_is_noticed(flag, use):
    released = json.loads(RELEASES[0].read_text(encoding="utf-8"))
    commands = {k: v for k, v in (released["commands"] | {flag: use}).items() if v is not None}
    assert broken(released, released | {"commands": commands}) == [flag]
