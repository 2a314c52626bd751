"""Bob's process: he reads his input, and leads the talk."""

import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress

from structlog.typing import FilteringBoundLogger

from qkdpost import InputError, QkdpostError, Result, StorageError
from qkdpost.config.file import AnyConfig, config_of
from qkdpost.memory import keep_freed_memory
from qkdpost.protocol.bob import Bob
from qkdpost.protocol.pool import EmptyPool
from qkdpost_services.service.journal import Journal, make_logger
from qkdpost_services.site import opening
from qkdpost_services.site.inputs import BobsInput, Given
from qkdpost_services.site.line import Gone, WrongPair, ZmqLine
from qkdpost_services.site.reader import Reader
from qkdpost_services.site.reporter import Outlets, Reporter
from qkdpost_services.storage.site.memory import StoredMemory
from qkdpost_services.transport.curve import ClientKeys

_BEAT_SECONDS = 0.1
_BYE_SECONDS = 2


def run_bob(
    site: str | os.PathLike[str],
    config: AnyConfig,
    *,
    connect: str,
    tags: Given = None,
    detections: Given = None,
    format: str | None = None,
    time_unit: str | None = None,
    columns: str | Sequence[str] | None = None,
    bob_bases: str | os.PathLike[str] | None = None,
    repeating: bool = False,
    stream: str | None = None,
    follow: bool = False,
    flush: bool = False,
    use_reserve: bool = False,
    http: str | None = None,
    insecure: bool = False,
    on_ready: Callable[[dict[str, str]], object] = lambda addresses: None,
    on_block: Callable[[Result], object] = lambda result: None,
    stopped: Callable[[], bool] = lambda: False,
    log: FilteringBoundLogger | None = None,
) -> None:
    """Do what `qkdpost bob` does. `tags` or `detections` is a file's name, or yields arrays.

    Those are `(times_ps, channels)` for `tags`, and `(pulses, bases, bits)` for `detections`.
    `on_ready` gets the bound addresses, and `on_block` each result. It ends once `stopped()`.
    """
    config, journal = config_of(config), Journal(log or make_logger())
    given = BobsInput(
        tags, detections, format, bob_bases, repeating, stream, follow, time_unit, columns
    )

    def tell(sentence: str) -> None:
        if sentence.startswith(("Locked", "Seeking", "Stream", "sift.")):
            journal.log.info(sentence)
        else:
            journal.warn("sifting", sentence.removeprefix("Warning: "))

    with ExitStack() as stack:
        database = stack.enter_context(opening.open_site(site, "bob"))
        settings = database.settings
        keys = ClientKeys(settings.public, settings.secret, settings.peer_public)
        line = stack.enter_context(ZmqLine(connect, keys, journal, stopped))
        bob = Bob(StoredMemory(database), config, line, tell=tell, use_reserve=use_reserve)
        outlets = Outlets(on_block, http, insecure)
        reporter = stack.enter_context(Reporter(bob, database, outlets, journal))
        journal.log.info("calling Alice", connect=connect, **reporter.addresses, pair=settings.pair)
        on_ready(reporter.addresses)
        keep_freed_memory()
        reader = Reader(bob, lambda gone: given.open(config, lambda: gone() or stopped(), tell))

        def tick() -> int:
            reporter.peer_present, reporter.detections = line.present, reader.detections
            reporter.tick()
            return reader.detections

        line.tick = tick
        try:
            _talk(bob, line, reader, flush=flush)
        except Gone:
            journal.log.info("stopped without Alice: the next start goes on from here")
        finally:
            reader.abandon()
        reporter.tick()
        bob.memory.commit()


def _talk(bob: Bob, line: ZmqLine, reader: Reader, *, flush: bool) -> None:
    try:
        _count(bob, line, reader)
        bob.finish(flush=flush)
        line.patience = opening.END_WAIT_SECONDS
        bob.end(reader.bookmark)
    except WrongPair as error:
        raise InputError(str(error)) from None
    except StorageError:
        raise  # he is ahead of his disk, and must not say another word
    except (QkdpostError, OSError) as error:
        line.patience = opening.END_WAIT_SECONDS if bob.greeted else 0
        with suppress(Gone, InputError, EmptyPool):  # what was good before the fault still counts
            if bob.greeted and bob.stream:
                bob.finish(flush=False, for_good=False)
        line.tick()
        _say_bye(bob, line, error)
        raise
    _say_bye(bob, line)


def _count(bob: Bob, line: ZmqLine, reader: Reader) -> None:
    """A wave waits for the input that has piled up, so it grows if correction falls behind."""
    piled_up = 0
    while not reader.ended:
        line.look()
        if line.present and not bob.greeted:
            bob.greet()
        if not (bob.books.waiting and bob.stream):
            reader.work(_BEAT_SECONDS)
            piled_up = reader.jobs
        elif piled_up and not bob.wave_is_full:
            reader.work(0)
            piled_up -= 1
        else:
            bob.correct()


def _say_bye(bob: Bob, line: ZmqLine, fault: object = "") -> None:
    line.patience = _BYE_SECONDS
    with suppress(Gone, QkdpostError):
        if line.present:
            bob.say_bye(fault)
