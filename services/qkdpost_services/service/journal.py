"""The service's log lines, and the recent warnings that a status shows."""

import logging
import sys
import time
from collections import deque

import structlog
from structlog.typing import FilteringBoundLogger, Processor

from qkdpost import Result
from qkdpost.results import cautions

_WARNINGS_KEPT = 20
_WARNINGS_A_SECOND = 20


def make_logger(*, as_json: bool = False, level: str = "info") -> FilteringBoundLogger:
    """A logger to standard error: readable on a terminal, or one JSON object a line."""
    render: Processor = structlog.processors.JSONRenderer()
    if not as_json:
        render = structlog.dev.ConsoleRenderer(colors=sys.stderr.isatty(), sort_keys=False)
    stamp = structlog.processors.TimeStamper(fmt="iso" if as_json else "%Y-%m-%d %H:%M:%SZ")
    least = logging.getLevelNamesMapping()[level.upper()]  # structlog takes names only from 25.1 on
    logger: FilteringBoundLogger = structlog.wrap_logger(
        _StandardError(),
        processors=[structlog.processors.add_log_level, stamp, render],
        wrapper_class=structlog.make_filtering_bound_logger(least),
    ).bind()
    return logger


class _StandardError:
    """A full disk or a closed pipe under the log must not stop the counting."""

    def msg(self, line: str) -> None:
        try:
            sys.stderr.write(line + "\n")
            sys.stderr.flush()
        except OSError:
            pass

    debug = info = warning = error = msg


class Journal:
    """Logs warnings at a bounded rate, so that a flood of bad messages cannot fill the disk."""

    def __init__(self, log: FilteringBoundLogger) -> None:
        self.log = log
        self._recent: deque[dict[str, object]] = deque(maxlen=_WARNINGS_KEPT)
        self._this_second = 0
        self._lasting: set[str] = set()

    def warn(self, event: str, detail: str, **context: object) -> None:
        self._this_second += 1
        if self._this_second <= _WARNINGS_A_SECOND:
            self.log.warning(event, detail=detail, **context)
            text = f"{event[0].upper()}{event[1:]}: {detail}"
            if self._recent and self._recent[-1]["text"] == text:
                self._recent.pop()
            self._recent.append({"time": time.time(), "text": text})

    def block(self, result: Result) -> None:
        """Log a result. A fault that lasts over many blocks is a warning once, at its start."""
        status = result["status"]
        self.log.info(
            "block", block=result["block"], status=status, length_bits=result["length_bits"]
        )
        for text in result["warnings"] if status == "discarded" else ():
            if text.startswith(f"Block {result['block']} was hashed"):
                self.warn("hashed block discarded", text)
        if status != "provisional":
            return
        faults = {text: text for text in cautions(result)}
        if "reason" in result:
            faults["no key"] = result["reason"]
        for fault, text in faults.items():
            if fault not in self._lasting:
                self.warn(f"block {result['block']}", text)
        self._lasting = set(faults)

    def next_second(self) -> None:
        if (unlogged := self._this_second - _WARNINGS_A_SECOND) > 0:
            self.log.warning("more warnings were counted but not logged", count=unlogged)
        self._this_second = 0

    def recent(self) -> list[dict[str, object]]:
        """Oldest first."""
        return list(self._recent)
