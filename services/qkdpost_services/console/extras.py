"""Optional dependencies, and what to say when one is absent."""

from importlib.util import find_spec
from typing import Literal

from qkdpost import QkdpostError

_MODULES = {"plot": "matplotlib", "dask": "distributed", "keys": "cryptography"}


def require_extra(extra: Literal["plot", "dask", "keys"], purpose: str) -> None:
    """Raise, with the way to install it, unless the extra is there. Imports nothing."""
    if find_spec(_MODULES[extra]) is None:
        raise QkdpostError(
            f"{purpose} needs the package {_MODULES[extra]}, which is not installed: "
            f'run `pip install ".[{extra}]"` in your clone of qkdpost'
        )
