"""The parts that the dashboard's pages and the report share."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict
from typing import cast

from qkdpost import Result, figures
from qkdpost.breakdown import break_down
from qkdpost.errors import plural
from qkdpost.results import hints, raw_bits
from qkdpost_services.dashboard import charts, readings
from qkdpost_services.dashboard.markup import Content, Html, join, row, table, tag
from qkdpost_services.dashboard.readings import Block, Notice, StatusMap, clock, percent, scaled
from qkdpost_services.storage.ledger.history import Stretch

_PARTS = {
    "multi_photon_and_vacuum": "multi-photon and vacuum",
    "phase_errors": "phase errors",
    "leak": "leak",
    "finite_size": "finite size",
    "withheld": "withheld",
    "key": "key",
}
_SEGMENTS_SHOWN = 8


def panel(kind: str, title: Content, about: Content, *content: Content) -> Html:
    return tag(f"section.panel.{kind}", tag("header", tag("h2", title), tag("p", about)), content)


def tile(title: str, value: str, *notes: Content, kind: str = "plain") -> Html:
    return tag(f"section.tile.{kind}", tag("h2", title), tag("p.value", value), notes)


def note(*text: Content) -> Html:
    return tag("p.note", text)


def banner(notices: Iterable[Notice]) -> Html:
    return tag(
        "div.notices",
        (
            tag(
                f"div.notice.{notice.level}",
                tag("span.sign", notice.sign, aria_hidden="true"),
                tag("p", tag("strong", notice.title, role="status"), " ", notice.detail),
            )
            for notice in notices
        ),
    )


def key_tiles(totals: StatusMap) -> list[Html]:
    """Final and provisional lengths, which are never added together."""
    final = "leak reported" if totals["final_bits"] else "needs a reported leak"
    return [
        tile("Final key", scaled(totals["final_bits"], "bit"), note(final)),
        tile("Provisional key", scaled(totals["provisional_bits"], "bit"), note("leak estimated")),
    ]


def trends(
    stretches: Sequence[Stretch], axis: charts.Axis | None, about: Content, *, timed: bool = True
) -> list[Html]:
    """Key and errors. Blocks of a link with no pulse rate have no key rate, but a share of key."""
    timed = timed and all(stretch.key_rate_hz for stretch in stretches)
    return [
        panel(
            "trend",
            quantity.title,
            caption,
            charts.series(quantity, stretches, axis) if axis else note("No block has closed yet."),
        )
        for quantity, caption in (
            (charts.KEY_RATE if timed else charts.KEY_SHARE, charts.legend()),
            (charts.ERROR_RATE, about),
        )
    ]


def loss(stretches: Sequence[Stretch]) -> Html | None:
    if not stretches:
        return None
    axis, clock_name = charts.link_axis(stretches)
    about = f"from the gains, with Bob's detectors; {clock_name}"
    return panel("loss", charts.LOSS.title, about, charts.series(charts.LOSS, stretches, axis))


def block_panels(block: Block | None) -> Iterator[Html]:
    about = f"{readings.block_name(block)}, {block['status']}" if block else None
    for kind, title, draw in (
        ("breakdown", "Where the raw bits went", _breakdown),
        ("methods", "Length by each method", _methods),
        ("gains", "Gain per intensity", _gains),
    ):
        content = draw(block) if block else note("No records yet.")
        yield panel(kind, title, None if kind == "gains" else about, content)


def _breakdown(block: Block) -> Iterator[Html]:
    parts, raw = asdict(break_down(cast(Result, block))), raw_bits(block)
    labels, leak = dict(_PARTS), block["counts"]["leak_bits"]
    if block["status"] == "provisional":
        labels |= {"leak": "leak, estimated", "key": "key, provisional"}
    if parts["withheld"]:
        labels = {part: labels[part] for part in ("withheld", "key")}
    else:
        del labels["withheld"]
    # A waterfall: each part is taken from the right end of what the ones above have left.
    rows, left, whole = [row("raw key", charts.bar(1, "whole"), f"{raw:,}", "100%")], raw, raw or 1
    for part, label in labels.items():
        bits, kind = parts[part], "chosen" if part == "key" else "plain"
        left -= bits
        drawn = charts.bar(bits / whole, kind, start=left / whole)
        rows.append(row(label, drawn, f"{bits:,}", percent(bits / whole, 1), kind=kind))
    yield table("bars", ["part", "", "bits", "share"], rows)
    if parts["withheld"]:
        why = "it was discarded" if block["status"] == "discarded" else "no bound holds for it"
        yield note(f"The whole block is withheld: {why}.")
    elif parts["leak"] < leak:
        yield note(f"The leak is {leak:,} bits, which is more than was left.")


def _methods(block: Block) -> Iterator[Html]:
    methods = readings.fitting_methods(block)
    longest = max(entry["length_bits"] for entry in methods.values()) or 1
    rows = []
    for name, entry in methods.items():
        kind, bits = "chosen" if name == block["method"] else "plain", entry["length_bits"]
        length = tag(
            "span", f"{'' if entry['covered'] else '*'}{bits:,}", title=entry.get("reason")
        )
        label = f"{name} ◂" if kind == "chosen" else name
        drawn = charts.bar(bits / longest, kind)
        rows.append(row(label, drawn, length, percent(entry["phase_error"], 1), kind=kind))
    yield table("bars", ["method", "", "bits", "phase error"], rows)
    covered = all(entry["covered"] for entry in methods.values())
    yield note("◂ sets the length.", None if covered else " * is above both joint and renyi.")
    yield from map(note, hints(block))


def _gains(block: Block) -> Iterator[Html]:
    gains = sorted(readings.gains(block), key=lambda entry: -entry.mu)
    highest = max(entry.gain for entry in gains) or 1
    rows = [
        row(
            [tag("bdi", entry.name), tag("small", f"μ = {entry.mu:g}")],
            charts.bar(entry.gain / highest),
            _scientific(entry.gain),
            percent(entry.error_rate),
        )
        for entry in gains
    ]
    yield table("bars", ["intensity", "", "gain", "test QBER"], rows)
    yield note("Detections per pulse sent. They should fall from each row to the next.")


def _counts(block: Block) -> Iterator[Html]:
    key = block["counts"].get("key_basis", "X")
    test = "XZ".replace(key, "")
    found = [each._asdict() for each in figures.per_intensity(block, block["pulses"])]
    for role, basis, other in ("key", key, test), ("test", test, key):
        rows = [
            row(
                [tag("bdi", name), tag("small", f"μ = {each['mu']:g}")],
                _whole(each[f"{role}_detections"]),
                _whole(each[f"{role}_errors"]),
                _scientific(each[f"{role}_gain"]),
                percent(each[f"{role}_error_rate"]),
                _whole(each[f"mismatched_{role}"]),
            )
            for name, each in zip(readings.names(block), found, strict=True)
        ]
        titles = ["intensity", "detections", "errors", "gain", "QBER", f"Bob in {other}"]
        title = f"Counts in the {role} basis, {basis}"
        yield panel("counts", title, "– is not known", table("figures", titles, rows))


def _whole(number: int | None) -> str:
    return "–" if number is None else f"{number:,}"


def _scientific(value: float | None) -> Content:
    if not value:
        return "0"
    digits, power = f"{value:.2e}".split("e")
    return [f"{digits}×10", tag("sup", str(int(power)).replace("-", "−"))]


def outcome(block: Block) -> str:
    """A block's status in a word, with a sign if it needs a look."""
    if not block["length_bits"]:
        return "✕ discarded" if block["status"] == "discarded" else "✕ no key"
    word = block["status"]
    return f"! {word}" if block["warnings"] or readings.block_notices(block) else word


