"""A service whose config has less intensity_tolerance than its records says so."""

import pytest

from qkdpost import read_config
from qkdpost.config.writer import config_text
from qkdpost_services import Publisher
from support.service import FREE, RunningService, hardware

KEY = [0x80]


def with_tolerance(config_path, tolerance):
    config, path = read_config(config_path), config_path.with_name(f"{tolerance}.toml")
    link = config.link.replace(intensity_tolerance=tolerance)
    path.write_text(config_text(config.replace(link=link)))
    return path


def warnings(service):
    assert service.stop() == 0
    return [line for line in service.lines if "tolerance too small" in line]


@pytest.mark.parametrize(("stated", "warned"), [([0, 0.03, 0], 1), (0.02, 0), (0.01, 0)])
def test_a_producers_wider_tolerance_is_told_once_for_each_stream(
    config_path, tmp_path, stated, warned
):
    link = read_config(config_path).link.replace(intensity_tolerance=stated)
    with RunningService(with_tolerance(config_path, 0.02), ledger=tmp_path / "l") as service:
        for stream in "first", "second":
            with service.producer(stream, link=link) as producer:
                for pulse in range(3):
                    producer.send([pulse], KEY)
        assert service.status()["records"] == 6
        told = warnings(service)
    assert len(told) == 2 * warned
    assert all("[0.0, 0.03, 0.0], but is counted with [0.02," in line for line in told)


def test_so_is_a_publishers(config_path):
    link = read_config(config_path).link.replace(intensity_tolerance=0.03)
    with (
        Publisher(FREE, "run", link=link) as publisher,
        RunningService(config_path, subscribe=publisher.address) as service,
    ):
        publisher.wait_for_service()
        publisher.send([1], KEY)
        assert "too long" in service.wait_for_log("tolerance too small")["detail"]


def test_so_is_that_of_a_log_that_is_counted_again(config_path, tmp_path, context):
    wide, log = with_tolerance(config_path, 0.03), tmp_path / "run.qkdlog"
    with RunningService(wide, ledger=tmp_path / "l", record=log) as service:
        with service.producer("run") as producer:
            producer.send([1], KEY)
        assert not warnings(service)
    _silent, idle = hardware(context)
    for config, warned in (wide, 0), (config_path, 1):
        with RunningService(config, record=log, subscribe=idle) as service:
            assert service.status()["records"] == 1
            assert len(warnings(service)) == warned
