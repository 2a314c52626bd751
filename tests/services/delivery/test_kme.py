"""Real servers at both sites, asked over TLS."""

import base64
import datetime
import json
import resource
import shutil
import signal
import socket
import ssl
import subprocess
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from http.client import HTTPException, HTTPSConnection

import pytest
import trustme

from qkdpost_services.delivery.server import LIMITS
from qkdpost_services.storage.site.database import SiteDatabase
from qkdpost_services.storage.site.stock import Stock
from support import rounds
from support.processes import Link
from support.service import PATIENCE
from support.stocks import fill

NOT_FOUND = "one or more keys specified are not found on KME"


class Kme:
    def __init__(self, link, side, *flags):
        self.tls, self._link = link.folder / side / "tls", link
        self._arguments = "kme", "--site", side, "--listen", "127.0.0.1:0", *flags
        self.start()
        self.context = self.client()

    def start(self):
        self.process = self._link.start(*self._arguments)
        self.url = self.process.wait_for("serving")["url"]
        self.port = int(self.url.rpartition(":")[2])

    def files(self, name="sae"):
        return [str(self.tls / each) for each in (f"{name}.pem", f"{name}.key", "ca.pem")]

    def client(self, files=None):
        context = ssl.create_default_context(cafile=self.tls / "ca.pem")
        context.verify_flags |= ssl.VERIFY_X509_STRICT  # as from Python 3.13 on
        context.load_cert_chain(*(files or self.files())[:2])
        return context

    def ask(self, path, body=None, context=None, host="localhost", method=None):
        method = method or ("GET" if body is None else "POST")
        body = json.dumps(body) if isinstance(body, dict) else body
        options = {"context": context or self.context, "timeout": PATIENCE}
        with closing(HTTPSConnection(host, self.port, **options)) as connection:
            connection.request(method, f"/api/v1/keys/{path}", body)
            response = connection.getresponse()
            return response.status, json.loads(response.read())

    def keys(self, *arguments, **options):
        status, answer = self.ask(*arguments, **options)
        assert status == 200, answer
        return {key["key_ID"]: base64.b64decode(key["key"]) for key in answer["keys"]}

    def stored(self, slave="bob"):
        return self.ask(f"{slave}/status")[1]["stored_key_count"]

    def refusal(self):
        return self.process.wait_for("handshake refused")["detail"]


def named(ids):
    return {"key_IDs": [{"key_ID": each} for each in ids]}


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    with Link(tmp_path_factory.mktemp("link"), hosts=["KME.Lab.example", "10.0.0.5"]) as link:
        fill(link.sites, 1_000_000)
        yield Kme(link, "alice"), Kme(link, "bob")


@pytest.mark.parametrize(
    ("path", "body", "sizes"),
    [
        ("enc_keys", None, [32]),
        ("enc_keys?number=3&size=8", None, [1] * 3),
        ("enc_keys", "", [32]),
        ("enc_keys", {"number": 1024, "size": 64.0, "extension_optional": [{"a": 1}]}, [8] * 1024),
        ("enc_keys", {"size": "65536", "number": None, "extension_mandatory": []}, [8192]),
    ],
)
def test_a_key_comes_once_at_each_site_in_either_direction(servers, path, body, sizes):
    for near, far, master, slave in (*servers, "alice", "bob"), (*servers[::-1], "bob", "alice"):
        keys = near.keys(f"{slave}/{path}", body)
        assert [len(key) for key in keys.values()] == sizes
        first, *others = keys
        assert near.ask(f"{master}/dec_keys?key_ID={first}")[0] == 400
        fetched = far.keys(f"{master}/dec_keys?key_ID={uuid.UUID(first)}")
        assert fetched | (far.keys(f"{master}/dec_keys", named(others)) if others else {}) == keys
        assert far.ask(f"{master}/dec_keys", named([first]))[1]["message"] == NOT_FOUND


