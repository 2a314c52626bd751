"""/metrics. No label holds a user's text, so the number of series is bounded."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from qkdpost.figures import is_covered
from qkdpost_services.dashboard import readings
from qkdpost_services.dashboard.readings import Block, StatusMap

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_COUNTERS = {
    "records": "Records counted into the ledger.",
    "raw_bits": "Raw key bits in closed blocks.",
    "blocks": "Blocks closed.",
    "discarded_blocks": "Blocks discarded.",
    "batches": "Batches accepted since the service started.",
    "repeated_batches": "Batches that came again, and were not counted again.",
    "lost_batches": "Batches that never came on --subscribe.",
    "bad_messages": "Messages refused.",
}


def render(status: StatusMap, silent_s: float) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Service(status, silent_s))
    ProcessCollector(pid=os.getppid, registry=registry)  # the service's memory and CPU, not ours
    return generate_latest(registry)


@dataclass(eq=False)
class _Service(Collector):
    status: StatusMap
    silent_s: float

    def collect(self) -> Iterator[Metric]:
        status = self.status
        waiting = status["site"]["waiting_blocks"] if "site" in status else 0
        for name, text in _COUNTERS.items():
            yield CounterMetricFamily(f"qkdpost_{name}", text, status[name])
        yield _gauge("heartbeat_age_seconds", "Time since the last heartbeat.", self.silent_s)
        yield _gauge("idle_seconds", "Time since a record was counted.", status["idle_s"])
        yield _gauge("storage_failing", "1 while writes fail.", bool(status["storage_error"]))
        yield _gauge(
            "intensity_misfit",
            "1 if the last or the open block has a misfit, of its intensities or any other.",
            bool(readings.misfit_block(status)),
        )
        yield _gauge(
            "provisional_blocks",
            "Blocks that wait for error correction's leak.",
            status["blocks"] - status["final_blocks"] - status["discarded_blocks"] + waiting,
        )
        yield _gauges(
            "key_bits",
            "Sum of the lengths of blocks with this status. Provisional ones assume a leak.",
            "status",
            {name: status[f"{name}_bits"] for name in ("final", "provisional")},
        )
        for name in "eps_sec", "eps_cor":
            yield _gauge(
                f"{name}_spent", f"Sum of {name} over all blocks.", status[f"{name}_total"]
            )
        block = status["open_block"] or {"fill": 0, "length_bits": 0}
        yield _gauge("open_block_fill_ratio", "How full the open block is.", block["fill"])
        yield _gauge(
            "open_block_key_bits",
            "Its provisional length, were it closed now.",
            block["length_bits"],
        )
        if status["last_block"]:
            yield from _last_block(status["last_block"])
        if "site" in status:
            yield from _site(status["site"])


def _site(site: StatusMap) -> Iterator[Metric]:
    yield _gauge("peer_present", "1 while the other site answers.", site["peer_present"])
    yield _gauge("stock_bits", "Key that this site can hand out.", site["available_bits"])
    yield _gauge("authentication_bits", "One-time key left.", site["authentication_bits"])
    yield _gauge("authentication_ratio", "Its share of a full pool.", site["authentication_share"])
    if efficiency := site["efficiency"]:
        yield _gauge("leak_efficiency_ratio", "The last leak over Shannon's limit.", efficiency)


def _last_block(block: Block) -> Iterator[Metric]:
    yield _gauge("last_block_key_bits", "The last block's length.", block["length_bits"])
    covered = is_covered(block, block["method"])
    yield _gauge("last_block_covered", "0 if that is above joint's and renyi's.", covered)
    if (rate := block["key_rate_hz"]) is not None:
        yield _gauge("last_block_key_rate_hertz", "Its key bits a second of the link.", rate)
    if (rate := block["error_rate"]) is not None:
        yield _gauge("last_block_error_ratio", "Its QBER.", rate)
    yield _gauges(
        "last_block_method_key_bits",
        "Its length by each method.",
        "method",
        {name: entry["length_bits"] for name, entry in readings.fitting_methods(block).items()},
    )
    yield _gauges(
        "last_block_gain_ratio",
        "Its detections per pulse, by the intensity's index in the config.",
        "intensity",
        {str(index): row.gain for index, row in enumerate(readings.gains(block))},
    )


def _gauge(name: str, text: str, value: float) -> Metric:
    return GaugeMetricFamily(f"qkdpost_{name}", text, float(value))


def _gauges(name: str, text: str, label: str, values: Mapping[str, float]) -> Metric:
    family = GaugeMetricFamily(f"qkdpost_{name}", text, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family
