"""A ledger's totals and plots as one HTML file, with no script and nothing to fetch."""

import base64
import hashlib
import time
from collections.abc import Iterator, Sequence
from importlib.resources import files

from qkdpost import Result
from qkdpost.errors import plural
from qkdpost_services.dashboard import charts, panels
from qkdpost_services.dashboard.markup import Html, document, tag
from qkdpost_services.dashboard.panels import note, panel, tile
from qkdpost_services.dashboard.readings import Notice, clock, percent, scaled
from qkdpost_services.storage.ledger import Totals
from qkdpost_services.storage.ledger.history import History, Stretch

POINTS = 120
BLOCKS_IN_FULL = 20


def render(history: History, totals: Totals, stretches: Sequence[Stretch]) -> Html:
    style = (files(__package__) / "static" / "page.css").read_text("utf-8")
    digest = base64.b64encode(hashlib.sha256(style.encode()).digest()).decode()
    policy = f"default-src 'none'; style-src 'sha256-{digest}'"
    head = [
        tag("meta", http_equiv="Content-Security-Policy", content=policy),
        tag("style", Html(style)),
    ]
    masthead = tag(
        "header.masthead",
        tag("h1", "qkdpost report"),
        tag("p", "ledger ", tag("bdi.stream", history.path.name)),
        tag("p.clock", f"written {clock(time.time())}"),
    )
    content = _content(history, totals, stretches) if stretches else note("It holds no blocks yet.")
    body = tag("div.report", masthead, tag("main", content))
    return document(f"{history.path.name} · qkdpost report", head, body)


def _content(history: History, totals: Totals, stretches: Sequence[Stretch]) -> Iterator[Html]:
    keyless = sum(stretch.keyless for stretch in stretches) - totals.discarded_blocks
    with_key = totals.blocks - totals.discarded_blocks - keyless - len(history.damaged)
    notices = list(_notices(stretches, keyless))
    if history.damaged:
        damage = history.damage_in(sorted(history.damaged))
        notices.insert(0, Notice("alarm", "The ledger is damaged", f"In it, {damage.what}."))
    yield panels.banner(notices)
    yield tag(
        "div.tiles",
        panels.key_tiles(totals.to_status()),
        tile("Raw key", scaled(totals.raw_bits, "bit"), note("in all blocks")),
        tile(
            "Blocks with a key",
            f"{with_key:,}",
            note(f"of {totals.blocks:,}, provisional too"),
        ),
    )
    about = "by block number and time stored"
    if (size := stretches[0].last) > 1:
        about = f"a point is the mean of {size:,} blocks, a bar their range; ✕ if any has no key"
    losses = history.losses(1, totals.blocks, POINTS)
    axis = charts.block_axis(stretches, history.closed_at)
    yield tag("div.trends", panels.trends(stretches, axis, about), panels.loss(losses))
    yield panel("facts", "Totals", None, panels.fact_list(_totals(history, totals)))
    recent = history.recent(totals.blocks, BLOCKS_IN_FULL)
    yield tag("h2.part", "Latest blocks" if len(recent) < totals.blocks else "Blocks")
    for result in recent:
        yield _folded(result, history, unfolded=result is recent[0])


def _notices(stretches: Sequence[Stretch], keyless: int) -> Iterator[Notice]:
    if misfits := [stretch for stretch in stretches if stretch.misfits]:
        blocks = plural(sum(stretch.misfits for stretch in misfits), "block")
        yield Notice(
            "alarm",
            f"In {blocks} the detections do not fit what the bounds assume",
            f"Look from block {misfits[0].first:,} to {misfits[-1].last:,}. Make no key of them.",
        )
    if keyless > 0:
        detail = "The command qkdpost blocks gives the reason for each."
        yield Notice("caution", f"{plural(keyless, 'block')} gave no key", detail)


def _totals(history: History, totals: Totals) -> dict[str, str | None]:
    return {
        "final key": f"{totals.final_bits:,} bits",
        "provisional key": f"{totals.provisional_bits:,} bits, until the leak is reported",
        "raw key": f"{totals.raw_bits:,} bits",
        "eps_sec": f"{float(totals.eps_sec):.6g}, summed over all blocks",
        "eps_cor": f"{float(totals.eps_cor):.6g}, summed over all blocks",
        "discarded": plural(totals.discarded_blocks, "block"),
        "first block": clock(history.closed_at(1)),
        "last block": clock(history.closed_at(totals.blocks)),
    }


def _folded(result: Result, history: History, *, unfolded: bool) -> Html:
    block = result["block"] or 0
    summary = tag(
        "summary",
        tag("strong", f"Block {block:,}"),
        tag("span", f"QBER {percent(result['error_rate'])}"),
        tag("span", f"{result['length_bits']:,} bits"),
        tag("span", panels.outcome(result)),
    )
    content = panels.block_in_full(result, history.closed_at(block))
    return tag("details", summary, content, open="" if unfolded else None)
