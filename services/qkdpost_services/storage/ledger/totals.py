"""Running totals over a ledger's blocks, kept so that no query has to read them all."""

from dataclasses import asdict, dataclass, replace
from decimal import ROUND_UP, Context, Decimal
from typing import Self

from qkdpost import Result
from qkdpost.results import raw_bits

_UPWARD = Context(prec=30, rounding=ROUND_UP)


@dataclass(frozen=True)
class Totals:
    blocks: int = 0
    final_blocks: int = 0
    discarded_blocks: int = 0
    raw_bits: int = 0
    provisional_bits: int = 0
    final_bits: int = 0
    eps_sec: str = "0"
    """Over all blocks, discarded ones too. Decimal text, so that no rounding shrinks it."""
    eps_cor: str = "0"

    def with_block(self, result: Result) -> Self:
        counts = result["counts"]
        eps_sec = _UPWARD.add(Decimal(self.eps_sec), Decimal(repr(counts["eps_sec"])))
        if forgery := result.get("eps_auth"):
            eps_sec = _UPWARD.add(eps_sec, Decimal(forgery))
        return replace(
            self._with_length(result, +1),
            blocks=self.blocks + 1,
            raw_bits=self.raw_bits + raw_bits(result),
            eps_sec=str(eps_sec),
            eps_cor=str(_UPWARD.add(Decimal(self.eps_cor), Decimal(repr(counts["eps_cor"])))),
        )

    def with_change(self, before: Result, after: Result) -> Self:
        return self._with_length(before, -1)._with_length(after, +1)

    def to_status(self) -> dict[str, int | float]:
        """The totals under the names that a status map gives them."""
        totals = asdict(self)
        for name in "eps_sec", "eps_cor":
            totals[f"{name}_total"] = float(totals.pop(name))
        return totals

    def _with_length(self, result: Result, sign: int) -> Self:
        status, bits = result["status"], sign * result["length_bits"]
        return replace(
            self,
            final_blocks=self.final_blocks + sign * (status == "final"),
            discarded_blocks=self.discarded_blocks + sign * (status == "discarded"),
            provisional_bits=self.provisional_bits + bits * (status == "provisional"),
            final_bits=self.final_bits + bits * (status == "final"),
        )
