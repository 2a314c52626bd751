"""The dashboard's pages. Each is whole without a script; live.js only fetches it again."""

from collections.abc import Iterator

from qkdpost.results import raw_bits
from qkdpost_services.dashboard import charts, panels, readings
from qkdpost_services.dashboard.markup import Content, Html, document, row, table, tag
from qkdpost_services.dashboard.panels import note, panel, tile
from qkdpost_services.dashboard.readings import Block, StatusMap, clock, percent, scaled
from qkdpost_services.storage.ledger.history import History, stride

POINTS = 100
RECENT_BLOCKS = 10
_SPANS = {"100": POINTS, "1k": 10**3, "10k": 10**4, "all": None}

_HEAD = (
    tag("link", rel="stylesheet", href="page.css"),
    tag("link", rel="icon", href="icon.svg"),
    tag("script", src="live.js", defer=""),
)


def overview(status: StatusMap, silent_s: float, history: History, span: int | None) -> Html:
    """The link at a glance, with charts of the last `span` blocks, or of all."""
    last, shown = status["blocks"], readings.shown_block(status)
    first = max(1, last - span + 1) if span else 1
    stretches = history.sample(first, last, POINTS)
    axis = charts.time_axis(stretches, status["time"]) if stretches else None
    choice = _span_choice(span, stride(last - first + 1, POINTS))
    closed_ago = max(0, status["time"] - stretches[-1].closed_at) if stretches else 0
    return _page(
        status,
        silent_s,
        tag("div.tiles.site" if "site" in status else "div.tiles", _tiles(status, closed_ago)),
        tag(
            "div.overview",
            panels.trends(stretches, axis, choice, timed=_is_timed(status)),
            _recent(history, last),
            panels.block_panels(shown),
            _warnings(status),
        ),
    )