def block_in_full(result: Result, closed_at: float, *more: Content) -> Html:
    block = readings.abridged(result)
    cautions = [Notice("caution", "Warning", text) for text in result["warnings"]]
    return join(
        [
            banner(readings.block_notices(block) + cautions),
            tag("div.block", block_panels(block), _facts(result, closed_at), _counts(block), more),
        ]
    )


def _facts(result: Result, closed_at: float) -> Html:
    counts, segments = result["counts"], result["segments"]
    ranges = [f"{first} to {last}" for first, last in segments[:_SEGMENTS_SHOWN]]
    if more := len(segments) - len(ranges):
        ranges.append(f"and {plural(more, 'more range')}")
    rate, estimated = result["key_rate_hz"], counts.get("leak_estimated")
    efficiency, times = result.get("leak_efficiency"), figures.link_time(result)
    key, test = figures.error_rates(counts).values()
    lost = figures.total_loss_db(figures.per_intensity(result, figures.covered_pulses(result)))
    facts = {
        "stream": result["stream"],
        "closed": f"{clock(closed_at)}, by {result['closed_by']}",
        "pulses": ", ".join(ranges),
        "records": f"{result['records'] or 0:,}",
        "link's clock": times and f"{times[0]:,.9g} s to {times[1]:,.9g} s",
        "QBER": f"{percent(key)} in the key basis, {percent(test)} in the test basis",
        "total loss": None if lost is None else f"{lost:.2f} dB",
        "key rate": None if rate is None else scaled(rate, "bit/s"),
        "leak": f"{counts['leak_bits']:,} bits, {'estimated' if estimated else 'reported'}",
        "method": result["method"],
        "intensities": ", ".join(
            f"{mu:g} at p = {p:g}"
            for mu, p in zip(counts["intensities"], counts["probabilities"], strict=True)
        ),
        "efficiency": f"{efficiency:.2f} times the Shannon limit" if efficiency else None,
        "errors disclosed": "yes: the vacuum adds nothing"
        if "errors_disclosed" in counts
        else None,
        "security": f"eps_sec {counts['eps_sec']:g}, eps_cor {counts['eps_cor']:g}",
    }
    return panel("facts", "Facts", readings.block_name(result), fact_list(facts))


def fact_list(facts: dict[str, str | None]) -> Html:
    pairs = ((tag("dt", name), tag("dd", tag("bdi", text))) for name, text in facts.items() if text)
    return tag("dl", pairs)
