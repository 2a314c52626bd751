"""What the dashboard, the metrics and `qkdpost status` all read off a status or a block."""

import time
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from qkdpost import METHODS, Result
from qkdpost.config.security import unfit
from qkdpost.figures import covered_pulses, is_covered, per_intensity

StatusMap = Mapping[str, Any]
Block = Mapping[str, Any]
"""A result, as `abridged` gives it."""

IDLE_SECONDS = 5
"""After this long without a record, records have stopped."""
SILENT_SECONDS = 5
"""After this long without a heartbeat, the service is gone."""
_DETAIL_LENGTH = 200
_LOW_AUTHENTICATION = 0.5


def abridged(result: Result) -> dict[str, Any]:
    """A result with the number of `pulses` that it covers in place of its `segments`."""
    block: dict[str, Any] = dict(result)
    # A float, since the whole range of pulse numbers is one more than msgpack's integers hold.
    block["pulses"] = float(covered_pulses(result))
    del block["segments"]
    return block


def shown_block(status: StatusMap) -> Block | None:
    """The block that stands for the link: the last one, or the open one until a block closes."""
    block: Block | None = status["last_block"] or status["open_block"]
    return block


def block_name(block: Block) -> str:
    return f"block {block['block']:,}" if block["block"] else "the open block"


def stream_of(status: StatusMap) -> str | None:
    """The stream being counted, or after a restart the one that was."""
    known = status, status["open_block"], status["last_block"]
    return next((entry["stream"] for entry in known if entry and entry["stream"]), None)


def fitting_methods(block: Block) -> dict[str, Any]:
    """The results of the methods that suit the link's number of intensities."""
    k = len(block["counts"]["intensities"])
    return {
        name: entry | {"covered": is_covered(block, name)}
        for name in METHODS
        if (entry := block["methods"].get(name)) and not unfit(name, k)
    }


class Gain(NamedTuple):
    """One intensity's detections per pulse sent, and its error rate in the test basis."""

    name: str
    mu: float
    gain: float
    error_rate: float | None


def gains(block: Block) -> list[Gain]:
    """In the config's order. The pulses sent are estimated from the configured probabilities."""
    return [
        Gain(name, each.mu, each.gain or 0.0, each.test_error_rate)
        for name, each in zip(names(block), per_intensity(block, block["pulses"]), strict=True)
    ]


def names(block: Block) -> list[str]:
    counts = block["counts"]
    return counts.get("names") or [f"#{index}" for index in range(len(counts["intensities"]))]


class Notice(NamedTuple):
    level: Literal["good", "caution", "alarm"]
    title: str
    detail: str

    @property
    def sign(self) -> str:
        """The level, for those who cannot tell it by its colour."""
        return {"good": "✓", "caution": "!", "alarm": "⚠"}[self.level]


def faults(status: StatusMap, silent_s: float) -> list[Notice]:
    """What is wrong with the service itself, whatever the link does."""
    found = []
    if silent_s > SILENT_SECONDS:
        detail = f"No heartbeat for {duration(silent_s)}. What is shown is that old."
        found.append(Notice("alarm", "The service is gone", detail))
    if error := status["storage_error"]:
        found.append(Notice("alarm", "The service cannot store: counting has stopped", error))
    return found


def notices(status: StatusMap, silent_s: float = 0) -> list[Notice]:
    """The state in words, gravest first. There is always at least one notice."""
    site = status.get("site")
    found = faults(status, silent_s) or _about_peer(site) or _about_records(status)
    if site and site["authentication_share"] < _LOW_AUTHENTICATION:
        detail = "Only blocks with key refill it. At its reserve the sites stop."
        found.append(Notice("alarm", "The authentication key is running low", detail))
    last, open_block = status["last_block"], status["open_block"]
    if misfit := misfit_block(status):
        found.append(_misfit(misfit))
    if last:
        found += _about_length(last) + _about_warnings(last)
    if found:
        return found
    if not last:
        fill = open_block["fill"] if open_block else 0
        return [Notice("good", "Counting", f"The first block is {percent_full(fill)} full.")]
    length = f"{last['status']} length of {last['length_bits']:,} bits"
    detail = f"Block {last['block']:,} has a {length}."
    if last["status"] == "provisional":
        return [Notice("good", "Counting", f"{detail} It is final once its leak is reported.")]
    return [Notice("good", "Making key", detail)]


