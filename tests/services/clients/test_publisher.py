"""The end of a published run: all of it arrives, or the loss is reported."""

import signal
import subprocess
import sys
import threading
from contextlib import contextmanager

import msgpack
import numpy as np
import pytest
import zmq

from qkdpost.formats import wire
from qkdpost_services import Publisher
from qkdpost_services.clients import publisher as publishing
from support import make_config
from support.service import FREE, RunningService, batch_frames, hardware, raw_socket


@pytest.fixture
def ipc(tmp_path_factory):
    return f"ipc://{tmp_path_factory.mktemp('ipc')}/records"


def publish(publisher, batches, size):
    for start in range(0, batches * size, size):
        publisher.send(np.arange(start, start + size), np.full(size, 0x80, np.uint8))


@contextmanager
def held_up(service, seconds=0.3):
    """The service reads nothing in the block, and for a while after it."""
    service.process.send_signal(signal.SIGSTOP)
    yield
    threading.Timer(seconds, service.process.send_signal, [signal.SIGCONT]).start()


def test_the_last_batches_reach_a_service_that_is_behind(ipc, config_path, caplog):
    with RunningService(config_path, subscribe=ipc) as service:
        with Publisher(ipc, "s") as publisher:
            publisher.wait_for_service()
            with held_up(service):
                publish(publisher, 100, 100)
        status = service.status()
    assert (status["records"], status["batches"], status["lost_batches"]) == (10_000, 100, 0)
    assert (status["bad_messages"], status["warnings"], caplog.messages) == (0, [], [])


def test_they_do_so_for_each_of_two_services(ipc, config_path):
    with (
        Publisher(ipc, "s") as publisher,
        RunningService(config_path, subscribe=ipc) as quick,
        RunningService(config_path, subscribe=ipc) as slow,
    ):
        publisher.wait_for_service()
        publisher.wait_for_service()
        with held_up(slow):
            publish(publisher, 100, 100)
        publisher.close()
        assert quick.status()["records"] == slow.status()["records"] == 10_000


def test_they_do_so_from_a_script_that_never_closes(ipc, config_path):
    script = f"""
from qkdpost_services import Publisher
publisher = Publisher({ipc!r}, "s")
publisher.wait_for_service()
for n in range(200):
    publisher.send(range(50 * n, 50 * n + 50), [0x80] * 50)
"""
    with RunningService(config_path, subscribe=ipc) as service:
        done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
        assert (service.status()["records"], done.stderr) == (10_000, b"")


@pytest.mark.parametrize("transport", ["ipc", "tcp"])
def test_a_loss_at_the_end_of_a_run_is_reported(transport, ipc, config_path):
    with (
        Publisher(ipc if transport == "ipc" else FREE, "s") as publisher,
        RunningService(config_path, subscribe=publisher.address) as service,
    ):
        publisher.wait_for_service()
        with held_up(service):
            publish(publisher, 2000, 2000)
        publisher.close()
        status = service.status()
        lost = 2000 - status["records"] // 2000
        assert status["lost_batches"] == lost > 0
        assert "at the end of stream 's'" in status["warnings"][-1]["text"]
        assert any("batches were lost" in text for text in status["open_block"]["warnings"])


def test_the_status_shows_a_loss_at_the_end_though_it_was_asked_just_before(config_path, context):
    source, address = hardware(context)
    with RunningService(config_path, subscribe=address) as service:
        assert source.recv() == b"\1records"
        source.send_multipart(batch_frames("s", 0, [1], [0x80]))
        service.wait_until(lambda status: status["open_block"])
        source.send_multipart(batch_frames("s", 3, [], [], end_of_run="a"))
        status = service.wait_until(lambda status: status["lost_batches"])
    assert any("2 batches were lost" in text for text in status["open_block"]["warnings"])


def test_that_loss_is_the_open_blocks_after_a_restart_too(config_path, context, tmp_path):
    source, address = hardware(context)
    with RunningService(config_path, subscribe=address, ledger=tmp_path / "l") as service:
        assert source.recv() == b"\1records"
        source.send_multipart(batch_frames("s", 0, [1], [0x80]))
        service.wait_until(lambda status: status["open_block"])
        service.stop()
        service.start()
        while source.recv() != b"\1records":
            pass
        source.send_multipart(batch_frames("s", 3, [], [], end_of_run="a"))
        status = service.wait_until(lambda status: status["lost_batches"])
    assert any("2 batches were lost" in text for text in status["open_block"]["warnings"])


def test_the_end_of_an_unheard_run_is_told_once_and_closes_no_block(config_path, context):
    source, address = hardware(context)
    with RunningService(config_path, subscribe=address) as service:
        assert source.recv() == b"\1records"
        source.send_multipart(batch_frames("s", 0, [1], [0x80]))
        for token in "a", "a", "b":
            source.send_multipart(batch_frames(token, 3, [], [], end_of_run=token))
        assert [source.recv() for _ in range(4)] == [
            change + b"read " + token for token in (b"a", b"b") for change in (b"\1", b"\0")
        ]
        status = service.status()
        assert (status["lost_batches"], status["blocks"], status["bad_messages"]) == (6, 0, 0)


def test_an_older_service_gets_valid_batches_and_the_missing_receipt_is_told(
    ipc, context, caplog, monkeypatch
):
    monkeypatch.setattr(publishing, "_RECEIPT_SECONDS", 1)
    older = raw_socket(context, zmq.SUB)
    older.subscribe(b"records")
    with Publisher(ipc, "s") as publisher:
        older.connect(ipc)
        publisher.wait_for_service()
        publish(publisher, 2, 5)
    messages = [older.recv_multipart() for _ in range(3)]
    batches = [wire.decode(frames, make_config().link).batch for frames in messages]
    assert [(batch.seq, len(batch)) for batch in batches] == [(0, 5), (1, 5), (2, 0)]
    assert "end_of_run" in msgpack.unpackb(messages[2][1])
    assert not older.poll(0)  # it would count a repeat as a bad message
    assert "may be lost" in caplog.text


def test_a_publisher_that_nobody_hears_says_so_without_waiting(ipc, caplog, monkeypatch):
    monkeypatch.setattr(publishing, "_RECEIPT_SECONDS", 10**6)
    Publisher(ipc, "s").close()
    assert not caplog.text
    with Publisher(ipc, "s") as publisher:
        publish(publisher, 1, 5)
    assert "may be lost" in caplog.text
