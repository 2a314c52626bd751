"""The service as its users meet it: a real process, real sockets, and the documented frames."""

import json
import signal
import stat
import subprocess
import sys

import msgpack
import numpy as np
import pytest
import zmq

from qkdpost import Engine, read_config
from qkdpost.records import MAX_WARNINGS
from qkdpost_services import NoAnswer, Publisher
from support import json_lines
from support.blocks import batches, fed, records
from support.service import FREE, RunningService, batch_frames, hardware, raw_socket, reply

KEY = [0x80]


def test_published_records_give_results_heartbeats_and_a_log_that_replays_to_them(
    config_path, tmp_path, context, qkdpost_cli
):
    config, log = read_config(config_path), tmp_path / "run.qkdlog"
    pulses, codes = records(config, 4_500_000)
    with (
        Publisher(FREE, "run 1", link=config.link) as publisher,
        RunningService(config_path, subscribe=publisher.address, record=log) as service,
    ):
        listener = raw_socket(context, zmq.SUB)
        listener.subscribe(b"")
        listener.connect(service.options["publish"])
        kind, heartbeat = reply(listener)
        assert (kind, heartbeat["records"], heartbeat["open_block"]) == (b"status", 0, None)

        publisher.wait_for_service()
        publisher.send(pulses, codes)
        status = service.wait_until(lambda status: status["records"] == len(pulses))
        assert 0.15 < status["open_block"]["fill"] < 0.25
        with service.control() as control:
            control.close_block()
            assert control.close_block() is None
        live = []
        while len(live) < 3:
            kind, message = reply(listener)
            live += [message] * (kind == b"block")
        assert service.stop() == 0

    assert live[:2] == fed(Engine(config), *batches("run 1", pulses, codes, 100_000))
    assert all(result["length_bits"] > 0 for result in live)
    assert json_lines(qkdpost_cli("replay", log, "--config", config_path, "--json").stdout) == live
    assert stat.S_IMODE(log.stat().st_mode) == 0o600


def test_the_addresses_are_the_first_line_and_only_a_new_ledger_is_called_new(
    small_config, tmp_path
):
    said = []
    for _ in range(2):
        with RunningService(small_config, ledger=tmp_path / "l.ledger") as service:
            service.status()
            assert service.stop() == 0
        said.append([json.loads(line)["event"] for line in service.lines])
    new = "new ledger: it knows no earlier pulses"
    assert said[0][:2] == ["serving", new]
    assert said[1][0] == "serving"
    assert new not in said[1]


def test_on_subscribe_lost_batches_are_gaps_and_nothing_counts_twice_across_restarts(
    small_config, tmp_path, context, qkdpost_cli
):
    source, address = hardware(context)
    files = {"ledger": tmp_path / "l.ledger", "record": tmp_path / "l.qkdlog"}

    def publish(*messages):
        while source.recv()[0] != 1:
            pass
        for stream, seq, pulses in messages:
            source.send_multipart(batch_frames(stream, seq, pulses, KEY * len(pulses)))

    with RunningService(small_config, subscribe=address, **files) as service:
        publish(
            ("a", 0, [1, 2]),
            ("a", 0, [1, 2]),  # repeated
            ("a", 2, [21, 22]),
            ("a", 1, [11, 12]),  # late
            ("a", 3, [22, 23]),  # overlapping
            ("b", 0, [1]),
        )
        status = service.wait_until(lambda status: status["stream"] == "b")
        assert [status[key] for key in ("records", "bad_messages", "lost_batches")] == [5, 3, 1]
        service.kill()
        service.start()
        publish(("b", 0, [1]), ("a", 2, [21, 22]), ("a", 9, [22]), ("a", 3, [30]))
        assert service.wait_until(lambda status: status["stream"] == "a")["records"] == 6
        with service.control() as control:
            control.close_block()
        live = service.blocks()
    assert [result["segments"] for result in live] == [[[1, 2], [21, 22]], [[1, 1]], [[30, 30]]]
    assert "1 batch was lost" in live[0]["warnings"][0]
    replayed = qkdpost_cli("replay", files["record"], "--config", small_config, "--json")
    assert json_lines(replayed.stdout) == live


def test_a_publisher_that_restarts_its_numbering_or_leaps_in_it_leaves_a_gap(small_config, context):
    source, address = hardware(context)
    with RunningService(small_config, subscribe=address) as service:
        source.recv()
        for seq, pulse in (0, 1), (1, 2), (0, 10), (1, 11), (2, 12):
            source.send_multipart(batch_frames("s", seq, [pulse], KEY))
        for stream in "abc":
            source.send_multipart(batch_frames(stream, 2**63 - 1, [1], KEY))
        service.wait_until(lambda status: status["records"] == 6)
        first = service.blocks()[0]
    assert first["segments"] == [[1, 2], [12, 12]]
    assert "old batch numbers" in first["warnings"][0]


