"""The figures that a paper prints, worked out from a result. None of them sets a length."""

from __future__ import annotations

import importlib
import json
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, cast

from qkdpost.config.link import same_basis_share
from qkdpost.config.security import METHODS
from qkdpost.errors import InputError, QkdpostError, show

Block = Mapping[str, Any]
"""A result of any release."""


class Intensity(NamedTuple):
    """One intensity's figures in a block. None stands for what is not known."""

    mu: float
    p: float
    key_detections: int
    key_errors: int | None
    test_detections: int
    test_errors: int
    mismatched_key: int | None
    """Alice chose the key basis, and Bob the other."""
    mismatched_test: int | None
    gain: float | None
    """Detections per pulse, of those pulses for which both sides chose the same basis."""
    key_gain: float | None
    test_gain: float | None
    key_error_rate: float | None
    test_error_rate: float | None


# Programs read `blocks --csv` by place, so new columns go to the end.
_COLUMNS = (
    *("block", "stream", "status", "method", "length_bits", "error_rate", "key_rate_hz"),
    *("records", "key_bits", "leak_bits", "eps_sec", "eps_cor"),
    *(f"length_{name}" for name in METHODS if name != "renyi"),
    *("segments", "reason", "warnings", "length_renyi"),
    *("start_s", "end_s", "pulses", "total_loss_db", "key_basis"),
    *("key_error_rate", "test_error_rate"),
    *("phase_error", "single_photon_error", "vacuum_bits", "single_photon_bits"),
)


def columns(intensities: int) -> list[str]:
    """The names in a `row` of a link with so many intensities."""
    return [*_COLUMNS, *(f"{name}_{n}" for n in range(intensities) for name in Intensity._fields)]


def row(result: Block, pulses: float | None = None) -> dict[str, Any]:
    """A result as one flat row. `pulses` is how many were sent, if it has no segments."""
    counts, methods = result["counts"], result["methods"]
    pulses = pulses or covered_pulses(result) or None
    start, end = link_time(result) or (None, None)
    rows = per_intensity(result, pulses)
    known = {
        **counts,
        **methods[result["method"]],
        **result,
        **{f"length_{name}": entry["length_bits"] for name, entry in methods.items()},
        **error_rates(counts),
        "key_bits": sum(counts["key"]["detections"]),
        "key_basis": counts.get("key_basis", "X"),
        "segments": json.dumps(result["segments"]),
        "warnings": " ".join(result["warnings"]),
        "start_s": start,
        "end_s": end,
        "pulses": pulses,
        "total_loss_db": total_loss_db(rows),
    }
    cells = [*map(known.get, _COLUMNS), *(cell for each in rows for cell in each)]
    return dict(zip(columns(len(rows)), cells, strict=True))


def to_dataframe(results: Iterable[Block] | Block) -> Any:
    """A pandas DataFrame with a row for each result, and the columns of `qkdpost replay --csv`."""
    try:
        pandas = importlib.import_module("pandas")
    except ImportError:
        raise QkdpostError("to_dataframe needs pandas: run `pip install pandas`") from None
    rows = []
    for result in cast(Any, results if is_many(results) else [results]):
        if not is_result(result):
            raise InputError(f"results holds {show(result)}: each must be a block's result")
        rows.append(row(result))
    frame = pandas.DataFrame(rows, columns=max(map(list, rows), key=len, default=columns(0)))
    # A column with no value at all would otherwise hold objects, which no plot takes.
    texts = "stream", "reason"
    blank = [name for name in frame if name not in texts and frame[name].isna().all()]
    return frame.astype(dict.fromkeys(blank, float))


def is_many(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, Mapping | str | bytes)


def is_dataframe(value: Any) -> bool:
    """Told without importing pandas."""
    return hasattr(value, "columns") and hasattr(value, "to_csv")


def is_result(value: Any) -> bool:
    return isinstance(value, Mapping) and value.keys() >= {"counts", "methods", "segments"}


def is_covered(result: Block, method: str) -> bool:
    """A result from before `renyi` had nothing to compare two intensities with."""
    methods = result["methods"]
    incomparable = "renyi" not in methods and len(result["counts"]["intensities"]) == 2
    return incomparable or bool(methods[method]["covered"])


def covered_pulses(result: Block) -> int:
    return sum(last - first + 1 for first, last in result["segments"])


def link_time(result: Block) -> tuple[float, float] | None:
    """When a block starts and ends, in seconds after pulse 0."""
    segments, rate = result["segments"], result["counts"].get("pulse_rate_hz")
    return (segments[0][0] / rate, (segments[-1][1] + 1) / rate) if segments and rate else None


def error_rates(counts: Mapping[str, Any]) -> dict[str, float | None]:
    key, test = counts["key"], counts["test"]
    key_errors = sum(key["errors"]) if key.get("errors") else None
    known = sum(test["detections"]) - test.get("unknown", 0)
    return {
        "key_error_rate": _share(key_errors, sum(key["detections"])),
        "test_error_rate": _share(sum(test["errors"]), known),
    }


def per_intensity(result: Block, pulses: float | None) -> list[Intensity]:
    """In the config's order. The pulses sent are estimated from the configured probabilities."""
    counts = result["counts"]
    key, test, chance = counts["key"], counts["test"], counts["key_basis_probability"]
    alice, bob = chance if isinstance(chance, list | tuple) else (chance, chance)
    unknown = [None] * len(counts["intensities"])
    mismatched = result.get("mismatched") or {"key": unknown, "test": unknown}
    sent = pulses or 0
    return [
        Intensity(
            *(mu, p, N, M, n, m, from_key, from_test),
            gain=_share(N + n, p * (sent * same_basis_share((alice, bob)))),
            key_gain=_share(N, p * sent * alice * bob),
            test_gain=_share(n, p * sent * (1 - alice) * (1 - bob)),
            key_error_rate=_share(M, N),
            test_error_rate=None if test.get("unknown") else _share(m, n),
        )
        for mu, p, N, M, n, m, from_key, from_test in zip(
            counts["intensities"],
            counts["probabilities"],
            key["detections"],
            key.get("errors") or unknown,
            test["detections"],
            test["errors"],
            mismatched["key"],
            mismatched["test"],
            strict=True,
        )
    ]


def total_loss_db(rows: list[Intensity]) -> float | None:
    """From Alice's output to a click. Two gains Q = 1 − (1 − Y₀) e^(−ημ) give η without Y₀."""
    dim, bright = min(rows, key=lambda each: each.mu), max(rows, key=lambda each: each.mu)
    if dim.gain is None or bright.gain is None or not dim.gain < bright.gain < 1:
        return None
    eta = (math.log1p(-dim.gain) - math.log1p(-bright.gain)) / (bright.mu - dim.mu)
    return -10 * math.log10(eta)


def _share(part: int | None, whole: float) -> float | None:
    return part / whole if part is not None and whole else None
