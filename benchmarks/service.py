"""The running service over loopback TCP: records a second, and the delay of a result."""

import os
import time
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import zmq

from harness import Row, best_seconds
from peers import Sender, bare_peer, commit_and_answer, only_receive, real_service
from qkdpost.records import BATCH_RECORDS, in_key_basis
from qkdpost_services import Producer
from qkdpost_services.cli.demonstration import demo_config
from qkdpost_services.transport import curve

UNIT, BARE = "M records/s", "bare pyzmq"
LINK, WARM_UP, CLOSINGS = demo_config().link, 500, 2000


def _throughput(work, size, batches, *, encrypted=False, target=None, client=False):
    with TemporaryDirectory() as name:
        folder, server_keys, client_keys, options = Path(name), None, None, ()
        if encrypted:
            (public, secret), server = (curve.generate(folder / who) for who in ("lab", "server"))
            server_keys = curve.ServerKeys.load(server[1], [public])
            client_keys = curve.ClientKeys.load(secret, server[0])
            options = f"--curve-key={server[1]}", f"--allow={public}"
        with (
            real_service(folder, 10**7, *options) as service,
            bare_peer(only_receive, batches, server_keys) as bare,
        ):
            ours, theirs = (Sender(at, size, client_keys) for at in (service["ingest"], bare))
            send = partial(_with_client, service["ingest"], ours) if client else ours.run
            took = best_seconds(partial(send, batches), partial(theirs.run, batches))
    rate, baseline = (size * batches / 1e6 / seconds for seconds in took)
    return Row(work, rate, UNIT, BARE, baseline, target)


def _recording(batches):
    """The baseline writes the same records to a new file, and syncs once at the end."""

    def only_write():
        with (folder / f"bare {time.time()}").open("wb", buffering=0) as file:
            for _ in range(batches):
                file.writelines([sender.drawn.pulses, sender.drawn.codes])
            os.fsync(file.fileno())

    with (
        TemporaryDirectory() as name,
        real_service(folder := Path(name), 10**7, "--record=run.qkdlog") as service,
    ):
        sender = Sender(service["ingest"], BATCH_RECORDS)
        took = best_seconds(partial(sender.run, batches), only_write)
    rate, baseline = (BATCH_RECORDS * batches / 1e6 / seconds for seconds in took)
    return Row("the same with `--record`", rate, UNIT, "writing and syncing", baseline, 0.7)


def _with_client(address, sender, batches):
    sender.draw_anew()
    with Producer(address, str(time.time())) as producer:
        for seq in range(batches):
            producer.send(*sender.frames("", seq)[2:])


def _delays(sender, listener, closing_records):
    """Milliseconds from sending a block's last records to hearing of it: the median and 99%.

    Each block is one simulated batch, and the rest of it goes ahead. The first blocks are not
    timed, since SQLite's write-ahead log is then still growing.
    """
    socket, delays = sender.socket, []
    end = int(np.flatnonzero(in_key_basis(sender.drawn.codes, LINK))[-1]) + 1
    split = max(1, end - closing_records)
    for block in range(WARM_UP + CLOSINGS):
        kind, _, pulses, codes = sender.frames("", block)
        stream = f"closed by {closing_records}"
        ahead, closing = (sender.frames(stream, 2 * block + part)[1] for part in (0, 1))
        socket.send_multipart([kind, ahead, pulses[:split], codes[:split]])
        socket.recv_multipart()
        start = time.perf_counter()
        socket.send_multipart([kind, closing, pulses[split:end], codes[split:end]])
        while listener.recv_multipart()[0] != b"block":
            pass
        delays.append(1e3 * (time.perf_counter() - start))
        if listener is not socket:
            socket.recv_multipart()
    return np.percentile(delays[WARM_UP:], [50, 99])


def _latency(work, closing_records, most_ms=None):
    with TemporaryDirectory() as name, bare_peer(commit_and_answer, Path(name, "bare")) as bare:
        theirs = Sender(bare, BATCH_RECORDS)
        # Blocks with enough in them for every method to do its full work.
        with real_service(Path(name), int(in_key_basis(theirs.drawn.codes, LINK).sum())) as service:
            listener = zmq.Context.instance().socket(zmq.SUB)
            listener.subscribe(b"")
            listener.connect(service["publish"])
            listener.recv_multipart()
            ours = Sender(service["ingest"], BATCH_RECORDS)
            median, worst = _delays(ours, listener, closing_records)
        bare_median, bare_worst = _delays(theirs, theirs.socket, closing_records)
    against, target = "round trip and one commit", most_ms and most_ms / bare_worst
    return [
        Row(f"{work} to result, median", median, "ms", against, bare_median),
        Row("the same, 99th percentile", worst, "ms", against, bare_worst, most_ratio=target),
    ]


def measure() -> list[Row]:
    full = partial(_throughput, size=BATCH_RECORDS)
    return [
        full("`serve --ingest --ledger`, batches of 65,536", batches=3000, target=0.75),
        full("the same, sent by `Producer`", batches=3000, target=0.75, client=True),
        _recording(500),
        full("the same with CURVE", batches=300, encrypted=True),
        _throughput("batches of 64", 64, 20_000),
        *_latency("closing record", 1, most_ms=5),
        *_latency("closing batch of 65,536", BATCH_RECORDS),
    ]