def block_notices(block: Block) -> list[Notice]:
    """What is wrong with one block, if anything."""
    return ([_misfit(block)] if "misfit" in block else []) + _about_length(block)


def misfit_block(status: StatusMap) -> Block | None:
    """The last or the open block, if its detections break what the bounds assume."""
    blocks = status["last_block"], status["open_block"]
    return next((block for block in blocks if block and "misfit" in block), None)


def peer_line(site: StatusMap) -> str:
    there = "is here" if site["peer_present"] else "is not there"
    return f"{site['side'].title()}'s site; {_peer(site)} {there}"


def _peer(site: StatusMap) -> str:
    return "Bob" if site["side"] == "alice" else "Alice"


def _about_peer(site: StatusMap | None) -> list[Notice]:
    if not site or site["peer_present"]:
        return []
    detail = "This site waits, and goes on when the other is back. Check its process, and the line."
    return [Notice("alarm", f"{_peer(site)} is not there", detail)]


def _about_records(status: StatusMap) -> list[Notice]:
    idle, refused = status["idle_s"], status["bad_messages"]
    hint = "See the warnings: messages were refused." if refused else "Check the link and sender."
    if idle >= status["uptime_s"]:
        detail = f"None since the service started {duration(idle)} ago. {hint}"
        return [Notice("caution", "Waiting for records", detail)]
    if idle > IDLE_SECONDS:
        return [Notice("alarm", "Records have stopped", f"None for {duration(idle)}. {hint}")]
    return []


def _misfit(block: Block) -> Notice:
    what = (
        "the configured intensities" if "intensit" in block["misfit"] else "what the bounds assume"
    )
    title = f"The detections do not fit {what}"
    return Notice("alarm", title, f"{block_name(block).capitalize()}: {block['misfit']}")


def _about_length(block: Block) -> list[Notice]:
    name, method = block_name(block).capitalize(), block["method"]
    if not block["length_bits"]:
        same = block["reason"] == block.get("misfit")
        detail = "No bound holds for such counts." if same else block["reason"]
        return [Notice("alarm", f"{name} gives no key", detail)]
    if not is_covered(block, method):
        detail = f"Its length by {method} is longer than the joint and renyi bounds allow."
        return [Notice("caution", f"{name} is not covered", detail)]
    return []


def _about_warnings(block: Block) -> list[Notice]:
    if not (warnings := block["warnings"]):
        return []
    text = " ".join(warnings)
    detail = text if len(text) <= _DETAIL_LENGTH else f"{text[:_DETAIL_LENGTH]}…"
    return [Notice("caution", f"Block {block['block']:,} has warnings", detail)]


def clock(seconds: float, form: str = "%Y-%m-%d %H:%M:%S %Z") -> str:
    """A moment in this machine's time zone."""
    return time.strftime(form, time.localtime(seconds))


def duration(seconds: float) -> str:
    for unit, size in ("days", 86400), ("h", 3600), ("min", 60):
        if seconds >= 2 * size:
            return f"{seconds // size:.0f} {unit}"
    return f"{seconds // 1:.0f} s"


def scaled(value: float, unit: str) -> str:
    """Three figures and an SI prefix: 12.3 kbit/s. Rounded down, as an amount of key must be."""
    figures, power = f"{value:.14e}".split("e")
    value = float(f"{figures[:4]}e{power}")
    for prefix in "", "k", "M", "G", "T", "P":
        if value < 1000 or prefix == "P":
            break
        value /= 1000
    return f"{value:.3g} {prefix}{unit}".rstrip()


def percent(share: float | None, places: int = 2) -> str:
    return "–" if share is None else f"{share:.{places}%}"


def percent_full(fill: float) -> str:
    """Rounded down, so that an open block is not shown as full."""
    return f"{int(100 * fill)}%"


def block_rule(status: StatusMap) -> str:
    [(rule, size)] = status["block_rule"].items()
    return f"{size:,.15g} {rule.replace('_', ' ')}"
