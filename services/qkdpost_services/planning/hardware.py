"""What a plan asks of the hardware, and the best plan with today's modulator and splitter."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

from qkdpost import InputError
from qkdpost_services.planning.request import Request
from qkdpost_simulators.planner import Plan, optimize
from qkdpost_simulators.planner.problem import MOST_EXTINCTION_DB


@dataclass(frozen=True)
class Hardware:
    """What settings need of Alice's source and Bob's receiver."""

    extinction_db: float
    """From the brightest intensity to the weakest. A true vacuum needs an infinite one."""
    bob_key_share: float
    """The share of the light that a splitter sends to the key basis."""
    levels: int
    brightest: float

    @classmethod
    def of(cls, plan: Plan) -> Self:
        weakest, brightest = min(plan.intensities), max(plan.intensities)
        extinction_db = 10 * math.log10(brightest / weakest) if weakest else math.inf
        return cls(extinction_db, plan.key_basis_probability[1], len(plan.intensities), brightest)

    def to_map(self) -> dict[str, Any]:
        return asdict(self) | ({"extinction_db": None} if math.isinf(self.extinction_db) else {})

    def is_darker_than(self, other: "Hardware") -> bool:
        return self.extinction_db > other.extinction_db + 1e-6

    def fits(self, today: "Hardware") -> bool:
        """Whether today's extinction and splitter will do."""
        return self.bob_key_share == today.bob_key_share and not self.is_darker_than(today)


def limits_kept(request: Request, have: Hardware) -> tuple[float | None, float]:
    """Alice's key-basis probability, if it is held, and the most extinction that may be used."""
    alice, _ = request.held("key_basis_probability") or (None, None)
    return alice, min(have.extinction_db, request.extinction_db or math.inf)


def with_hardware_kept(request: Request, best: Plan, today: Plan, seed: int) -> Plan | None:
    """The best plan with today's extinction and splitter; None if held intensities forbid it."""
    if Hardware.of(best).fits(have := Hardware.of(today)):
        return best
    alice, extinction_db = limits_kept(request, have)
    request = replace(
        request,
        extinction_db=extinction_db if extinction_db <= MOST_EXTINCTION_DB else None,
        fixed=request.fixed | {"key_basis_probability": (alice, have.bob_key_share)},
    )
    try:
        problem = request.problem()
    except InputError:
        return None
    return request.in_users_order(optimize(problem, seed))