def one_block(status: StatusMap, silent_s: float, history: History, block: int) -> Html:
    result = history.block(block)
    neighbours = [
        tag("a", text, href=f"block?id={other}")
        for text, other in (("‹ earlier", block - 1), ("later ›", block + 1))
        if 1 <= other <= status["blocks"]
    ]
    first = max(1, min(block - POINTS // 2, status["blocks"] - POINTS + 1))
    around = history.losses(first, max(block, min(first + POINTS - 1, status["blocks"])), POINTS)
    heading = tag("h2", f"Block {block:,} ({result['status']})")
    return _page(
        status,
        silent_s,
        tag("nav.blocks", heading, tag("a", "overview", href="./"), neighbours, _block_form()),
        panels.block_in_full(result, history.closed_at(block), panels.loss(around)),
    )


def refusal(status: StatusMap, silent_s: float, why: str) -> Html:
    links = tag("nav.blocks", tag("h2", why), tag("a", "overview", href="./"), _block_form())
    return _page(status, silent_s, links)


def _page(status: StatusMap, silent_s: float, *content: Content) -> Html:
    notices, stream = readings.notices(status, silent_s), readings.stream_of(status)
    masthead = tag(
        "header.masthead",
        tag("h1", tag("a", "qkdpost", href="./")),
        tag("p.peer", readings.peer_line(status["site"])) if "site" in status else None,
        tag(
            "p", ["stream ", tag("bdi.stream", stream, title=stream)] if stream else "no stream yet"
        ),
        tag("p", f"{status['method']}, blocks of {readings.block_rule(status)}"),
        tag("p.clock", clock(status["time"])),
    )
    return document(
        f"{notices[0].sign} {notices[0].title} · qkdpost",
        _HEAD,
        tag(
            "div.stale" if silent_s > readings.SILENT_SECONDS else "div",
            masthead,
            tag("div.state", panels.banner(notices)),
            tag("main", content),
            id="live",
        ),
    )


def _tiles(status: StatusMap, closed_ago: float) -> Iterator[Html]:
    last, open_block = status["last_block"], status["open_block"]
    # A block may take hours to fill, and its errors are known long before its key.
    so_far = f"open block {percent(open_block['error_rate'])}" if open_block else "no block open"
    if last:
        age = f"block {last['block']:,}, {readings.duration(closed_ago)} ago"
        # With no records there is no rate, whatever the last block gave.
        kind = "old" if status["idle_s"] > readings.IDLE_SECONDS else "plain"
        yield _key_tile(last, age, kind)
        yield tile("QBER", percent(last["error_rate"]), note(so_far), kind=kind)
    else:
        yield tile(
            "Key rate" if _is_timed(status) else "Key per raw bit", "–", note("no block yet")
        )
        yield tile("QBER", "–", note(so_far))
    total = note(f"{status['records']:,} in all")
    yield tile("Detections", scaled(status["records_per_s"], "/s"), total)
    final, provisional = panels.key_tiles(status)
    yield final
    yield from _site_tiles(status["site"]) if "site" in status else [provisional]
    yield _open_tile(status["open_block"])


def _site_tiles(site: StatusMap) -> Iterator[Html]:
    efficiency = f"{site['efficiency']:.3f}" if site["efficiency"] else "–"
    yield tile("Stock", scaled(site["available_bits"], "bit"), note("to hand out here"))
    yield tile("Efficiency", efficiency, note("leak ÷ Shannon limit"))
    left = note(f"{readings.percent_full(min(1, site['authentication_share'] + 0.005))} of it left")
    yield tile("Authentication", scaled(site["authentication_bits"], "bit"), left)


def _is_timed(status: StatusMap) -> bool:
    return "pulse_rate_hz" in status["link"]


def _key_tile(block: Block, age: str, kind: str) -> Html:
    provisional = ", provisional" if block["status"] == "provisional" else ""
    if (rate := block["key_rate_hz"]) is not None:
        return tile(f"Key rate{provisional}", scaled(rate, "bit/s"), note(age), kind=kind)
    share = percent(block["length_bits"] / max(raw_bits(block), 1), 1)
    return tile(f"Key per raw bit{provisional}", share, note(age), kind=kind)


def _open_tile(block: Block | None) -> Html:
    if not block:
        return tile("Open block", "none", note("the next record opens one"), kind="open")
    bits = block["length_bits"]
    length = f"provisional: {bits:,} bits" if bits else "no key so far"
    return tile(
        "Open block",
        f"{readings.percent_full(block['fill'])} full",
        charts.bar(block["fill"], "chosen"),
        note(tag("span", length, title=block.get("reason"))),
        kind="open",
    )


def _span_choice(span: int | None, step: int) -> Content:
    links = [
        tag("a", text, href=f"./?last={n or 'all'}", aria_current="true" if n == span else None)
        for text, n in _SPANS.items()
    ]
    return tag("span.spans", "blocks:", links, f"(1 in {step:,} drawn)" if step > 1 else None)


def _block_form() -> Html:
    field = tag("input", name="id", placeholder="open block…", aria_label="block", required="")
    return tag("form", field, action="block")


def _recent(history: History, last: int) -> Html:
    rows = [
        row(
            tag("a", f"{block['block']:,}", href=f"block?id={block['block']}"),
            clock(history.closed_at(block["block"] or 0), "%H:%M:%S"),
            percent(block["error_rate"]),
            f"{block['length_bits']:,}",
            panels.outcome(block),
            kind=block["status"] if block["length_bits"] else "keyless",
        )
        for block in history.recent(last, RECENT_BLOCKS)
    ]
    damage = None
    if history.damaged:
        damage = note(f"The ledger is damaged: {history.damage_in(sorted(history.damaged)).what}.")
    if not rows:
        return panel("recent", "Recent blocks", None, damage or note("No block has closed yet."))
    blocks = table("blocks", ["block", "closed", "QBER", "secret bits", "status"], rows)
    return panel("recent", "Recent blocks", "choose one to open it", damage, blocks)


def _warnings(status: StatusMap) -> Html:
    items = [
        tag("li", tag("time", clock(entry["time"], "%d %b %H:%M:%S")), " ", entry["text"])
        for entry in reversed(status["warnings"])
    ]
    losses = f"{status['lost_batches']:,} batches lost, {status['bad_messages']:,} refused"
    listed = tag("ul", items, tabindex="0") if items else note("None since the service started.")
    return panel("warnings", "Warnings", losses, listed)
