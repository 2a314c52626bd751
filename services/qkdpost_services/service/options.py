"""What a service listens to and writes to."""

from dataclasses import dataclass
from pathlib import Path

from qkdpost import InputError
from qkdpost_services.storage.outputs import check_distinct
from qkdpost_services.transport.curve import ServerKeys


@dataclass(frozen=True)
class ServiceOptions:
    """The options of `qkdpost serve`."""

    subscribe: str | None = None
    ingest: str | None = None
    publish: str | None = None
    control: str | None = None
    http: str | None = None
    ledger: Path | None = None
    record: Path | None = None
    keys: ServerKeys | None = None
    insecure: bool = False

    def __post_init__(self) -> None:
        if not (self.subscribe or self.ingest or self.control or self.http):
            raise InputError("the service has no input: give --subscribe or --ingest")
        if self.ingest and not self.ledger:
            raise InputError("--ingest needs --ledger: it acknowledges only what is on disk")
        check_distinct(self.ledger, self.record)