def test_the_status_has_the_standards_fields(servers):
    alice, bob = servers[0].ask("bob/status")[1], servers[1].ask("alice/status", {})[1]
    assert alice.pop("source_KME_ID") == bob["target_KME_ID"] != bob["source_KME_ID"]
    assert alice.pop("target_KME_ID") == bob["source_KME_ID"]
    servers[0].keys("bob/enc_keys?size=512")
    assert alice.pop("stored_key_count") - 2 == servers[0].stored()
    assert alice == {
        "master_SAE_ID": "alice",
        "slave_SAE_ID": "bob",
        "key_size": 256,
        "max_key_count": 2**23,
        "max_key_per_request": 1024,
        "max_key_size": 65536,
        "min_key_size": 8,
        "max_SAE_ID_count": 0,
    }


@pytest.mark.parametrize(
    ("path", "body", "status", "words"),
    [
        ("bob/enc_keys?size=12", None, 400, "size shall be a multiple of 8"),
        ("bob/enc_keys?size=0", None, 400, "min_key_size"),
        ("bob/enc_keys?size=65544", None, 400, "max_key_size"),
        ("bob/enc_keys?number=0", None, 400, "max_key_per_request"),
        ("bob/enc_keys?number=1025", None, 400, "max_key_per_request"),
        ("bob/enc_keys?number=1024&size=65536", None, 503, "not enough key"),
        ("bob/enc_keys?number=1&number=2", None, 400, "twice"),
        ("bob/enc_keys?Size=512", None, 400, "did you mean 'size'"),
        ("bob/enc_keys", {"number": True}, 400, "whole number"),
        ("bob/enc_keys", '{"size": NaN}', 400, "whole number"),
        ("bob/enc_keys", {"extension_mandatory": [{"a": 1}]}, 400, "not all extension_mandatory"),
        ("bob/enc_keys", {"additional_slave_SAE_IDs": ["carol"]}, 400, "max_SAE_ID_count"),
        ("bob/enc_keys", "number=2", 400, "JSON object"),
        ("bob/enc_keys", "[" * 100_000, 400, "JSON object"),
        ("bob/enc_keys", " " * 2_000_000, 400, "131,072 bytes"),
        ("alice/enc_keys", None, 400, "no SAE of the other site"),
        ("bob/dec_keys", None, 400, "name the keys"),
        ("bob/dec_keys", {"key_IDs": ["a"]}, 400, "name the keys"),
        ("bob/dec_keys", named("a" * 1025), 400, "max_key_per_request"),
        (f"bob/dec_keys?key_ID={uuid.UUID(int=31, version=4)}", None, 400, NOT_FOUND),
        ("bob/keys", None, 404, "the routes are"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_refusal_names_its_rule_and_takes_nothing(servers, path, body, status, words):
    before = servers[0].stored()
    found, answer = servers[0].ask(path, body)
    assert (found, words in answer["message"], servers[0].stored()) == (status, True, before)


def test_strangers_get_nothing_and_the_log_says_why(servers):
    alice, bob = servers
    bare, distrusting = ssl.create_default_context(cafile=alice.tls / "ca.pem"), bob.client()
    for context, cause in (
        (bare, "sent no certificate"),
        (alice.client(bob.files()), "from another CA"),
        (distrusting, "does not trust the CA"),
    ):
        with pytest.raises(ssl.SSLError, match=r"ALERT|VERIFY_FAILED"):
            alice.ask("bob/enc_keys", context=context)
        assert cause in alice.refusal()
    with socket.create_connection(("127.0.0.1", alice.port)) as plain:
        plain.sendall(b"GET /api/v1/keys/bob/status HTTP/1.0\r\n\r\n")
        assert "use https://" in alice.refusal()
    for host, cause in ("kme.lab.example", "hung up"), ("10.0.0.5", "hung up"), ("x", "rejects"):
        with socket.create_connection(("127.0.0.1", alice.port)) as plain:
            try:
                alice.context.wrap_socket(plain, server_hostname=host).close()
            except ssl.SSLCertVerificationError:
                assert host == "x"
        assert cause in alice.refusal()


def test_an_added_client_gets_its_own_keys_and_no_others(servers, qkdpost_cli):
    alice, bob = servers
    qkdpost_cli("certify", "--site", bob.tls.parent, "--sae", "vpn.2")
    assert (
        "never replaced"
        in qkdpost_cli("certify", "--site", bob.tls.parent, "--sae", "vpn.2", code=2).stderr
    )
    assert (
        "SAE id" in qkdpost_cli("certify", "--site", bob.tls.parent, "--sae", "../x", code=2).stderr
    )
    added = bob.client(bob.files("sae-vpn.2"))
    added.maximum_version = ssl.TLSVersion.TLSv1_2
    for slave, context, other in ("bob", bob.context, added), ("vpn.2", added, bob.context):
        keys = alice.keys(f"{slave}/enc_keys")
        assert bob.ask("alice/dec_keys", named(keys), other)[1]["message"] == NOT_FOUND
        assert bob.keys("alice/dec_keys", named(keys), context) == keys


def test_a_client_that_leaves_while_the_store_is_busy_takes_nothing(servers):
    alice, before = servers[0], servers[0].stored()
    impatient = HTTPSConnection("localhost", alice.port, context=alice.context)
    impatient.connect()
    with SiteDatabase(alice.tls.parent) as database, database.changing(), closing(impatient):
        impatient.request("GET", "/api/v1/keys/bob/enc_keys")
        impatient.sock.settimeout(0.3)
        with pytest.raises(TimeoutError):
            impatient.getresponse()
    assert alice.stored() == before


def test_a_renewal_keeps_the_old_names_and_one_that_fails_keeps_the_files(tmp_path, qkdpost_cli):
    def no_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))

    with Link(tmp_path, hosts=["kme.example"]) as link:
        files = {path: path.read_bytes() for path in (link.sites[1] / "tls").iterdir()}
        renew = "certify", "--site", "bob", "--host", "10.0.0.5"
        qkdpost_cli(*renew, code=1, preexec_fn=no_room)
        assert files == {path: path.read_bytes() for path in (link.sites[1] / "tls").iterdir()}
        assert "::1, kme.example, 10.0.0.5." in qkdpost_cli(*renew).stdout


def test_a_ca_of_ones_own_admits_only_the_listed_saes(tmp_path, qkdpost_cli):
    authority, past = trustme.CA(), datetime.datetime(2001, 1, 1)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("localhost").private_key_and_cert_chain_pem.write_to_path(
        tmp_path / "s.pem"
    )

    def client(name, **options):
        authority.configure_trust(context := ssl.create_default_context())
        authority.issue_cert("client.example", common_name=name, **options).configure_cert(context)
        return context

    with Link(tmp_path) as link:
        own = "--ca", "ca.pem", "--cert", "s.pem"
        start = "kme", "--site", "alice", "--listen", "127.0.0.1:0", *own
        assert "--ca needs --sae" in qkdpost_cli(*start, code=2).stderr
        mixed = qkdpost_cli(*start, "--sae", "a", "--key", "bob/tls/kme.key", code=2)
        assert "do not belong together" in mixed.stderr
        kme = Kme(link, "alice", *own, "--sae", "spare, here", "--peer-sae", "there")
        for name, path, status in (
            ("here", "there/enc_keys", 503),
            ("here", "their/enc_keys", 400),
            ("there", "here/status", 401),
            (None, "there/status", 401),
        ):
            assert kme.ask(path, context=client(name))[0] == status
        with pytest.raises(ssl.SSLError):
            kme.ask("there/status", context=client("here", not_after=past))
        assert "expired" in kme.refusal()
        assert '"stopped"' in kme.process.end(signal=signal.SIGTERM)


def test_past_the_limit_of_connections_a_request_is_told_to_wait(tmp_path):
    with Link(tmp_path) as link, ExitStack() as idle:
        kme = Kme(link, "alice")
        for _ in range(LIMITS.clients + 1):
            plain = socket.create_connection(("127.0.0.1", kme.port))
            idle.enter_context(kme.context.wrap_socket(plain, server_hostname="localhost"))
        assert kme.ask("bob/status") == (
            503,
            {"message": "Over 256 connections are open. Try again."},
        )


@pytest.mark.soak
def test_many_clients_at_both_sites_and_kills_never_get_a_byte_twice(tmp_path):
    with Link(tmp_path) as link:
        halves, kmes = fill(link.sites, 2**25), {side: Kme(link, side) for side in ("alice", "bob")}
        taken, fetched, stop, served = [], [], threading.Event(), threading.Semaphore(0)

        def client(master, slave):
            while not stop.is_set():
                with suppress(OSError, HTTPException):
                    keys = kmes[master].keys(f"{slave}/enc_keys?number=2")
                    taken.extend(keys.items())
                    for _ in range(2):
                        answer = kmes[slave].ask(f"{master}/dec_keys", named(keys))[1]
                        fetched.extend(
                            (key["key_ID"], key["key"]) for key in answer.get("keys", ())
                        )
                    served.release()
                    continue
                stop.wait(0.05)  # its server is starting

        def beside():
            with SiteDatabase(link.sites[0]) as database:
                while not stop.wait(0.01):
                    taken.extend(Stock(database).take(1, 256, "alice", "bob"))

        with ThreadPoolExecutor(7) as pool:
            jobs = [
                pool.submit(client, *sides) for sides in [("alice", "bob"), ("bob", "alice")] * 3
            ]
            jobs.append(pool.submit(beside))
            try:
                for side in ["alice", "bob"] * rounds(1):
                    assert all(served.acquire(timeout=PATIENCE) for _ in range(30))
                    kmes[side].process.kill()
                    kmes[side].start()
            finally:
                stop.set()
        assert [job.result() for job in jobs] == [None] * 7
    keys = dict(taken)
    assert (
        len(taken)
        == len(keys)
        == len(set(keys.values()))
        > len(fetched)
        == len(dict(fetched))
        > 100
    )
    assert all(keys[name] == base64.b64decode(key) for name, key in fetched)
    used = {half[at : at + 32] for half in halves for at in range(0, 64 * len(keys), 32)}
    assert set(keys.values()) <= used


def test_curl(servers):
    if not shutil.which("curl"):
        pytest.skip("curl is not installed")

    def curl(kme, path, *flags):
        options = [
            f
            for pair in zip(["--cert", "--key", "--cacert"], kme.files(), strict=True)
            for f in pair
        ]
        command = [
            "curl",
            "-sS",
            "--noproxy",
            "*",
            *options,
            *flags,
            f"{kme.url}/api/v1/keys/{path}",
        ]
        return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)["keys"]

    keys = curl(servers[0], "bob/enc_keys", "-d", '{"number": 100}')
    ids = json.dumps(named(key["key_ID"] for key in keys))
    assert curl(servers[1], "alice/dec_keys", "-d", ids) == keys


