"""The [security] table: which bound sets the length, and how sure it must be."""

from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field

from qkdpost.config.schema import Number, Settings, choose

METHODS = (
    "I",
    "II",
    "III",
    "IV",
    "best-of-four",
    "joint",
    "guarded",
    "lim2014",
    "one-decoy",
    "renyi",
)
"""Every method's name, in the order that results list them."""


def _check_epsilon(value: float) -> float:
    if not 1e-100 <= value < 1:
        raise ValueError("must be at least 1e-100 and less than 1")
    return value


Method = Annotated[str, BeforeValidator(lambda value: choose(value, METHODS))]
Epsilon = Annotated[Number, AfterValidator(_check_epsilon)]
Efficiency = Annotated[Number, Field(ge=1, le=100)]


class Security(Settings):
    """With no `method`, the number of intensities chooses it."""

    method: Method | None = None
    eps_sec: Epsilon = 1e-10
    eps_cor: Epsilon = 1e-15
    ec_efficiency: Efficiency = 1.16
    errors_disclosed: bool = False
    """Whether error correction shows which bits were wrong, as Cascade does."""


def default_method(intensities: int) -> str:
    """The method that sets the length when none is named."""
    return "one-decoy" if intensities == 2 else "guarded"


def unfit(method: str, intensities: int) -> str | None:
    """Why `method` cannot serve a link with this many intensities, if it cannot."""
    if method == "one-decoy":
        needs, fits = "exactly 2", intensities == 2
    elif method == "lim2014":
        needs, fits = "exactly 3", intensities == 3
    else:
        needs, fits = "3 or more", intensities >= 3 or method == "renyi"
    if fits:
        return None
    return (
        f"{method} needs {needs} intensities, and this link has {intensities}. "
        f"Use {default_method(intensities)}."
    )
