import asyncio
import re
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from email.utils import parsedate_to_datetime
from http import HTTPStatus

import pytest

from qkdpost import InputError
from qkdpost_services.dashboard import Dashboard
from qkdpost_services.dashboard.server import LIMITS, Server, ThriftySelector, _CpuBudget
from qkdpost_services.transport.http import Response
from qkdpost_services.transport.listener import Hosts, listen, url_of
from support.dashboard import Rig, connect, fetch


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    with (
        Rig(tmp_path_factory.mktemp("server") / "ledger") as rig,
        Dashboard("127.0.0.1:0", rig.path, insecure=False) as dashboard,
    ):
        dashboard.update(rig.status.to_map())
        yield dashboard.url


def exchange(url, request):
    with connect(url) as client, client.makefile("rb") as reply:
        client.sendall(request)
        return reply.read()


@pytest.mark.parametrize("path", ["/", "/page.css", "/live.js", "/icon.svg", "/alerts.yml"])
def test_every_reply_forbids_what_the_page_does_not_need(url, path):
    response = fetch(url, path)
    assert (response.status, bool(response.text)) == (200, True)
    policy = response.headers["Content-Security-Policy"]
    assert policy.startswith("default-src 'none'")
    assert "unsafe" not in policy
    assert response.headers["X-Content-Type-Options"] == "nosniff"


@pytest.mark.parametrize("method", ["POST", "PUT", "DELETE", "OPTIONS"])
def test_only_get_and_head_are_allowed(url, method):
    response = fetch(url, method=method)
    assert (response.status, response.headers["Allow"]) == (405, "GET, HEAD")


def test_head_gives_the_headers_of_get_and_no_body(url):
    head, get = (
        re.sub(b"Date: .*", b"", exchange(url, method + b" /live.js HTTP/1.0\r\n\r\n"))
        for method in (b"HEAD", b"GET")
    )
    assert head == get[: get.index(b"\r\n\r\n") + 4] != get


@pytest.mark.parametrize("path", ["/", "/metrics", "/healthz", "/live.js"])
def test_another_sites_name_is_refused_on_every_route(url, path):
    response = fetch(url, path, Host="rebound.example:8080")
    assert (response.status, "Host header" in response.text) == (403, True)


@pytest.mark.parametrize("path", ["/../routes.py", "/static/page.css", "/%2e%2e/x", "//live.js"])
def test_nothing_but_the_listed_files_is_served(url, path):
    assert fetch(url, path).status == 404


@pytest.mark.parametrize(
    ("request_bytes", "code"),
    [
        (b"GET / HTTP/1.1\r\n\r\n", b"400"),
        (b"GET / HTTP/1.1\r\nHost: localhost\r\nHost: other.example\r\n\r\n", b"400"),
        (b"\xff\x00 nonsense\r\n\r\n", b"400"),
        (b"GET / HTTP/1.1\r\nHost: localhost\r\nCookie: " + b"c" * 50_000 + b"\r\n\r\n", b"431"),
        (b"GET / HTTP/1.0\r\nhost: localhost\r\nCookie: " + b"c" * 20_000 + b"\r\n\r\n", b"200"),
        (b"GET /healthz HTTP/1.0\r\n\r\n", b"200"),
        (b"\r\nGET / HTTP/1.1\r\nHost: localhost\r\n\r\n", b"200"),
        (b"GET http://localhost:1?last=5 HTTP/1.1\r\nHost: other.example\r\n\r\n", b"200"),
        (b"GET http://other.example/ HTTP/1.1\r\nHost: localhost\r\n\r\n", b"403"),
        (b"GET http://[ HTTP/1.1\r\nHost: localhost\r\n\r\n", b"400"),
        (b"POST / HTTP/1.0\r\nContent-Length: 99999\r\n\r\n" + b"b" * 99_999, b"405"),
    ],
    ids=lambda value: repr(value[:40]),
)
def test_a_request_must_be_well_formed_and_small(url, request_bytes, code):
    assert exchange(url, request_bytes).split()[1] == code


def test_a_client_that_has_nothing_more_to_send_is_still_answered(url):
    with connect(url) as client:
        client.sendall(b"GET /healthz HTTP/1.0\r\n\r\n")
        client.shutdown(socket.SHUT_WR)
        assert client.recv(12) == b"HTTP/1.1 200"


def test_a_reply_is_dated(url):
    before = int(time.time())
    assert before <= parsedate_to_datetime(fetch(url).headers["Date"]).timestamp() <= time.time()


