import stat
import threading

import msgpack
import pytest
import zmq
import zmq.auth

from qkdpost import InputError
from qkdpost_services import ClientKeys, Publisher, Subscriber
from qkdpost_services.transport import addresses, curve
from support.service import FREE, PATIENCE, RunningService, batch_frames, raw_socket

FAILED = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)


@pytest.fixture
def keys(tmp_path):
    (tmp_path / "allowed").mkdir()
    for name in "server", "allowed/lab", "stranger":
        curve.generate(tmp_path / name)

    def load(name):
        return ClientKeys.load(tmp_path / f"{name}.key_secret", tmp_path / "server.key")

    return {"lab": load("allowed/lab"), "stranger": load("stranger"), "none": None}


def closed_service(config, folder, keys, **options):
    files = {"curve_key": folder / "server.key_secret", "allow": folder / "allowed"}
    return RunningService(config, keys=keys["lab"], ledger=folder / "l", **files, **options)


def outsider(context, kind, keys):
    """A socket, and one that tells when its handshake has failed."""
    socket = raw_socket(context, kind)
    if keys:
        keys.apply(socket)
    return socket, socket.get_monitor_socket(FAILED)


@pytest.mark.parametrize("who", ["stranger", "none"])
def test_an_unlisted_key_gets_nothing_in_and_nothing_out(
    who, keys, small_config, tmp_path, context
):
    source, source_failed = outsider(context, zmq.XPUB, keys[who])
    source.bind(FREE)
    address = source.last_endpoint.decode()
    with closed_service(small_config, tmp_path, keys, subscribe=address) as service:
        sockets, failures = [source], [source_failed]
        for name, kind, frames in [
            ("ingest", zmq.DEALER, batch_frames("evil", 0, [1], [0x80])),
            ("control", zmq.REQ, [msgpack.packb({"op": "status"})]),
            ("publish", zmq.XSUB, [b"\x01"]),
        ]:
            socket, failed = outsider(context, kind, keys[who])
            socket.connect(service.options[name])
            socket.send_multipart(frames)
            sockets.append(socket)
            failures.append(failed)
        for failed in failures:
            assert failed.poll(1000 * PATIENCE)
        source.send_multipart(batch_frames("evil", 0, [1], [0x80]))

        with service.subscriber() as subscriber, service.producer("s") as producer:
            producer.send(range(100), [0x80] * 100)
            assert next(subscriber.blocks(timeout=PATIENCE))["stream"] == "s"
        assert service.status()["records"] == 100
        assert not any(socket.poll(0) for socket in sockets)
        if who == "stranger":
            assert keys[who].public.decode() in service.wait_for_log("client refused")["detail"]


def test_listed_hardware_is_heard_after_a_stranger_held_its_address(
    keys, small_config, tmp_path, qkdpost_cli
):
    stranger = Publisher(FREE, "evil", keys=keys["stranger"])
    with closed_service(small_config, tmp_path, keys, subscribe=stranger.address) as service:
        service.wait_for_log("client refused")
        stranger.close()
        with Publisher(stranger.address, "s", keys=keys["lab"]) as publisher:
            publisher.wait_for_service()
            publisher.send([1], [0x80])
            service.wait_until(lambda status: status["records"] == 1)
        pair = "--curve-key", "allowed/lab.key_secret", "--server-key", "server.key"
        assert (
            "Block 1" in qkdpost_cli("close", "--control", service.options["control"], *pair).stdout
        )


def test_clients_that_were_refused_are_served_once_their_key_is_listed(
    keys, small_config, tmp_path
):
    late = keys["stranger"]
    with (
        closed_service(small_config, tmp_path, keys) as service,
        Subscriber(service.options["publish"], service.options["control"], keys=late) as subscriber,
        service.control(keys=late) as control,
        service.producer("s", keys=late) as producer,
    ):
        for _ in range(4):  # the subscriber has two sockets
            service.wait_for_log("client refused")
        service.stop()
        (tmp_path / "stranger.key").rename(tmp_path / "allowed" / "stranger.key")
        service.start()
        assert control.status()["records"] == 0
        # It comes after the subscriber has fetched what it missed, so it must be heard of.
        later = threading.Timer(1, producer.send, [range(100), [0x80] * 100])
        later.start()
        assert next(subscriber.blocks(timeout=PATIENCE))["block"] == 1
        later.join()


@pytest.mark.parametrize("option", ["--ingest", "--publish", "--control"])
def test_binding_beyond_loopback_in_clear_is_refused(option, config_path, qkdpost_cli):
    serve = "serve", "--config", config_path, "--ledger", "l", "--ingest", FREE
    assert "--insecure" in qkdpost_cli(*serve, option, "tcp://*:*", code=2).stderr


def test_the_explicit_flag_allows_it_with_a_warning(config_path):
    with RunningService(config_path, "--insecure", publish="tcp://*:*") as service:
        assert service.serving["publish"].startswith("tcp://0.0.0.0:")
        assert "No CURVE" in service.status()["warnings"][0]["text"]


def test_only_loopback_and_ipc_are_local():
    for host in "127.0.0.1", "127.8.0.1", "localhost", "[::1]", "lo":
        assert addresses.is_local(f"tcp://{host}:5")
    for host in "*", "0.0.0.0", "[::]", "eth0", "127.0.0.1.example.org", "127.0.0.1:1;192.0.2.1":
        assert not addresses.is_local(f"tcp://{host}:5")
    assert addresses.is_local("ipc:///run/qkdpost")


def test_keygen_writes_standard_certificates_and_never_overwrites(qkdpost_cli, tmp_path):
    printed = qkdpost_cli("keygen", "bob")
    public, secret = zmq.auth.load_certificate(tmp_path / "bob.key_secret")
    assert zmq.auth.load_certificate(tmp_path / "bob.key") == (zmq.curve_public(secret), None)
    assert stat.S_IMODE((tmp_path / "bob.key_secret").stat().st_mode) == 0o600
    assert secret.decode() not in printed.stdout + printed.stderr
    assert "never overwritten" in qkdpost_cli("keygen", "bob", code=2).stderr
    assert zmq.auth.load_certificate(tmp_path / "bob.key")[0] == public


def test_the_wrong_key_file_is_named(keys, tmp_path, config_path):
    with pytest.raises(InputError, match=r"server\.key: holds no secret key"):
        ClientKeys.load(tmp_path / "server.key", tmp_path / "server.key")
    with pytest.raises(InputError, match="not a ZeroMQ CURVE certificate"):
        ClientKeys.load(config_path, tmp_path / "server.key")
