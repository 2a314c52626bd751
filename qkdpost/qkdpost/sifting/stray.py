"""Light that Alice did not send, such as Eve's probes for a detector that is dead.

A click that follows one of its own detector is not counted here, since it may be an afterpulse.
"""

import math

import numpy as np

from qkdpost.sifting.alarms import Alarms
from qkdpost.sifting.gate import Frame

_WHY = (
    " Stray light or crosstalk does that, and so does an eavesdropper who probes which detector is "
    "dead. No bound covers her, so this length may be too long."
)
UNGATED = "More clicks fall between the gates than an even background explains." + _WHY
DROPPED = "The hold-off drops more clicks than their rate predicts." + _WHY

_TOLERATED = 0.003
"""An excess of this share of all clicks: real detectors have some crosstalk."""

_MOST_ZONES = 8
_FAIR_RATIO, _FAULTY_RATIO = 1.5, 3
"""Of a zone's density of clicks to that of one nearer the pulse. The line lies at about 2."""


class Stray:
    """After `add`, `warnings` concern that frame."""

    def __init__(self, gate_ps: float, period_ps: float) -> None:
        self._gate_ps = gate_ps
        # By distance from the pulse: the outer half of the gate, then equal parts of the rest.
        self._edge = edge = min(gate_ps / period_ps, 1) / 2
        self._zones = min(int((0.5 - edge) / (edge / 2) + 0.5), _MOST_ZONES)
        widths = np.append(edge / 2, np.diff(np.linspace(edge, 0.5, self._zones + 1)))
        self._near, self._far = np.triu_indices(len(widths), 1)
        odds = widths[self._far] / widths[self._near]
        self._for_near = np.log((1 + _FAIR_RATIO * odds) / (1 + _FAULTY_RATIO * odds))
        self._for_far = self._for_near + math.log(_FAULTY_RATIO / _FAIR_RATIO)
        self._ungated, self._dropped = Alarms(odds.shape), Alarms((1,))
        self.warnings: tuple[str, ...] = ()

    def add(self, frame: Frame, hold_off_ps: float) -> None:
        ungated = bool(self._zones) and self._too_many_ungated(frame)
        dropped = self._too_many_dropped(frame, hold_off_ps)
        self.warnings = (UNGATED,) * ungated + (DROPPED,) * dropped

    def _too_many_ungated(self, frame: Frame) -> bool:
        """Jitter on an even background only thins out with the distance from the pulse."""
        distances, channels = np.abs(frame.offsets), frame.clicks.channels
        places = (distances > self._edge / 2).nonzero()[0]
        places = places[channels.take(places) != channels.take(places - 1)]
        zones = (distances.take(places) - self._edge) * (self._zones / (0.5 - self._edge))
        counts = np.bincount(
            np.ceil(zones).clip(0, self._zones).astype(np.intp), minlength=self._zones + 1
        )
        far = np.maximum(counts[self._far] - _TOLERATED * len(channels), 0)
        evidence = far * self._for_far + counts[self._near] * self._for_near
        # A frame with no such clicks at all speaks against stray light too.
        evidence -= _TOLERATED * len(channels) * self._for_far * (far == 0)
        return bool(self._ungated.add(evidence[None]).any())

    def _too_many_dropped(self, frame: Frame, hold_off_ps: float) -> bool:
        """Clicks that come independently shadow a pulse as often as their rate says."""
        times, rests = frame.clicks.times, frame.rests_ps
        shadow_ps = hold_off_ps + self._gate_ps / 2
        short = rests < hold_off_ps
        shadowed = int(np.count_nonzero(short))
        by_rate = -math.expm1(-shadow_ps * len(times) / max(int(times[-1]) - int(times[0]), 1))
        # Where the light comes in bursts, the next stretch of the same length knows their rate.
        next_stretch = np.count_nonzero(rests < hold_off_ps + shadow_ps) - shadowed
        chance = max(by_rate, next_stretch / max(len(rests) - shadowed, 1))
        found = np.count_nonzero(short & (frame.previous != frame.detectors))
        # Poisson's law, for twice the prediction against the prediction. The line lies at 1.44.
        evidence = found * math.log(2) - (chance + _TOLERATED) * len(rests)
        return bool(self._dropped.add(np.array([[evidence]])).any())
