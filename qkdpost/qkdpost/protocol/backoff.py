"""Eve on the fibre can make the sites spend one-time keys and earn none. So Bob rests in between.

Each rest lasts a quarter of the time since the last key, so what she costs grows as a logarithm.
"""

from collections.abc import Callable

from qkdpost.protocol.pool import Pool

_FREE_FAILURES = 3
_LONGEST_REST_SECONDS = 600
"""While over half of the pool is left."""


class Backoff:
    """It counts time in pulses."""

    def __init__(self, pool: Pool, rate_hz: float | None, tell: Callable[[str], object]) -> None:
        self._pool, self._rate_hz, self._tell = pool, rate_hz, tell
        self._failures, self._since = 0, -1
        self.announce_from = 0
        self.probe_from: int | None = None

    def succeeded(self, pulse: int) -> None:
        self._failures, self._since, self.announce_from, self.probe_from = 0, pulse, 0, None

    def failed(self, pulse: int, what: str) -> None:
        self._failures += 1
        until = self._rest_after(pulse)
        if self._failures > _FREE_FAILURES and pulse >= self.announce_from:
            self.announce_from = self.probe_from = until
            self._tell(
                f"{what}, so to save authentication key Bob leaves out the pulses up to {until:,}."
            )

    def locked(self, pulse: int) -> None:
        until = self._rest_after(pulse)
        if 4 * self._pool.left < 3 * self._pool.full:
            self.probe_from = until

    def _rest_after(self, pulse: int) -> int:
        if not 0 <= self._since <= pulse:
            self._since = pulse
        rest = (pulse - self._since) // 4
        if self._rate_hz and 2 * self._pool.left > self._pool.full:
            rest = min(rest, int(_LONGEST_REST_SECONDS * self._rate_hz))
        return pulse + rest
