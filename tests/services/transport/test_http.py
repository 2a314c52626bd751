import asyncio
import gc
import socket
import ssl
import threading
from contextlib import closing, contextmanager, suppress
from http import HTTPStatus
from http.client import HTTPConnection, HTTPSConnection

import pytest
import trustme

from qkdpost_services.transport.http import HttpServer, Limits, Response
from support.service import PATIENCE

LIMITS = Limits(connections=4, connection_seconds=PATIENCE, head_bytes=1000, body_bytes=100)


async def echo(request):
    if request.target == "/fail":
        raise RuntimeError("a fault of ours")
    if request.target.startswith("/slow/"):
        for _ in range(100):  # turns of the loop, in which the server sees what the client did
            await asyncio.sleep(0)
        return Response(HTTPStatus.OK, "text/plain", b"a" * int(request.target[6:]))
    names = dict(pair for part in (request.certificate or {}).get("subject", ()) for pair in part)
    return Response.text(HTTPStatus.OK, f"{names.get('commonName')} {request.body.decode()}")


@contextmanager
def serving(limits=LIMITS, tls=None):
    with socket.create_server(("127.0.0.1", 0)) as listener, asyncio.Runner() as runner:
        loop = runner.get_loop()
        task = loop.create_task(HttpServer(echo, limits, {}, tls).serve(listener))
        thread = threading.Thread(target=loop.run_until_complete, args=[asyncio.wait([task])])
        thread.start()
        try:
            yield listener.getsockname()
        finally:
            loop.call_soon_threadsafe(task.cancel)
            thread.join()


def post(connection, path="/", body="hello"):
    with closing(connection):
        connection.request("POST", path, body)
        response = connection.getresponse()
        return response.status, response.read().decode()


def test_only_a_client_with_our_authoritys_certificate_is_answered_and_it_is_named():
    ours, theirs = trustme.CA(), trustme.CA()
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    tls.verify_mode = ssl.CERT_REQUIRED
    ours.issue_cert("127.0.0.1").configure_cert(tls)
    ours.configure_trust(tls)

    def ask(authority):
        context = ssl.create_default_context()
        ours.configure_trust(context)
        if authority:
            authority.issue_cert("client.example", common_name="alice").configure_cert(context)
        return post(HTTPSConnection(*place, context=context, timeout=PATIENCE))

    with serving(tls=tls) as place:
        for stranger in None, theirs:
            with pytest.raises((ssl.SSLError, ConnectionError)):
                ask(stranger)
        assert ask(ours) == (200, "alice hello\n")


def test_a_body_is_taken_up_to_its_limit():
    with serving() as place:
        assert post(HTTPConnection(*place), body="b" * 100) == (200, f"None {'b' * 100}\n")
        assert post(HTTPConnection(*place), body=b"b" * 101)[0] == 400


def test_a_refusal_ends_cleanly_though_the_body_is_unread():
    with serving() as place, socket.create_connection(place, PATIENCE) as client:
        client.sendall(b"POST / HTTP/1.0\r\nContent-Length: 70000\r\n\r\n" + b"b" * 70_000)
        with client.makefile("rb") as answer:
            assert answer.read().startswith(b"HTTP/1.1 400")


@pytest.mark.parametrize("size", [1, 20_000_000])
def test_a_client_that_stops_sending_gets_the_whole_of_a_slow_answer(size):
    for _ in range(10):
        with serving() as place, socket.create_connection(place, PATIENCE) as client:
            client.sendall(b"GET /slow/%d HTTP/1.0\r\n\r\n" % size)
            client.shutdown(socket.SHUT_WR)
            with client.makefile("rb") as answer:
                assert len(answer.read().partition(b"\r\n\r\n")[2]) == size


def test_a_client_that_leaves_in_mid_answer_is_no_fault(capsys, caplog):
    with serving(LIMITS._replace(connections=1)) as place:
        with socket.create_connection(place, PATIENCE) as client:
            client.sendall(b"GET /slow/20000000 HTTP/1.0\r\n\r\n")
            assert client.recv(12) == b"HTTP/1.1 200"
        assert post(HTTPConnection(*place))[0] == 200
    gc.collect()  # a task's unseen exception is logged when it is freed
    assert (capsys.readouterr().err, caplog.text) == ("", "")


@pytest.mark.parametrize(("size", "code"), [(1000, b"200"), (1001, b"431")])
def test_a_head_is_taken_up_to_its_limit(size, code):
    with serving() as place, socket.create_connection(place, PATIENCE) as client:
        client.sendall(b"GET / HTTP/1.0\r\nA: ".ljust(size - 4, b"a") + b"\r\n\r\n")
        assert client.recv(12) == b"HTTP/1.1 " + code


@pytest.mark.parametrize(
    ("limits", "sent"),
    [
        (LIMITS._replace(connection_seconds=0.05), b"GET / HT"),
        (LIMITS._replace(connection_seconds=10 * PATIENCE), b"GET /" + b"a" * 20_000),
    ],
    ids=["too slow", "too long"],
)
def test_a_request_without_end_is_dropped(limits, sent):
    with serving(limits) as place, socket.create_connection(place, PATIENCE) as client:
        client.sendall(sent)
        with suppress(ConnectionResetError):
            assert client.recv(1) == b""


def test_a_fault_is_logged_once_and_shown_to_no_client(capsys):
    with serving() as place:
        for _ in range(2):
            assert post(HTTPConnection(*place), "/fail") == (500, "See the service's log.\n")
    assert capsys.readouterr().err.count("RuntimeError: a fault of ours") == 1