def test_stalled_clients_are_dropped_to_let_others_in(url):
    with ExitStack() as stack:
        stalled = [stack.enter_context(connect(url)) for _ in range(LIMITS.connections + 20)]
        assert fetch(url, "/live.js").status == 200
        assert stalled[0].recv(1) == b""
        stalled[-1].sendall(b"GET /live.js HTTP/1.1\r\nHost: localhost\r\n\r\n")
        assert stalled[-1].recv(12) == b"HTTP/1.1 200"


def test_a_crowd_is_answered_in_full(url):
    with ThreadPoolExecutor(32) as crowd:
        assert set(crowd.map(lambda _: fetch(url).status, range(150))) == {200}


def test_a_budget_allows_a_burst_and_then_only_its_share(monkeypatch):
    now, budget = 100.0, _CpuBudget(0.05)
    monkeypatch.setattr(time, "monotonic", lambda: now)
    for request in range(10_000):
        now += 0.01
        rest = budget.charge(0.01)
        assert request > 10 or rest == 0
        now += rest
    assert 10_000 * 0.01 / (now - 100) == pytest.approx(0.05, rel=0.01)


def test_the_event_loop_rests_for_the_time_that_it_has_used(monkeypatch):
    used, rests = iter([0.0, 0.2, 1.25]), []
    monkeypatch.setattr(time, "process_time", lambda: next(used))
    monkeypatch.setattr(time, "monotonic", lambda: 100.0)
    monkeypatch.setattr(time, "sleep", rests.append)
    with ThriftySelector() as selector:
        assert selector.select(0) == selector.select(0) == []
    assert rests == [pytest.approx((1.25 - 0.25) / 0.05)]


def test_a_health_check_passes_a_queue_of_costly_pages():
    answered = []

    def answer(target):
        until = time.process_time() + 0.15 * ("?" in target)
        while time.process_time() < until:
            pass
        answered.append(target)
        return Response.text(HTTPStatus.OK, "ok")

    async def ask_all(listener, targets):
        serving = asyncio.create_task(Server(answer, Hosts(listener, "")).serve(listener))
        with ExitStack() as stack:
            for target in targets:
                client = stack.enter_context(connect(url_of(listener)))
                client.sendall(f"GET {target} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
            await asyncio.to_thread(client.recv, 1)
        serving.cancel()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        asyncio.run(ask_all(listener, [*(f"/?last={n}" for n in range(9)), "/healthz"]))
    assert answered.index("/healthz") < 4


@pytest.mark.parametrize(
    "address",
    ["8080", ":8080", "127.0.0.1", "127.0.0.1:65536", "127.0.0.1:-1", "::1:80", "http://a:1", ""],
)
def test_an_address_must_be_host_and_port(address):
    with pytest.raises(InputError, match="must be HOST:PORT"):
        listen(address, insecure=True)


@pytest.mark.parametrize("address", ["0.0.0.0:0", "*:0", "[::]:0", "lab.example:0", "lo:0"])
def test_an_address_beyond_loopback_needs_the_flag(address):
    with pytest.raises(InputError, match="--insecure"):
        listen(address, insecure=False)


def test_a_busy_address_is_named(url):
    with pytest.raises(InputError, match=r"127\.0\.0\.1:\d+: cannot bind: Address already in use"):
        listen(url.removeprefix("http://"), insecure=False)


@pytest.mark.parametrize("host", ["localhost", "[::1]"])
def test_loopback_may_be_named_or_ipv6(host):
    try:
        listener, _ = listen(f"{host}:*", insecure=False)
    except InputError as error:
        if host == "localhost" or "cannot bind" not in str(error):
            raise
        pytest.skip("this machine has no IPv6")
    with listener:
        shown = host.replace("localhost", "127.0.0.1")
        assert url_of(listener) == f"http://{shown}:{listener.getsockname()[1]}"


def test_hosts_on_loopback_are_loopback_with_any_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        hosts = Hosts(listener, "127.0.0.1")
    assert all(map(hosts.allow, ["localhost", " LOCALHOST.:9000", "127.0.0.1:1", "[::1]:8080"]))
    strangers = ["localhost.example", "127.0.0.1.example", "localhost@a.example", "192.0.2.7", ""]
    assert not any(map(hosts.allow, [*strangers, "lo", "localhost:80:80", "*"]))


def test_hosts_beyond_loopback_are_numbers_and_our_own_names():
    with socket.socket() as unbound:  # its address reads as 0.0.0.0
        hosts = Hosts(unbound, "qkd.lab.example")
    assert all(map(hosts.allow, ["192.0.2.7:8080", "qkd.lab.example:80", socket.gethostname()]))
    assert not any(map(hosts.allow, ["lab.example", "x.qkd.lab.example"]))
