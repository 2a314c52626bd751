from itertools import islice

import msgpack
import numpy as np
import pytest
import zmq

from qkdpost import InputError, QkdpostError
from qkdpost_services import LedgerReader, NoAnswer, Producer, Subscriber, amplify
from qkdpost_services.clients.base import own_batches
from qkdpost_simulators import LinkSimulator
from support import make_config
from support.service import PATIENCE, RunningService, batch_frames, raw_socket, reply


def send_blocks(service, first, last, **options):
    pulses = np.arange(100 * (first - 1), 100 * last)
    with service.producer("s") as producer:
        for part in np.array_split(pulses, 1 + len(pulses) // 50_000):
            producer.send(part, np.full(len(part), 0x80), **options)


def ids(results, count):
    return [result["block"] for result in islice(results, count)]


def test_a_subscriber_yields_every_block_once_in_order_when_late_and_across_a_restart(service):
    send_blocks(service, 1, 450)  # more than two pages
    with service.subscriber() as subscriber:
        results = subscriber.blocks(timeout=PATIENCE)
        assert ids(results, 450) == list(range(1, 451))
        with service.control() as control:
            control.discard(3, "published again, but not yielded again")
        send_blocks(service, 451, 452)
        service.kill()
        service.start()
        send_blocks(service, 453, 455)
        assert ids(results, 5) == [451, 452, 453, 454, 455]
    with service.subscriber() as subscriber:
        assert ids(subscriber.blocks(after=453), 2) == [454, 455]


def test_a_stalled_subscriber_never_stalls_counting(service, context):
    stalled = raw_socket(context, zmq.SUB)
    stalled.rcvhwm, stalled.rcvbuf = 1, 1024
    stalled.subscribe(b"")
    stalled.connect(service.options["publish"])
    reply(stalled)
    send_blocks(service, 1, 2500, warnings=[letter * 1000 for letter in "abcd"])
    assert service.status()["blocks"] == 2500

    received = 0
    while (message := reply(stalled))[0] == b"block" or message[1]["blocks"] < 2500:
        received += message[0] == b"block"
    assert received < 2500  # its queue really was full


def test_a_subscriber_notices_another_ledger(service, tmp_path):
    send_blocks(service, 1, 1)
    with service.subscriber() as subscriber:
        results = subscriber.blocks(timeout=PATIENCE)
        next(results)
        service.stop()
        service.options["ledger"] = tmp_path / "other.ledger"
        service.start()
        with pytest.raises(QkdpostError, match="another ledger"):
            next(results)


def test_a_restarted_producer_skips_what_was_counted_whatever_its_batches(service):
    with service.producer("s") as producer:
        producer.send(range(70), [0x80] * 70)
    with service.producer("s") as producer:
        assert producer.resume() == 69
        for start in 0, 50, 100:
            gaps = [(75, 79)] * (start == 50)
            pulses = [pulse for pulse in range(start, start + 50) if not 75 <= pulse <= 79]
            producer.send(pulses, [0x80] * len(pulses), gaps=gaps)
    assert producer.skipped == 70
    assert service.blocks()[0]["segments"] == [[0, 74], [80, 104]]


def test_a_caller_may_reuse_its_arrays_and_send_any_number_of_records(service):
    pulses, codes = np.arange(1_500_000, dtype=np.uint64), np.full(1_500_000, 0x90, np.uint8)
    with service.producer("s") as producer:
        for _ in range(3):
            producer.send(pulses, codes)
            pulses += np.uint64(len(pulses))
    assert service.status()["records"] == 4_500_000


def test_a_gap_travels_with_the_record_after_it():
    pulses = np.append(np.arange(150_000), np.arange(200_000, 210_000))
    gaps = [(150_000, 199_999), (300_000, 300_001)]
    parts = own_batches("s", None, pulses, np.zeros(len(pulses), np.uint8), gaps, ())
    assert [list(part.gaps) for part in parts] == [[], [], gaps]


def test_a_subscriber_that_cannot_catch_up_says_so(service):
    send_blocks(service, 1, 1)
    with Subscriber(service.options["publish"], service.options["ingest"]) as subscriber:
        results = subscriber.blocks(timeout=1.5)
        with pytest.raises(NoAnswer, match=service.options["ingest"]):
            next(results)


def test_a_producer_stops_at_a_refusal(service):
    other = make_config(link={"intensities": [0.5, 0.15, 0.0002]}).link
    refused = pytest.raises(InputError, match=r"refused batch 0: link\.intensities")
    with refused, service.producer("s", link=other) as producer:
        producer.send([1], [0x80])
    assert service.status()["records"] == 0


def test_the_later_of_two_producers_takes_the_stream_over(service):
    with service.producer("s") as old, service.producer("s") as new:
        old.send([1], [0x80])
        old.flush()
        new.send([1, 2], [0x80] * 2)
        new.flush()
        old.send([3], [0x80])
        with pytest.raises(InputError, match="taken this stream over"):
            old.flush()
        old.flush = lambda: None
    assert service.status()["records"] == 2


@pytest.mark.parametrize(
    ("pulses", "words"),
    [([1.5], "whole numbers"), ([-1], "from 0 to"), ([5, 5], "rise"), ([1, 2, 3], "3 pulse")],
)
def test_a_producer_refuses_bad_arrays_before_it_sends(pulses, words, tmp_path_factory):
    address = f"ipc://{tmp_path_factory.mktemp('ipc')}/in"
    with pytest.raises(InputError, match=words), Producer(address, "s") as producer:
        producer.send(pulses, [0x80] * min(len(pulses), 2))


def test_numpy_numbers_do_what_plain_ones_do(service):
    send_blocks(service, 1, 300)
    with LedgerReader(service.options["ledger"]) as ledger:
        assert ledger.block(np.int64(2))["block"] == 2
        with (
            service.subscriber() as subscriber,
            service.control(timeout=np.int8(PATIENCE)) as control,
        ):
            for kind in np.int64, np.uint64, np.int8:
                for results in (
                    ledger.blocks(kind(1)),
                    control.blocks(kind(1)),
                    subscriber.blocks(kind(1), timeout=kind(PATIENCE)),
                ):
                    assert ids(results, 299) == list(range(2, 301))
            assert control.discard(np.int64(2), "why")["status"] == "discarded"
        with pytest.raises(InputError, match="after = None: must be a whole number"):
            next(ledger.blocks(None))


def test_a_block_is_finalized_and_hashed_by_numpy_numbers(config_path, tmp_path):
    config, ledger = make_config(), tmp_path / "l"
    drawn = LinkSimulator(config, seed=1).draw(2_500_000)
    with RunningService(config_path, ledger=ledger) as service:
        with service.producer("s", timeout=np.int8(PATIENCE)) as producer:
            producer.send(drawn.pulses, drawn.codes)
        with service.control(timeout=np.inf) as control:
            control.finalize(np.int64(1), np.uint32(190_000))
    draw = np.random.default_rng(1).bytes
    key, seed = draw(125_000), draw(250_000)
    secret = amplify(key, seed, ledger=ledger, block=np.int64(1))
    assert secret == amplify(key, seed, ledger=ledger, block=1) != b""
    with pytest.raises(InputError, match="another seed"):
        amplify(key, draw(250_000), ledger=ledger, block=np.uint8(1))


def test_the_later_of_two_peers_with_one_routing_id_is_answered(service, context):
    peers = []  # kept open, as the connection of a machine that lost power is
    for seq in range(2):
        producer, asker = raw_socket(context, zmq.DEALER), raw_socket(context, zmq.REQ)
        peers += producer, asker
        for socket, name in (producer, "ingest"), (asker, "control"):
            socket.routing_id = b"bench"
            socket.connect(service.options[name])
        producer.send_multipart(batch_frames("s", seq, [seq], [0x80]))
        assert reply(producer) == (b"ack", {"stream": "s", "next": seq + 1})
        asker.send(msgpack.packb({"op": "status"}))
        assert msgpack.unpackb(asker.recv())["records"] == seq + 1
