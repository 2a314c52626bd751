"""The qkdpost service, its clients, ledger, dashboard and command line.

The names in `__all__` are the public interface. Modules inside the package may change.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from qkdpost_services.clients import Control, NoAnswer, Producer, Publisher, Subscriber
    from qkdpost_services.site.alice import run_alice
    from qkdpost_services.site.bob import run_bob
    from qkdpost_services.storage.amplification import amplify
    from qkdpost_services.storage.ledger import LedgerReader
    from qkdpost_services.transport.curve import ClientKeys

__all__ = [
    "ClientKeys",
    "Control",
    "LedgerReader",
    "NoAnswer",
    "Producer",
    "Publisher",
    "Subscriber",
    "amplify",
    "run_alice",
    "run_bob",
]

_HOMES = {
    "ClientKeys": "transport.curve",
    "LedgerReader": "storage.ledger",
    "amplify": "storage.amplification",
    "run_alice": "site.alice",
    "run_bob": "site.bob",
}


def __getattr__(name: str) -> object:
    # Loaded on first use, so that `qkdpost --help` does not wait for numpy and ZeroMQ.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES.get(name, 'clients')}"), name)