def test_it_leaves_that_gap_before_a_batch_with_no_room_for_a_warning(config_path, context):
    source, address = hardware(context)
    full = [str(number) for number in range(MAX_WARNINGS)]
    with RunningService(config_path, subscribe=address) as service:
        source.recv()
        for seq, pulse in (0, 1), (1, 2), (1, 11), (2, 12):
            source.send_multipart(batch_frames("s", seq, [pulse], KEY, warnings=full))
        service.wait_until(lambda status: status["records"] == 3)
        with service.control() as control:
            assert control.close_block()["segments"] == [[1, 2], [12, 12]]


def test_ingest_counts_only_the_batch_in_turn_and_says_where_to_resend_from(service, dealer):
    def answer(frames):
        dealer.send_multipart(frames)
        return reply(dealer)

    resume = [b"resume", msgpack.packb({"v": 1, "stream": "s"})]
    assert answer(resume) == (b"ack", {"stream": "s", "next": 0})
    assert answer(batch_frames("s", 0, [1, 2], KEY * 2)) == (b"ack", {"stream": "s", "next": 1})
    assert answer(batch_frames("s", 0, [1, 2], KEY * 2))[1]["next"] == 1
    assert "new id" in service.wait_for_log("stream sent again")["detail"]
    assert answer(batch_frames("s", 2, [9], KEY))[1]["next"] == 1
    for seq, pulses, words in (1, [2, 3], "counted twice"), (0, [7, 8], "new stream id"):
        kind, refusal = answer(batch_frames("s", seq, pulses, KEY * 2))
        assert (kind, refusal["stream"], refusal["seq"]) == (b"refused", "s", seq)
        assert words in refusal["error"]
    assert answer([b"nonsense"])[0] == b"refused"

    row = {"pulse": 3, "mu": 0.15, "alice_basis": "Z", "bob_basis": "Z", "error": False}
    slow = msgpack.packb({"v": 1, "stream": "s", "seq": 1, "records": [row]})
    assert answer([b"records", slow])[1]["next"] == 2
    service.kill()
    service.start()
    assert answer(resume)[1]["next"] == 2
    assert service.status()["records"] == 3


def test_the_operator_is_told_how_to_recover_from_a_leap(service, dealer):
    dealer.send_multipart(batch_frames("s", 0, [1, 2**60], KEY * 2))
    dealer.send_multipart(batch_frames("s", 1, [2], KEY))
    detail = service.wait_for_log("message refused")["detail"]
    assert "leapt far ahead" in detail
    assert "new stream id" in detail
    assert detail in service.status()["warnings"][-1]["text"]


@pytest.mark.parametrize(
    "bad",
    [
        [b"records", b"\x80", bytes(2**24 + 1), b""],
        [b"records", msgpack.packb({"v": 1, "stream": "s", "seq": 0}), *[b"x"] * 20_000],
        batch_frames("s", 0, np.arange(2**20 + 1), bytes(2**20 + 1)),
    ],
    ids=["frame size", "frame count", "records"],
)
def test_past_a_limit_the_next_good_message_is_served_on_both_inputs(
    bad, small_config, tmp_path, context
):
    source, address = hardware(context)
    with RunningService(small_config, subscribe=address, ledger=tmp_path / "l") as service:
        source.recv()
        source.send_multipart(bad)
        service.wait_for_log("message refused")
        if len(bad[2]) > 2**24:  # the link was cut, and the service subscribes again
            while source.recv()[0] != 1:
                pass
        source.send_multipart(batch_frames("s", 0, [1], KEY))
        service.wait_until(lambda status: status["records"] == 1)

        dealer = raw_socket(context, zmq.DEALER)
        cuts = dealer.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        dealer.connect(service.options["ingest"])
        dealer.send_multipart(bad)
        assert cuts.recv_multipart() if len(bad[2]) > 2**24 else reply(dealer)[0] == b"refused"
        dealer.send_multipart(batch_frames("s", 1, [2], KEY))
        assert reply(dealer) == (b"ack", {"stream": "s", "next": 2})


def test_a_publisher_that_restarts_is_not_mistaken_for_a_bad_message(small_config, context):
    source, address = hardware(context)
    with RunningService(small_config, subscribe=address) as service:
        source.recv()
        source.send_multipart(batch_frames("s", 0, [1], KEY))
        service.wait_until(lambda status: status["records"] == 1)
        closed = source.get_monitor_socket(zmq.EVENT_CLOSED)
        source.close()
        closed.recv_multipart()
        with Publisher(address, "t") as publisher:
            publisher.wait_for_service()
            publisher.send([1], KEY)
            assert service.wait_until(lambda status: status["records"] == 2)["bad_messages"] == 0


def test_a_lasting_fault_is_one_warning_and_a_flood_is_counted_but_not_all_logged(service, dealer):
    with service.producer("s") as producer:
        producer.send(range(500), KEY * 500, warnings=["bench"])
    assert [entry["text"][:14] for entry in service.status()["warnings"]] == [
        "Block 1: bench",
        "Block 1: The b",
    ]
    for _ in range(300):
        dealer.send(b"nonsense")
    assert service.wait_for_log("more warnings were counted but not logged")["count"] > 0
    service.wait_until(lambda status: status["bad_messages"] == 300)


