"""The running service over loopback TCP: records a second, and the delay of a result."""

import time
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import zmq

from harness import Row, best_seconds
from peers import Sender, bare_peer, commit_and_answer, only_receive, real_service
from qkdpost.records import BATCH_RECORDS, in_key_basis
from qkdpost_services import Producer, curve
from qkdpost_services.demonstration import demo_config

UNIT, BARE = "M records/s", "bare pyzmq"


def _throughput(work, size, batches, *options, encrypted=False, target=None, client=False):
    with TemporaryDirectory() as name:
        folder, server_keys, client_keys = Path(name), None, None
        if encrypted:
            (public, secret), server = (curve.generate(folder / who) for who in ("lab", "server"))
            server_keys = curve.ServerKeys.load(server[1], [public])
            client_keys = curve.ClientKeys.load(secret, server[0])
            options = (*options, f"--curve-key={server[1]}", f"--allow={public}")
        with (
            real_service(folder, 10**7, *options) as service,
            bare_peer(only_receive, batches, server_keys) as bare,
        ):
            ours, theirs = (Sender(at, size, client_keys) for at in (service["ingest"], bare))
            send = partial(_with_client, service["ingest"], ours) if client else ours.run
            took = best_seconds(partial(send, batches), partial(theirs.run, batches))
    rate, baseline = (size * batches / 1e6 / seconds for seconds in took)
    return Row(work, rate, UNIT, BARE, baseline, target)


def _with_client(address, sender, batches):
    with Producer(address, str(time.time())) as producer:
        for seq in range(batches):
            producer.send(*sender.frames("", seq)[2:])


def _delays(sender, listener, closings=2000):
    """Milliseconds from sending a batch to hearing of the block that it closed."""
    delays = []
    for seq in range(closings):
        frames = sender.frames("delays", seq)
        start = time.perf_counter()
        sender.socket.send_multipart(frames)
        while listener.recv_multipart()[0] != b"block":
            pass
        delays.append(1e3 * (time.perf_counter() - start))
        if listener is not sender.socket:
            sender.socket.recv_multipart()
    return np.percentile(delays, [50, 99])


def _latency():
    with TemporaryDirectory() as name, bare_peer(commit_and_answer, Path(name, "bare")) as bare:
        theirs = Sender(bare, BATCH_RECORDS)
        # Each batch closes a block, with enough in it for every method to do its full work.
        block = int(in_key_basis(theirs.drawn.codes, demo_config().link).sum())
        with real_service(Path(name), block) as service:
            listener = zmq.Context.instance().socket(zmq.SUB)
            listener.subscribe(b"")
            listener.connect(service["publish"])
            listener.recv_multipart()
            median, worst = _delays(Sender(service["ingest"], BATCH_RECORDS), listener)
        bare_median, bare_worst = _delays(theirs, theirs.socket)
    against = "round trip and one commit"
    return [
        Row("closing record to result, median", median, "ms", against, bare_median),
        Row("the same, 99th percentile", worst, "ms", against, bare_worst, None, 5 / bare_worst),
    ]


def measure() -> list[Row]:
    full = partial(_throughput, size=BATCH_RECORDS)
    return [
        full("`serve --ingest --ledger`, batches of 65,536", batches=3000, target=0.6),
        full("the same, sent by `Producer`", batches=3000, client=True),
        _throughput("the same with `--record`", BATCH_RECORDS, 500, "--record=run.qkdlog"),
        full("the same with CURVE", batches=300, encrypted=True),
        _throughput("batches of 64", 64, 20_000),
        *_latency(),
    ]
