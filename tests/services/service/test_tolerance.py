"""A service whose config has less intensity_tolerance than its records says so."""

import pytest
import zmq

from qkdpost import Batch, read_config, replay
from qkdpost.blocks import MAX_BLOCK_WARNINGS
from qkdpost.config.writer import config_text
from qkdpost.formats import wire
from qkdpost.records import MAX_WARNINGS
from qkdpost_services import Publisher
from support.service import FREE, RunningService, hardware, raw_socket, reply

KEY = [0x80]


def link_with(config_path, tolerance):
    return read_config(config_path).link.replace(intensity_tolerance=tolerance)


def config_with(config_path, tolerance):
    config, path = read_config(config_path), config_path.with_name(f"{tolerance}.toml")
    path.write_text(config_text(config.replace(link=link_with(config_path, tolerance))))
    return path


def close_block(service):
    with service.control() as control:
        return control.close_block()


def cautions(block):
    return [text for text in block["warnings"] if "intensity_tolerance" in text]


def logged(service):
    assert service.stop() == 0
    return [line for line in service.lines if "tolerance too small" in line]


def test_a_producers_wider_tolerance_stays_with_its_blocks_and_in_the_log(config_path, tmp_path):
    config, log, blocks, told = config_with(config_path, 0.02), tmp_path / "run.qkdlog", [], []
    with RunningService(config, ledger=tmp_path / "l", record=log) as service:
        for first, stated in (0, 0.02), (2, [0, 0.03, 0]), (4, 0.01):
            with service.producer("run", link=link_with(config_path, stated)) as producer:
                producer.send([first], KEY)
                producer.send([first + 1], KEY)
            told.append("Tolerance too small" in str(service.status()["warnings"]))
            blocks.append(close_block(service))
        assert len(logged(service)) == 1
    assert told[:2] == [False, True]  # before the block closes
    same, [wider], narrower = map(cautions, blocks)
    assert same == narrower == []
    assert "= [0.0, 0.03, 0.0], but are counted with [0.02, 0.02, 0.02]" in wider
    assert wider in "".join(service.lines)
    with pytest.warns(UserWarning, match="too long unless"):
        assert [cautions(block) for block in replay(log, config=config)] == [[], [wider], []]
    assert not any(map(cautions, replay(log, config=config_with(config_path, 0.03))))


def test_so_does_a_publishers(config_path):
    with (
        Publisher(FREE, "run", link=link_with(config_path, 0.03)) as publisher,
        RunningService(config_path, subscribe=publisher.address) as service,
    ):
        publisher.wait_for_service()
        publisher.send([1], KEY)
        service.wait_until(lambda status: status["records"])
        assert "too long" in cautions(close_block(service))[0]


def test_that_warning_outlasts_a_flood_of_others(config_path, tmp_path):
    with RunningService(config_path, ledger=tmp_path / "l") as service:
        with service.producer("run") as producer:
            for pulse in range(MAX_BLOCK_WARNINGS + 1):
                producer.send([pulse], KEY, warnings=[f"note {pulse}"])
        with service.producer("run", link=link_with(config_path, 0.03)) as producer:
            producer.send([1000], KEY)
        block = close_block(service)
    assert block["warnings"][MAX_BLOCK_WARNINGS] == "Further warnings were left out."
    assert len(cautions(block)) == 1


def test_a_batch_full_of_warnings_makes_room_for_that_one(config_path, tmp_path, context):
    full = tuple(map(str, range(MAX_WARNINGS)))
    batch = Batch("run", 0, [1], KEY, warnings=full, link=link_with(config_path, 0.03))
    with RunningService(config_path, ledger=tmp_path / "l") as service:
        producer = raw_socket(context, zmq.DEALER)
        producer.connect(service.options["ingest"])
        producer.send_multipart(wire.encode_batch(batch))
        assert reply(producer) == (b"ack", {"stream": "run", "next": 1})
        assert len(cautions(close_block(service))) == 1
        assert len(logged(service)) == 1


def test_a_log_that_is_counted_again_tells_of_a_tolerance_that_was_wider_for_a_while(
    config_path, tmp_path, context
):
    log, (_silent, idle) = tmp_path / "run.qkdlog", hardware(context)
    for pulse, tolerance in enumerate([0.01, 0.03, 0.01]):
        config = config_with(config_path, tolerance)
        with RunningService(config, ledger=tmp_path / "l", record=log) as service:
            with service.producer("run") as producer:
                producer.send([pulse], KEY)
            close_block(service)
            assert not logged(service)
    for tolerance, warnings in (0.03, 0), (0.01, 1):
        config = config_with(config_path, tolerance)
        with RunningService(config, record=log, subscribe=idle) as service:
            assert [len(cautions(block)) for block in service.blocks()] == [0, warnings, 0]
            assert len(logged(service)) == warnings