def test_a_bad_request_gets_an_error_and_the_next_is_served(service, context):
    client = raw_socket(context, zmq.REQ)
    client.connect(service.options["control"])
    for frames, words in [
        ([b"\xc1"], "not msgpack"),
        ([b"a", b"b"], "one frame"),
        ([msgpack.packb({"op": "finalise"})], "did you mean 'finalize'"),
        ([msgpack.packb({"op": []})], "op = []"),
        ([msgpack.packb({"op": "blocks", "after": 2**64 - 1})], "after = 18446744073709551615"),
        ([msgpack.packb({"op": "close", "block": 1})], "block = 1: unknown key"),
        ([msgpack.packb({"op": "finalize", "block": 1})], "leak_bits is missing"),
        ([msgpack.packb({"op": "discard", "block": 1, "reason": "x"})], "no blocks yet"),
    ]:
        client.send_multipart(frames)
        answer = msgpack.unpackb(client.recv())
        assert answer["ok"] is False
        assert words in answer["error"]
    client.send(msgpack.packb({"op": "status"}))
    assert msgpack.unpackb(client.recv())["ok"] is True


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_it_cleanly_and_the_open_block_keeps_its_terms(
    number, service, small_config
):
    with service.producer("s") as producer:
        producer.send(range(60), KEY * 60)
    assert service.stop(number) == 0
    assert json.loads(service.lines[-1])["event"] == "stopped"

    security = '[security]\nmethod = "II"\neps_sec = 1e-6\n'
    small_config.write_text(security + small_config.read_text().replace("= 100\n", "= 10\n"))
    service.start()
    with service.producer("s") as producer:
        producer.send(range(110), KEY * 110)
    old, new = service.blocks()
    assert (old["method"], old["counts"]["eps_sec"], old["records"]) == ("guarded", 1e-10, 100)
    assert (new["method"], new["counts"]["eps_sec"], new["records"]) == ("II", 1e-6, 10)
    assert service.status()["eps_sec_total"] == 1.0001e-6


def test_logs_are_readable_without_the_json_flag(small_config):
    command = [sys.executable, "-m", "qkdpost_services", "serve", "--config", small_config]
    with subprocess.Popen([*command, "--control", FREE], stderr=subprocess.PIPE, text=True) as run:
        line = next(line for line in run.stderr if "serving" in line)
        run.terminate()
    assert "[info" in line
    assert "control=tcp://127.0.0.1:" in line


def test_a_second_service_on_one_ledger_and_other_link_settings_are_refused(
    service, small_config, qkdpost_cli, tmp_path
):
    ledger = service.options["ledger"]
    (tmp_path / "alias").symlink_to(ledger)
    serve = "serve", "--config", small_config, "--ingest", FREE, "--ledger"
    assert "in use by another" in qkdpost_cli(*serve, "alias", code=2).stderr

    with service.producer("s") as producer:
        producer.send([1], KEY)
    service.stop()
    small_config.write_text(small_config.read_text().replace("0.15,", "0.16,"))
    assert "open block's link.intensities" in qkdpost_cli(*serve, ledger, code=2).stderr
    assert json.loads(qkdpost_cli("close", "--ledger", ledger, "--json").stdout)["records"] == 1
    service.start()
    assert service.status()["link"]["intensities"][1] == 0.16


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--ingest", FREE], "--ingest needs --ledger"),
        (["--publish", FREE], "no input"),
        (["--subscribe", "127.0.0.1:5555"], "must be tcp://HOST:PORT"),
        (["--control", "tcp://127.0.0.1:70000"], "must be tcp://HOST:PORT"),
        (["--control", FREE, "--ledger", "link.toml"], "cannot be opened as a ledger"),
        (["--control", FREE, "--record", "link.toml"], "not a .qkdlog"),
        (["--control", FREE, "--ledger", "nowhere/l"], "nowhere/l"),
    ],
)
def test_bad_options_exit_2_and_harm_no_file(options, words, config_path, qkdpost_cli):
    before = config_path.read_bytes()
    assert words in qkdpost_cli("serve", "--config", config_path, *options, code=2).stderr
    assert config_path.read_bytes() == before
    assert list(config_path.parent.iterdir()) == [config_path]


def test_an_address_in_use_is_refused(small_config, qkdpost_cli, tmp_path_factory):
    path = f"ipc://{tmp_path_factory.mktemp('ipc')}/c"
    with RunningService(small_config, control=path) as service:
        for address in path, service.options["publish"]:
            done = qkdpost_cli("serve", "--config", small_config, "--control", address, code=2)
            assert "already in use" in done.stderr
        assert service.status()["records"] == 0


def test_a_client_says_when_nobody_answers(service):
    service.kill()
    with service.control(timeout=0.05) as control, pytest.raises(NoAnswer, match="no answer"):
        control.status()
    with pytest.raises(NoAnswer), service.producer("s", timeout=0.05) as producer:
        producer.send([1], KEY)
