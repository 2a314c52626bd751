"""What each address answers."""

import functools
import time
from contextlib import suppress
from http import HTTPStatus
from importlib.resources import files
from pathlib import Path
from urllib.parse import parse_qsl

from qkdpost import InputError
from qkdpost.errors import show
from qkdpost.text.numbers import parse_whole
from qkdpost_services.dashboard import metrics, pages
from qkdpost_services.dashboard.markup import Html
from qkdpost_services.dashboard.readings import StatusMap, faults
from qkdpost_services.storage.ledger.history import History
from qkdpost_services.transport.http import Response

_STATIC = {
    "/page.css": "text/css; charset=utf-8",
    "/live.js": "text/javascript; charset=utf-8",
    "/icon.svg": "image/svg+xml",
    "/alerts.yml": "text/plain; charset=utf-8",
}
_PAGES_KEPT = 16


class Routes:
    def __init__(self, ledger: Path) -> None:
        self.heartbeat: tuple[float, StatusMap] | None = None
        """The latest status, after the time.monotonic() at which the service gave it."""
        self._ledger = ledger
        self._moment: object = None
        self._drawn: dict[str, Response] = {}

    def answer(self, target: str) -> Response:
        path, _, query = target.partition("?")
        if path in _STATIC:
            return _static(path)
        if path not in ("/", "/block", "/metrics", "/healthz"):
            return Response.text(HTTPStatus.NOT_FOUND, "Try /, /metrics or /healthz.")
        if self.heartbeat is None:
            return Response.text(HTTPStatus.SERVICE_UNAVAILABLE, "The service is starting.")
        beat_at, status = self.heartbeat
        silent_s = time.monotonic() - beat_at
        # However many watch, a page is drawn once for each heartbeat, or each second without one.
        if self._moment != (moment := (beat_at, int(silent_s))) or len(self._drawn) > _PAGES_KEPT:
            self._moment, self._drawn = moment, {}
        if target not in self._drawn:
            self._drawn[target] = self._draw(path, query, status, silent_s)
        return self._drawn[target]

    def _draw(self, path: str, query: str, status: StatusMap, silent_s: float) -> Response:
        if path == "/healthz":
            return _health(status, silent_s)
        if path == "/metrics":
            return Response(HTTPStatus.OK, metrics.CONTENT_TYPE, metrics.render(status, silent_s))
        asked, failure = dict(parse_qsl(query)), HTTPStatus.BAD_REQUEST
        try:
            if path == "/":
                last = asked.get("last", str(pages.POINTS))
                span = None if last == "all" else _number("last", last)
                failure = HTTPStatus.SERVICE_UNAVAILABLE  # only the ledger can fail now
                return _page(pages.overview(status, silent_s, self._history, span))
            block = _number("id", asked.get("id", ""))
            failure = HTTPStatus.NOT_FOUND
            return _page(pages.one_block(status, silent_s, self._history, block))
        except InputError as error:
            return _page(pages.refusal(status, silent_s, str(error)), failure)

    @functools.cached_property
    def _history(self) -> History:
        return History(self._ledger)


def _health(status: StatusMap, silent_s: float) -> Response:
    if found := faults(status, silent_s):
        return Response.text(HTTPStatus.SERVICE_UNAVAILABLE, f"{found[0].title}. {found[0].detail}")
    return Response.text(HTTPStatus.OK, "ok")


def _number(name: str, text: str) -> int:
    with suppress(ValueError):
        if 1 <= (number := parse_whole(text.replace(",", ""))) < 2**63:
            return number
    raise InputError(f"{name} = {show(text)}: must be a whole number, from 1")


def _page(page: Html, status: HTTPStatus = HTTPStatus.OK) -> Response:
    return Response(status, "text/html; charset=utf-8", page.encode(errors="replace"))


@functools.cache
def _static(path: str) -> Response:
    content = (files(__package__) / "static" / path[1:]).read_bytes()
    return Response(HTTPStatus.OK, _STATIC[path], content)