def test_etsi_qkd_014_client(servers):
    library = pytest.importorskip("etsi_qkd_014_client")
    alice, bob = (library.QKD014Client(f"127.0.0.1:{kme.port}", *kme.files()) for kme in servers)
    assert alice.get_status("bob")[1].stored_key_count == servers[0].stored()
    for options in {}, {"number": 3, "size": 512}:
        keys = {key.key_id: key.key for key in alice.get_key("bob", **options)[1].keys}
        assert {
            k.key_id: k.key for k in bob.get_key_with_key_IDs("alice", list(keys))[1].keys
        } == keys
    status, error = bob.get_key_with_key_IDs("alice", list(keys))
    assert (status, error.message) == (400, NOT_FOUND)


def test_qkdsec_and_all_of_its_doctors_probes_that_follow_the_standard(servers, monkeypatch):
    library, doctor = (pytest.importorskip(f"qkdsec.{name}") for name in ("client", "doctor"))
    for name in "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE":  # they would outrank its `verify`
        monkeypatch.delenv(name, raising=False)
    alice, bob = (
        library.ETSI014Client(kme.url, client_cert=tuple(kme.files()[:2]), verify=kme.files()[2])
        for kme in servers
    )
    with alice, bob:
        keys = alice.get_enc_keys("bob", number=2, size=256)
        assert bob.get_dec_keys("alice", key_ids=[key.key_id for key in keys]) == keys
        report = doctor.run_all(alice, slave_sae_id="bob")
    others = {
        probe.name: probe.status.value for probe in report.results if probe.status.value != "pass"
    }
    assert others.keys() == {"dec_keys_roundtrip", "error_contract_404"}, others
