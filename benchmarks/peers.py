"""The processes that the service benchmarks measure, and the sender that feeds them all alike."""

import json
import multiprocessing
import sqlite3
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import msgpack
import numpy as np
import zmq

from qkdpost_services.cli.demonstration import demo_config
from qkdpost_services.transport.curve import ClientKeys, ServerKeys
from qkdpost_simulators import LinkSimulator

FREE = "tcp://127.0.0.1:*"


@contextmanager
def real_service(folder: Path, block: int, *options: str) -> Iterator[dict]:
    """`qkdpost serve --ingest --ledger`. Yields its addresses and its process id."""
    link = "\n".join(f"{k} = {json.dumps(v)}" for k, v in demo_config().link.to_map().items())
    (folder / "link.toml").write_text(f"[link]\n{link}\n[block]\nkey_detections = {block}\n")
    command = [sys.executable, "-m", "qkdpost_services", "serve", "--config=link.toml"]
    command += [f"--{name}={FREE}" for name in ("ingest", "publish", "control")]
    command += ["--ledger=link.ledger", "--log-json", *options]
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE) as process:
        try:
            lines = map(json.loads, process.stderr)
            serving = next(line for line in lines if line["event"] == "serving")
            threading.Thread(target=deque, args=(process.stderr, 0), daemon=True).start()
            yield serving | {"pid": process.pid}
        finally:
            process.terminate()
            process.wait()


@contextmanager
def bare_peer(loop, *arguments) -> Iterator[str]:
    """A baseline's loop in a process of its own. Yields its address."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=loop, args=(theirs, *arguments))
    process.start()
    try:
        yield ours.recv()
    finally:
        process.kill()
        process.join()


def only_receive(pipe, batches: int, keys: ServerKeys | None) -> None:
    """Take the frames and do nothing with them, but say when the last one has come."""
    socket = _bound(pipe, keys)
    while True:
        for _ in range(batches):
            frames = socket.recv_multipart(copy=False)
        socket.send_multipart([frames[0], b"ack", msgpack.packb({"next": batches})])


def commit_and_answer(pipe, database: Path) -> None:
    socket, db = _bound(pipe, None), sqlite3.connect(database, isolation_level=None)
    db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; CREATE TABLE t (x)")
    while True:
        peer = socket.recv_multipart(copy=False)[0]
        db.execute("INSERT INTO t VALUES (1)")
        socket.send_multipart([peer, b"block", b""])


def _bound(pipe, keys: ServerKeys | None) -> zmq.Socket:
    socket = zmq.Context.instance().socket(zmq.ROUTER)
    if keys:
        keys.apply(socket)
    socket.bind(FREE)
    pipe.send(socket.last_endpoint.decode())
    return socket


class Sender:
    """Sends one simulated batch again and again, with rising pulse numbers, as fast as it can."""

    def __init__(self, address: str, size: int, keys: ClientKeys | None = None) -> None:
        self._simulator = LinkSimulator(demo_config(), seed=1)
        self.drawn = self._simulator.draw(size)
        self.socket = zmq.Context.instance().socket(zmq.DEALER)
        self.socket.linger, self.socket.rcvtimeo, self.socket.sndhwm = 0, 60_000, 32
        if keys:
            keys.apply(self.socket)
        self.socket.connect(address)
        self._runs = 0

    def frames(self, stream: str, seq: int) -> list:
        pulses = self.drawn.pulses + np.uint64(seq * (int(self.drawn.pulses[-1]) + 1))
        header = msgpack.packb({"v": 1, "stream": stream, "seq": seq})
        return [b"records", header, pulses, self.drawn.codes]

    def draw_anew(self) -> None:
        """The service refuses one stream's detections in another."""
        self.drawn = self._simulator.draw(len(self.drawn))
        self.drawn.pulses -= self.drawn.pulses[0]

    def run(self, batches: int) -> float:
        """Send a new stream, and return the seconds until all of it was acknowledged."""
        self._runs += 1
        self.draw_anew()
        start = time.perf_counter()
        for seq in range(batches):
            self.socket.send_multipart(self.frames(f"run {self._runs}", seq), copy=False)
            while seq % 64 == 0 and self.socket.poll(0):
                self.socket.recv_multipart()
        while msgpack.unpackb(self.socket.recv_multipart()[1])["next"] < batches:
            pass
        return time.perf_counter() - start
