"""Cascade, two sites from tags to stored key, and key delivery. It needs Linux and two cores."""

import json
import math
import multiprocessing
import os
import select
import shutil
import socket
import ssl
import subprocess
import sys
import tempfile
import time
from collections import Counter, deque
from collections.abc import Callable
from contextlib import closing, contextmanager, suppress
from functools import partial
from http.client import HTTPSConnection
from pathlib import Path

import numpy as np
from qkd.reconcile import run_cascade

from harness import Row, best_seconds
from qkdpost import Config
from qkdpost.protocol.alice import Alice
from qkdpost.protocol.bob import Bob
from qkdpost.protocol.sources import TagSource
from qkdpost.reconciliation import verification
from qkdpost.reconciliation.cascade import CASCADE
from qkdpost.reconciliation.code import Corrector, Teller
from qkdpost.sifting import Pattern
from qkdpost.timetags import open_tags
from qkdpost_services import run_alice, run_bob
from qkdpost_services.cli.demonstration import demo_config
from qkdpost_services.service.journal import make_logger
from qkdpost_services.storage.site.database import SiteDatabase
from qkdpost_services.storage.site.memory import StoredMemory
from qkdpost_services.storage.site.pairing import make_pair
from qkdpost_simulators import LinkSimulator
from qkdpost_simulators.tags import Bench, TagSimulator, write_recording

BITS = 10**6
DETECTIONS = 26_000_000
TURNS = 3
QKDPOST = sys.executable, "-m", "qkdpost_services"


def _talk(teller: Teller, corrector: Corrector) -> None:
    with suppress(StopIteration):
        question = next(talk := corrector.correct())
        while True:
            question = talk.send(teller.answer(question))


def _cascade_speed(bits: int, rate: float) -> Row:
    """The peer works on frames of 2¹⁴ bits, however many."""
    random = np.random.default_rng(1)
    alice = random.integers(0, 2, bits, np.uint8)
    bob, frames = alice ^ (random.random(bits) < rate), bits // 2**14
    ours, theirs = best_seconds(
        lambda: _talk(CASCADE.teller(alice), CASCADE.corrector(bob, rate)),
        partial(run_cascade, rate, frames),
    )
    speeds = bits / ours / 1e6, frames * 2**14 / theirs / 1e6
    return Row(
        f"Cascade on {bits:.0e} bits at {rate:.1%}", speeds[0], "Mbit/s", "qkd", speeds[1], 3
    )


def _leak(rate: float) -> float:
    """Over five blocks: the parities, and every bit of the verification tags, repairs included."""
    random, leak, limit = np.random.default_rng(2), 0, 0.0
    for _ in range(5):
        alice = random.integers(0, 2, BITS, np.uint8)
        wrong = random.random(BITS) < rate
        teller, corrector = CASCADE.teller(alice), CASCADE.corrector(alice ^ wrong, rate)
        for attempt in range(verification.MAX_TRIES):
            _talk(teller, corrector)
            leak += verification.hash_bits(1e-15, attempt)
            if len(corrector.errors()) == wrong.sum():
                break
        share = wrong.mean()
        leak += teller.leak
        limit -= BITS * (share * math.log2(share) + (1 - share) * math.log2(1 - share))
    return leak / limit


def _record(folder: Path) -> Config:
    """The usual link at 0 km, whose pattern still fits a disk."""
    config = demo_config()
    config = config.replace(channel=config.channel.replace(distance_km=0))
    bench = TagSimulator(config, LinkSimulator(config, seed=1, key_errors=True), Bench())
    write_recording(bench.recordings(DETECTIONS), folder / "tags.ptu", folder / "pattern")
    return bench.config


@contextmanager
def _paired(folder: Path):
    try:
        yield make_pair(folder / "link")
    finally:
        shutil.rmtree(folder / "link")


