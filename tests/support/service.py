"""A real `qkdpost serve` process, and raw sockets to talk to it."""

import json
import queue
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, suppress

import msgpack
import numpy as np
import zmq

from qkdpost_services import Control, Producer, Subscriber

PATIENCE = 30
FREE = "tcp://127.0.0.1:*"


def reserve(stack, port=0):
    """Keep other tests from being handed a port. On Linux a server can still bind it by number."""
    holder = socket.socket()
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    with suppress(OSError):
        holder.bind(("127.0.0.1", port))
    port = holder.getsockname()[1]
    stack.callback(holder.close) if sys.platform == "linux" else holder.close()
    return port


class RunningService:
    """Use as a context manager. `start` after `stop` or `kill` binds the same addresses again.

    It has --publish and --control, and --ingest if it has a ledger. Keywords become options.
    """

    def __init__(self, config_path, *flags, keys=None, **options):
        self.config_path, self.flags, self.keys = config_path, flags, keys
        self.options = {"publish": FREE, "control": FREE}
        self.options |= ({"ingest": FREE} if "ledger" in options else {}) | options
        self.process, self._ports = None, ExitStack()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *exception):
        self.kill()
        self._ports.close()

    def start(self):
        options = [f"--{name.replace('_', '-')}={value}" for name, value in self.options.items()]
        command = [sys.executable, "-m", "qkdpost_services", "serve", "--log-json"]
        command += [f"--config={self.config_path}", *options, *self.flags]
        self.process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
        self.lines, self._events = [], queue.Queue()
        self._reader = threading.Thread(target=self._read_log, daemon=True)
        self._reader.start()
        self.serving = self.wait_for_log("serving")
        for name in "ingest", "publish", "control":
            if name in self.serving:
                self.options[name] = self.serving[name]

    def _read_log(self):
        with self.process.stderr as lines:
            for line in lines:
                self.lines.append(line)
                self._events.put(json.loads(line) if line.startswith("{") else {"event": line})
        self._events.put(None)

    def wait_for_log(self, event):
        """The next log line with this event, as a map."""
        while entry := self._events.get(timeout=PATIENCE):
            if entry["event"] == event:
                return entry
        raise AssertionError(f"the service ended before {event!r}:\n{''.join(self.lines)}")

    def stop(self, signal=15):
        """Send a signal, and return the exit code."""
        self.process.send_signal(signal)
        code = self.process.wait(PATIENCE)
        self._reader.join(PATIENCE)
        for address in (self.options.get(name, "") for name in ("ingest", "publish", "control")):
            if address.startswith("tcp://127.0.0.1:"):
                reserve(self._ports, int(address.rpartition(":")[2]))
        return code

    def kill(self):
        self.stop(9)

    def control(self, **options):
        return Control(
            self.options["control"], **{"keys": self.keys, "timeout": PATIENCE} | options
        )

    def producer(self, stream, **options):
        return Producer(self.options["ingest"], stream, **{"keys": self.keys} | options)

    def subscriber(self):
        return Subscriber(self.options["publish"], self.options["control"], keys=self.keys)

    def status(self):
        with self.control() as control:
            return control.status()

    def blocks(self):
        with self.control() as control:
            return list(control.blocks())

    def wait_until(self, condition):
        """The first status that meets the condition."""
        deadline = time.monotonic() + PATIENCE
        with self.control() as control:
            while not condition(status := control.status()):
                assert time.monotonic() < deadline, status
        return status


def raw_socket(context, kind):
    made = context.socket(kind)
    made.linger, made.rcvtimeo, made.sndtimeo = 0, 1000 * PATIENCE, 1000 * PATIENCE
    return made


def hardware(context):
    """A bound publisher, whose `recv` returns when a service subscribes, and its address."""
    made = raw_socket(context, zmq.XPUB)
    made.xpub_verbose = True
    made.bind(FREE)
    return made, made.last_endpoint.decode()


def batch_frames(stream, seq, pulses, codes, **extra):
    header = msgpack.packb({"v": 1, "stream": stream, "seq": seq} | extra)
    return [b"records", header, np.asarray(pulses, "<u8").tobytes(), bytes(codes)]


def reply(source):
    kind, body = source.recv_multipart()
    return kind, msgpack.unpackb(body)
