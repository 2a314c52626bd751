"""The dashboard's state as `qkdpost status` prints it."""

from collections.abc import Iterable

from rich.table import Table
from rich.text import Text

from qkdpost.results import raw_bits
from qkdpost_services.console.terminal import console
from qkdpost_services.dashboard import readings
from qkdpost_services.dashboard.readings import Block, StatusMap, clock, duration, percent, scaled

_STYLES = {"good": "bold blue", "caution": "bold yellow", "alarm": "bold red"}
_WARNINGS_SHOWN = 5


def print_status(status: StatusMap) -> None:
    out = console()
    for notice in readings.notices(status):
        title = f"{notice.sign} {notice.title}. ", _STYLES[notice.level]
        out.print(Text.assemble(title, _printable(notice.detail)))
    out.print()
    out.print(_pairs(_facts(status).items()))
    if block := readings.shown_block(status):
        out.print(f"\nIn {readings.block_name(block)}:", style="bold")
        out.print(_methods(block))
        out.print()
        out.print(_gains(block))
    if warnings := status["warnings"][-_WARNINGS_SHOWN:]:
        out.print("\nLatest warnings:", style="bold")
        out.print(_pairs((clock(w["time"], "%d %b %H:%M:%S"), w["text"]) for w in warnings))


def _pairs(pairs: Iterable[tuple[str, str]]) -> Table:
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold", no_wrap=True)
    table.add_column(overflow="fold")
    for name, text in pairs:
        table.add_row(name, _printable(text))
    return table


def _facts(status: StatusMap) -> dict[str, str]:
    last, open_block = status["last_block"], status["open_block"]
    return {
        "service": f"up {duration(status['uptime_s'])}; {status['method']}, "
        f"blocks of {readings.block_rule(status)}",
        "stream": readings.stream_of(status) or "none yet",
        "records": f"{status['records']:,}; now {scaled(status['records_per_s'], '/s')}",
        "batches": f"{status['batches']:,} counted, {status['lost_batches']:,} lost, "
        f"{status['bad_messages']:,} refused, {status['repeated_batches']:,} repeated",
        "blocks": f"{status['blocks']:,}, of which {status['final_blocks']:,} final and "
        f"{status['discarded_blocks']:,} discarded",
        "key": f"{status['final_bits']:,} bits final, {status['provisional_bits']:,} provisional; "
        f"total eps_sec {status['eps_sec_total']:.3g}",
        "last block": _last_block(last) if last else "none yet",
        "open block": _open_block(open_block) if open_block else "none",
    }


def _last_block(block: Block) -> str:
    rate = "" if block["key_rate_hz"] is None else f", {scaled(block['key_rate_hz'], 'bit/s')}"
    return (
        f"{block['length_bits']:,} of {raw_bits(block):,} raw bits "
        f"({block['status']}){rate}, QBER {percent(block['error_rate'])}"
    )


def _open_block(block: Block) -> str:
    full = readings.percent_full(block["fill"])
    return f"{full} full; if closed now, a provisional {block['length_bits']:,} bits"


def _methods(block: Block) -> Table:
    table = _table("method", "length (bits)", "phase error", "covered")
    for name, entry in readings.fitting_methods(block).items():
        cells = f"{entry['length_bits']:,}", percent(entry["phase_error"])
        style = "bold" if name == block["method"] else None
        table.add_row(name, *cells, "yes" if entry["covered"] else "NO", style=style)
    return table


def _gains(block: Block) -> Table:
    table = _table("intensity", "μ", "gain", "test QBER")
    for name, mu, gain, error_rate in readings.gains(block):
        table.add_row(_printable(name), f"{mu:g}", f"{gain:.2e}", percent(error_rate))
    return table


def _table(first: str, *others: str) -> Table:
    table = Table(first, box=None, pad_edge=False)
    for title in others:
        table.add_column(title, justify="right")
    return table


def _printable(text: str) -> str:
    """A terminal would obey control characters, and a path in an error can hold any."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