def _stages(folder: Path, config: Config) -> Counter[str]:
    """Each site's own work, its disk's too, with the two taking turns in one thread."""
    seconds: Counter[str] = Counter()

    class Direct:
        def ask(self, message: bytes) -> bytes:
            start = time.perf_counter()
            answer = alice.handle(message)
            alice.work()
            seconds["alice"] += time.perf_counter() - start
            return answer

    with (
        _paired(folder) as sites,
        SiteDatabase(sites[0]) as ours,
        SiteDatabase(sites[1]) as theirs,
        Pattern(folder / "pattern", config.link) as pattern,
        open_tags(folder / "tags.ptu") as tags,
    ):
        alice = Alice(StoredMemory(ours), config, pattern, growing=False)
        bob = Bob(StoredMemory(theirs), config, Direct(), tell=id)
        start = time.perf_counter()
        for stretch in TagSource(tags, config, tell=id).stretches(bob, lambda f, *given: f(*given)):
            bob.add(stretch)
            while bob.books.waiting:
                bob.correct()
        bob.finish(flush=False)
        seconds["bob"] = time.perf_counter() - start - seconds["alice"]
    return seconds


def _site(core: int, run: Callable[..., None], news) -> None:
    import scipy.fft  # noqa: F401 (a cost of starting, not of running)

    os.sched_setaffinity(0, {sorted(os.sched_getaffinity(0))[core]})
    blocks, start = [], time.perf_counter()
    run(on_ready=news.put, on_block=blocks.append, log=make_logger(level="error"))
    news.put((time.perf_counter() - start, sum(block["length_bits"] for block in blocks)))


def _delay(listener: socket.socket, port: int, one_way: float) -> None:
    """A line that takes so many seconds. `select` waits by the microsecond, as asyncio does not."""
    near, far = listener.accept()[0], socket.create_connection(("127.0.0.1", port))
    other, waiting = {near: far, far: near}, deque()
    for each in other:
        each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    while True:
        pause = max(0, waiting[0][0] - time.perf_counter()) if waiting else None
        for source in select.select(list(other), [], [], pause)[0]:
            if not (data := source.recv(2**22)):
                return
            waiting.append((time.perf_counter() + one_way, other[source], data))
        while waiting and waiting[0][0] <= time.perf_counter():
            _, target, data = waiting.popleft()
            target.sendall(data)


def _two_sites(folder: Path, config: Config, round_trip: float) -> tuple[float, int]:
    """Bob's seconds from his start to his end, and the secret bits."""
    context = multiprocessing.get_context("spawn")
    from_alice, from_bob = context.Queue(), context.Queue()
    with _paired(folder) as sites, socket.create_server(("127.0.0.1", 0)) as listener:
        run = partial(run_alice, sites[0], config, folder / "pattern", listen="tcp://127.0.0.1:*")
        processes = [context.Process(target=_site, args=[0, run, from_alice])]
        processes[0].start()
        address = from_alice.get()["listen"]
        if round_trip:
            line = listener, int(address.rpartition(":")[2]), round_trip / 2
            processes.append(multiprocessing.get_context("fork").Process(target=_delay, args=line))
            address = f"tcp://127.0.0.1:{listener.getsockname()[1]}"
        run = partial(run_bob, sites[1], config, connect=address, tags=folder / "tags.ptu")
        processes.append(context.Process(target=_site, args=[1, run, from_bob]))
        for process in processes[1:]:
            process.start()
        from_bob.get()
        outcome = from_bob.get()
        for process in processes:
            process.join()
    return outcome


def _resident_megabytes(parent: int) -> float:
    """Of all its children."""
    children = Path(f"/proc/{parent}/task/{parent}/children").read_text().split()
    pages = sum(int(Path(f"/proc/{child}/statm").read_text().split()[1]) for child in children)
    return pages * os.sysconf("SC_PAGE_SIZE") / 1e6


