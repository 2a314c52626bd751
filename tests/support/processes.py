"""Real site processes, and relays between them."""

import json
import queue
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack, suppress

import zmq

from qkdpost.config.writer import config_text
from qkdpost_services.storage.ledger import LedgerReader
from qkdpost_services.storage.site.database import SiteDatabase
from qkdpost_services.storage.site.pairing import make_pair
from qkdpost_services.storage.site.stock import Stock
from qkdpost_services.transport.curve import ClientKeys
from support.service import PATIENCE, raw_socket, reserve
from support.sites import CONFIG


class Process:
    """A command that logs JSON. Its log and its output are gathered as they come."""

    def __init__(self, folder, *arguments, **options):
        command = [sys.executable, "-m", "qkdpost_services", *map(str, arguments), "--log-json"]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        self.process = subprocess.Popen(command, cwd=folder, **pipes | options)
        self.log, self.printed, self._events = [], [], queue.Queue()
        self._readers = [threading.Thread(target=read) for read in (self._log, self._print)]
        for reader in self._readers:
            reader.start()

    def _log(self):
        with self.process.stderr as lines:
            for line in lines:
                self.log.append(line)
                self._events.put(json.loads(line) if line.startswith("{") else {"event": line})
        self._events.put(None)

    def _print(self):
        with self.process.stdout as lines:
            self.printed.extend(lines)

    def next_event(self):
        """None if it has ended."""
        return self._events.get(timeout=PATIENCE)

    def wait_for(self, event):
        while entry := self.next_event():
            if entry["event"] == event:
                return entry
        raise AssertionError(f"it ended before {event!r}:\n{''.join(self.log)}")

    def end(self, code=0, signal=None):
        """Returns its log."""
        if signal:
            self.process.send_signal(signal)
        found = self.process.wait(2 * PATIENCE)
        for reader in self._readers:
            reader.join()
        log = "".join(self.log)
        assert code in (found, None), log
        assert "Traceback" not in log
        return log

    def kill(self):
        self.end(None, 9)


class Link(ExitStack):
    """A paired link in `folder`, with Alice's pattern and Bob's detections."""

    def __init__(self, folder, light=None, **options):
        super().__init__()
        self.folder, self.port = folder, reserve(self)
        self.sites = make_pair(folder, **{"authentication_bits": 2**19} | options)
        (folder / "link.toml").write_text(config_text(CONFIG))
        if light:
            light.save(folder)

    def start(self, *arguments, **options):
        self.callback((process := Process(self.folder, *arguments, **options)).kill)
        return process

    def alice(self, *flags, **options):
        own = "--pattern", "pattern", "--listen", f"tcp://127.0.0.1:{self.port}"
        return self._site("alice", *own, *flags, **options)

    def bob(self, *flags, port=None, **options):
        own = "--detections", "detections.npy", "--connect", f"tcp://127.0.0.1:{port or self.port}"
        return self._site("bob", *own, *flags, **options)

    def _site(self, side, *flags, **options):
        return self.start(
            side, "--site", side, "--config", "link.toml", "--json", *flags, **options
        )

    def stock(self, side):
        with SiteDatabase(self.folder / side) as database:
            return [Stock(database).held(half) for half in ("alice", "bob")]

    def blocks(self):
        """Once it has checked that both sites hold just the key that their ledgers tell of."""
        ledgers = []
        for site in self.sites:
            with LedgerReader(site / "ledger") as ledger:
                ledgers.append(list(ledger.blocks()))
        alice, bob = ([(r["segments"], r["length_bits"]) for r in each] for each in ledgers)
        assert alice == bob
        assert self.stock("alice") == self.stock("bob")
        made = sum(r["length_bits"] // 8 - r.get("authentication_bits", 0) // 8 for r in ledgers[1])
        assert sum(map(len, self.stock("bob"))) == made
        return ledgers[1]


class Tunnel:
    """Passes TCP on to a port. While it is not `open`, bytes wait in it."""

    def __init__(self, link):
        self._target, self._sockets, self._link = link.port, [], link
        self._listener = link.enter_context(socket.create_server(("127.0.0.1", 0)))
        self.port, self.open = self._listener.getsockname()[1], threading.Event()
        self.open.set()
        self.on_bytes = lambda total: None
        self._total = 0
        link.callback(self.cut)
        link.callback(self._listener.shutdown, socket.SHUT_RDWR)
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self):
        sockets, self._sockets = self._sockets, []
        for each in sockets:
            with suppress(OSError), each:
                each.shutdown(socket.SHUT_RDWR)

    def _accept(self):
        with suppress(OSError):
            while near := self._listener.accept()[0]:
                try:
                    far = socket.create_connection(("127.0.0.1", self._target))
                except OSError:
                    near.close()
                    continue
                self._sockets += near, far
                for ends in (near, far), (far, near):
                    ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._pump, args=ends, daemon=True).start()

    def _pump(self, source, target):
        with suppress(OSError):
            while data := source.recv(2**14):
                self._total += len(data)
                self.on_bytes(self._total)
                self.open.wait()
                target.sendall(data)
        with suppress(OSError):
            target.shutdown(socket.SHUT_RDWR)


class InsideCurve:
    """A relay that holds both sites' CURVE keys. `rule(side, frame)` gives what to pass on."""

    def __init__(self, link, rule):
        context, self._rule, self._stop = zmq.Context(), rule, threading.Event()
        link.callback(context.destroy, 0)
        with SiteDatabase(link.sites[0]) as ours, SiteDatabase(link.sites[1]) as theirs:
            alice, bob = ours.settings, theirs.settings
        self._near, self._far = raw_socket(context, zmq.ROUTER), raw_socket(context, zmq.DEALER)
        self._near.curve_secretkey, self._near.curve_server = alice.secret, True
        self.port = self._near.bind_to_random_port("tcp://127.0.0.1")
        ClientKeys(bob.public, bob.secret, alice.public).apply(self._far)
        self._far.connect(f"tcp://127.0.0.1:{link.port}")
        (thread := threading.Thread(target=self._run)).start()
        link.callback(thread.join)
        link.callback(self._stop.set)

    def _run(self):
        caller = b""
        while not self._stop.is_set():
            ready = zmq.select([self._near, self._far], [], [], 0.1)[0]
            if self._near in ready:
                caller, frame = self._near.recv_multipart()
                for each in self._rule("bob", frame):
                    self._far.send(each)
            if self._far in ready:
                for each in self._rule("alice", self._far.recv()):
                    self._near.send_multipart([caller, each])