def _demo() -> list[Row]:
    command, blocks, sizes = [*QKDPOST, "demo", "--keys", "--json", "--blocks", "102"], [], []
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as demo:
        for line in demo.stdout:
            blocks.append(json.loads(line))
            if len(blocks) <= 100:
                sizes.append(_resident_megabytes(demo.pid))
    spent, made = (sum(b[name] for b in blocks) for name in ("authentication_bits", "length_bits"))
    early, late = max(sizes[:25]), max(sizes[75:])
    return [
        Row("key spent on authentication, in the demo", 100 * spent / made, "%", most_ratio=2),
        Row("both sites' memory in blocks 76 to 100", late, "MB", "in 1 to 25", early, None, 1.1),
    ]


@contextmanager
def _kme(folder: Path, bits: int):
    """Gives a function that asks a server for 128 keys, again and again, and returns Mbit/s."""
    site = make_pair(folder)[0]
    with SiteDatabase(site) as database:
        memory = StoredMemory(database)

        def add(count: int) -> None:
            for _ in range(count):
                memory.stock(("offer", os.urandom(2 * BITS // 8)))
            memory.stock(("confirm", b""))
            memory.commit()

        add(bits // BITS - 1)
        command = [*QKDPOST, "kme", "--site", site, "--listen", "127.0.0.1:0", "--log-json"]
        with subprocess.Popen(command, stderr=subprocess.PIPE) as server:
            port = int(json.loads(server.stderr.readline())["url"].rpartition(":")[2])
            tls = ssl.create_default_context(cafile=site / "tls/ca.pem")
            tls.load_cert_chain(site / "tls/sae.pem", site / "tls/sae.key")

            def speed() -> float:
                add(1)
                start, requests = time.perf_counter(), BITS // (128 * 256)
                for _ in range(requests):
                    with closing(HTTPSConnection("127.0.0.1", port, context=tls)) as connection:
                        connection.request("GET", "/api/v1/keys/bob/enc_keys?number=128&size=256")
                        if len(json.loads(connection.getresponse().read())["keys"]) != 128:
                            raise RuntimeError("too few keys")
                    server.stderr.readline()
                return requests * 128 * 256 / (time.perf_counter() - start) / 1e6

            try:
                yield speed
            finally:
                server.terminate()


def measure() -> list[Row]:
    leaks = {rate: _leak(rate) for rate in np.linspace(0.01, 0.05, 17)}
    worst = max(leaks, key=leaks.get)
    rows = [
        Row("the least leak from 1% to 5% errors", min(leaks.values()), "× Shannon"),
        Row(f"the largest, at {worst:.2%}", leaks[worst], "× Shannon", most_ratio=1.05),
    ]
    rows += (_cascade_speed(bits, rate) for bits in (10**6, 10**7) for rate in (0.01, 0.024, 0.05))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        config = _record(folder)
        turns = [
            (
                _stages(folder, config),
                _two_sites(folder, config, 0),
                _two_sites(folder, config, 1e-3),
            )
            for _ in range(TURNS)
        ]
        megabits = turns[0][1][1] / 1e6
        sides = {side: megabits / min(turn[0][side] for turn in turns) for side in ("alice", "bob")}
        near, far = (megabits / min(turn[index][0] for turn in turns) for index in (1, 2))
        slower = min(sides, key=sides.get)
        with _kme(folder / "small", 10**6) as small, _kme(folder / "large", 10**9) as large:
            # Medians: each request waits for the disk, so the best turn is a matter of luck.
            few, many = np.median([(small(), large()) for _ in range(40)], axis=0)
        return [
            *rows,
            Row(
                "tags to stored key, over loopback",
                near,
                "secret Mbit/s",
                f"{slower}'s stages",
                sides[slower],
                0.6,
            ),
            Row("the same with 1 ms a round trip", far, "secret Mbit/s", "loopback", near, 0.5),
            *_demo(),
            Row("128 keys a request, from 1e6 bits", few, "Mbit/s", "the two sites", near, 1),
            Row("the same from 1e9 bits", many, "Mbit/s", "from 1e6 bits", few, 1),
        ]
