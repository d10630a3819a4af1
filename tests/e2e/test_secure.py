"""Secure mode's server: keys, tokens, scopes, TLS and the bus."""
import contextlib
import datetime
import http.server
import json
import os
import re
import resource
import socket
import ssl
import subprocess
import threading
import time

import pytest

from audit_log import audited
from bus_clients import Listener, later, route
from harness import ROOT, Tap, run, wait_for
from secure import Key, SecureServer, Stream, bearer
from service import Service, read_head

VERSIONS = [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3]


@pytest.fixture(scope="module")
def secure():
    with SecureServer({"tls_names": ["lab.example", "*.lab.example", "192.0.2.7"]}) as server:
        server.start().create("web")
        yield server


@pytest.fixture(scope="module")
def service(secure):
    with Service(secure, "web") as running:
        yield running


def status(server, token, path="/api/sheds"):
    return server.api("GET", path, headers=bearer(token)).status


def routes():
    """Each line of the route table, as (method, pattern, the scopes that it must take)."""
    table = (ROOT / "actors/api/routes.c").read_text().partition("routes[] = {")[2]
    table = table.partition("\n};")[0]
    found = re.findall(r'\{"([A-Z]+)",\s+"([^"]+)"', table)
    assert len(found) == table.count("NEEDS_") > 30
    for method, pattern in found:
        # These are the API's rules, and not what the table says of itself.
        if pattern in ("/api/info", "/api/ssh-host-key"):
            yield method, pattern, None
        elif "/connect/" in pattern:
            yield method, pattern, {"control", "credentials"}
        else:
            yield method, pattern, {"credentials" if "/plugins/" in pattern else "control"}


def test_every_route_takes_only_its_scope():
    with SecureServer(token_ttl="1s") as brief, SecureServer() as server:
        brief.start()
        expired = [brief.mint(scope) for scope in ("control", "credentials")]
        server.start()
        wait_for(lambda: status(brief, expired[1], "/api/plugins/sheds") == 401, "the expiry")

        useless = [(server, ""), (server, expired[0]), *((brief, token) for token in expired)]

        def answer(which, method, pattern, token):
            with contextlib.closing(which.open(method, re.sub(r"\{\w+\}", "nothing", pattern), b"",
                                               bearer(token))) as connection:
                return connection.getresponse().status

        for method, pattern, scopes in routes():
            for which, token in useless:
                assert answer(which, method, pattern, token) == (401 if scopes else 200), pattern
            for scope in ("control", "credentials"):
                got = answer(server, method, pattern, server.token(scope))
                assert got != 401 and (got == 403) == (scope not in (scopes or {scope})), pattern


def test_bootstrap_prints_the_bundle(secure):
    done = secure.bootstrap("credentials", "host-agent")
    assert (done.returncode, done.stderr, done.stdout.count("\n")) == (0, "", 1)
    bundle = json.loads(done.stdout)
    assert re.fullmatch(r"shed_credentials_[\w-]{32}", bundle.pop("token"))
    assert re.fullmatch(r"[0-9a-f]{16}", bundle.pop("token_id"))
    expiry = datetime.datetime.strptime(bundle.pop("expires_at"), "%Y-%m-%dT%H:%M:%S%z")
    assert abs(expiry.timestamp() - time.time() - 24 * 3600) < 600
    assert bundle == {"http_port": secure.http_port, "https_port": secure.https_port,
                      "tls_cert_fingerprint": secure.pin(), "scope": "credentials"}
    assert json.loads(secure.ssh("_bootstrap", options=["-T"]).stdout)["scope"] == "control"
    done = secure.bootstrap("root")
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr == 'bootstrap: invalid scope "root"\n'


def test_an_open_server_mints_nothing_and_can_warn(make_server, tmp_path):
    listed, other = Key(tmp_path / "listed"), Key(tmp_path / "other")
    server = make_server({"auth": {"ssh": {"mode": "warn", "authorized_keys": [listed.line]}}})
    for key, warnings in [(listed, 0), (other, 1)]:
        done = server.ssh("_bootstrap", "control", options=key.options, check=False)
        assert (done.returncode, done.stderr) == (1, "bootstrap requires auth.ssh.mode: enforce\n")
        assert server.log().count("is not on the allowlist") == warnings


def test_only_listed_keys_log_in(secure, tmp_path):
    keys = [Key(tmp_path / kind, kind) for kind in ("ecdsa", "rsa", "ed25519")]
    for options in (keys[0].options, ["-o", "IdentitiesOnly=yes", "-o", "PubkeyAuthentication=no"]):
        done = secure.ssh("web", "true", options=options, check=False)
        assert done.returncode == 255 and "Permission denied" in done.stderr
    audited(secure, via="ssh", result="refused", reason="UNAUTHORIZED")
    text = f'{secure.key.line}# note\n {keys[0].line}{keys[1].line}from="192.0.2.1" {keys[2].line}'
    secure.keys_file.write_text(text, encoding="utf-16", newline="\r\n")
    assert [secure.bootstrap(key=key).returncode for key in keys] == [0, 0, 255]
    wait_for(lambda: "line 5: it must begin with a known type" in secure.log(), "the warning")
    secure.allow()


def test_a_refused_login_is_audited_with_its_key_and_cause(tmp_path):
    first, second = Key(tmp_path / "first"), Key(tmp_path / "second")
    with SecureServer(ssh={"max_auth_tries": 2}) as server:
        server.start()
        for key, options, reason in [(first, [], "UNAUTHORIZED"),
                                     (second, first.options, "TOO_MANY_ATTEMPTS")]:
            assert server.ssh("web", options=options + key.options, check=False).returncode == 255
            line = audited(server, via="ssh", result="refused", reason=reason)
            fingerprint = run(["ssh-keygen", "-lf", key.path]).stdout.split()[1]
            assert line["detail"] == {"offered_key": fingerprint} and "identity" not in line


def test_a_removal_that_could_not_be_read_at_first_takes_effect(tmp_path):
    key = Key(tmp_path / "key")
    with SecureServer() as server:
        server.allow(key)
        token = server.start().mint("control", key)
        limits = resource.prlimit(server.process.pid, resource.RLIMIT_NOFILE)
        resource.prlimit(server.process.pid, resource.RLIMIT_NOFILE, (20, limits[1]))
        server.allow()
        wait_for(lambda: "its keys stay as they were" in server.log(), "the read to fail")
        resource.prlimit(server.process.pid, resource.RLIMIT_NOFILE, limits)
        audited(server, action="key.remove")
        wait_for(lambda: status(server, token) == 401, "the purge")
        assert server.log().count("its keys stay as they were") == 1


def test_a_web_page_is_refused_even_with_a_token(secure):
    refused = secure.api("GET", "/api/sheds", headers={"Origin": "https://page.example"})
    assert (refused.status, refused.json["error"]["code"]) == (403, "FOREIGN_ORIGIN")


def test_answers_that_nobody_reads_do_not_use_up_the_descriptors():
    request = b"GET /api/info HTTP/1.1\r\nHost: localhost\r\n%s\r\n"
    with SecureServer() as server, contextlib.ExitStack() as stack:
        server.prefix = ["prlimit", "--nofile=400"]
        context = server.start().context()
        for _ in range(200):
            peer = stack.enter_context(socket.socket())
            peer.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)
            peer.settimeout(60)
            peer.connect(("127.0.0.1", server.https_port))
            with contextlib.suppress(ssl.SSLError, ConnectionError):  # at the limit of connections
                peer = stack.enter_context(context.wrap_socket(peer, server_hostname="localhost"))
                peer.sendall(request % b"" * 20 + request % b"Connection: close\r\n")
        assert len(os.listdir(f"/proc/{server.process.pid}/fd")) < 300
        assert status(server, server.token("control")) == 200


def test_strangers_learn_little(secure):
    assert status(secure, "", "/api/nothing") == 401
    assert status(secure, secure.token("control"), "/api/nothing") == 404
    lower = {"Authorization": "bearer " + secure.token("control")}
    refused = secure.api("GET", "/api/sheds", headers=lower)
    assert (refused.status, refused.json["error"]["code"]) == (401, "UNAUTHORIZED")
    info = secure.api("GET", "/api/info", headers={**bearer(""), "Host": "any.example"}).json
    assert (info["auth_mode"], info["https_port"]) == ("secure", secure.https_port)
    assert "memory_available_mb" not in info
    assert "memory_available_mb" in secure.api("GET", "/api/info").json
    assert status(secure, "stale", "/api/info?auth=required") == 401


def test_a_strangers_body_is_not_kept(secure):
    def resident_kb():
        with open(f"/proc/{secure.process.pid}/status") as file:
            return int(re.search(r"VmRSS:\s+(\d+)", file.read())[1])

    size, count = 2_000_000, 20
    with Stream(secure) as stream:
        stream.sendall(b"POST /api/sheds HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n"
                       b"Expect: 100-continue\r\n\r\n")
        assert read_head(stream).startswith("HTTP/1.1 401 ")
    with SecureServer() as secure, contextlib.ExitStack() as stack:
        # ASan would otherwise hold on to what has been freed.
        secure.env["ASAN_OPTIONS"] = "quarantine_size_mb=0"
        secure.start()
        streams = [stack.enter_context(Stream(secure)) for _ in range(count)]
        before = resident_kb()
        for stream, start in zip(streams, [b"POST /api/sheds", b"GET /api/info"] * count):
            stream.sendall(b"%s HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n%s"
                           % (start, size, bytes(size - 1)))
        assert resident_kb() - before < count * size / 1000 / 3
        streams[0].sendall(b"x")
        assert read_head(streams[0]).startswith("HTTP/1.1 401 ")


def test_the_api_is_https_only(secure):
    with socket.socket() as probe:
        assert probe.connect_ex(("127.0.0.1", secure.http_port)) != 0
    curl = ["curl", "-sS", "--noproxy", "*", "--cacert", secure.state / "tls_cert.pem"]
    address = f"127.0.0.1:{secure.https_port}/api/info"
    assert '"HTTPS_REQUIRED"' in run([*curl, f"http://{address}"]).stdout
    assert '"secure"' in run([*curl, f"https://{address}"]).stdout
    old = run([*curl, "--tls-max", "1.1", "--ciphers", "ALL:@SECLEVEL=0", f"https://{address}"],
              check=False)
    assert "alert protocol version" in old.stderr
    with Stream(secure) as stream:
        names = {name for _, name in stream.tls.getpeercert()["subjectAltName"]}
    assert names == {"localhost", "127.0.0.1", "0:0:0:0:0:0:0:1", "lab.example", "*.lab.example",
                     "192.0.2.7"}
    assert (secure.state / "tls_key.pem").stat().st_mode & 0o777 == 0o600


def test_a_stalled_handshake_is_cut_off():
    with SecureServer({"http_read_timeout": "1s"}) as server:
        with socket.create_connection(("127.0.0.1", server.start().https_port), 60) as stalled:
            stalled.sendall(b"\x16\x03\x01")
            assert stalled.recv(1) == b""


def test_only_our_own_certificate_is_made_again():
    with SecureServer({"tls_names": ["*.a.example", "::2"]}) as server:
        first = server.start().pin()
        server.restart()
        assert server.pin() == first
        server.config["tls_names"].append("b.example")
        server.restart()
        assert server.pin() != first
        cert, key = server.state / "tls_cert.pem", server.state / "tls_key.pem"
        run(["openssl", "req", "-x509", "-key", key, "-subj", "/CN=mine", "-out", cert])
        own = server.pin()
        server.restart()
        assert server.pin() == own == json.loads(server.bootstrap().stdout)["tls_cert_fingerprint"]
        server.stop()
        run(["openssl", "genpkey", "-algorithm", "ed25519", "-out", key])
        done = run(server.command("serve"), env=server.env, check=False)
        assert done.returncode == 1 and "cannot serve TLS with" in done.stderr


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("end", ["close_notify", "FIN"])
def test_the_client_ends_its_direction_first(secure, service, version, end):
    # The larger is still arriving while the connection passes from HTTP to the guest.
    for size in (5, 3_000_000):
        with Stream(secure, version) as stream:
            stream.sendall(secure.upgrade("web", service.port) + b"count\n" + bytes(size))
            if end == "FIN":
                stream.socket.shutdown(socket.SHUT_WR)
            else:
                stream.close_notify()
            assert read_head(stream).startswith("HTTP/1.1 101 ")
            assert stream.read_all() == b"%d" % size


@pytest.mark.parametrize("version", VERSIONS)
def test_the_guest_ends_its_direction_first(secure, service, version):
    with Stream(secure, version) as stream:
        token = secure.token("credentials")
        stream.sendall(secure.upgrade("web", service.port, token) + b"first\n")
        read_head(stream)
        assert stream.read_all() == b"bye"
        stream.sendall(bytes(100_000))
        stream.close_notify()
        assert service.number() == 100_000


def test_early_bytes_keep_their_order(secure, service):
    data = os.urandom(400_000)
    with Stream(secure) as stream:
        stream.sendall(secure.upgrade("web", service.port) + b"echo\n" + data)
        stream.close_notify()
        read_head(stream)
        assert stream.read_all() == data


def test_a_removed_key_loses_everything_and_others_nothing(secure, service, tmp_path):
    key = Key(tmp_path / "key")
    secure.allow(key)
    control, credentials = secure.mint("control", key), secure.mint("credentials", key)
    with contextlib.ExitStack() as stack:
        lost, kept = (stack.enter_context(Stream(secure)) for _ in range(2))
        for stream, token in [(lost, control), (kept, None)]:
            stream.sendall(secure.upgrade("web", service.port, token) + b"echo\n")
            read_head(stream)
        events = secure.open("GET", route("revoked", "messages"), headers=bearer(credentials))
        stack.callback(events.close)
        listener = events.getresponse()
        session = stack.enter_context(subprocess.Popen(
            secure.ssh_command("web", "echo in; cat", options=key.options), env=secure.env,
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True))
        assert session.stdout.readline() == "in\n"

        secure.allow()
        assert session.wait(60) == 255 and "no longer authorized" in session.stderr.read()
        with pytest.raises(http.client.IncompleteRead):
            listener.read()
        assert lost.socket.recv(1) == b""
        kept.sendall(b"still")
        assert kept.recv(5) == b"still"
    assert (status(secure, control), status(secure, secure.token("control"))) == (401, 200)
    with Listener(secure, "revoked"):
        secure.allow(key)
        assert status(secure, secure.mint("control", key)) == 200
        assert status(secure, control) == 401
    secure.allow()


@contextlib.contextmanager
def key_site(pages):
    """Serves `pages`, a map of paths to (status, text), and yields its URL."""
    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            code, text = pages[self.path]
            self.send_response(code)
            self.end_headers()
            self.wfile.write(text.encode())

        def log_message(self, *_):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as site:
        threading.Thread(target=site.serve_forever, args=[0.02], daemon=True).start()
        yield f"http://127.0.0.1:{site.server_port}"
        site.shutdown()


def test_only_a_good_refresh_takes_a_key_away(tmp_path):
    key = Key(tmp_path / "key")
    pages = {"/alice.keys": (200, key.line)}
    with key_site(pages) as url, SecureServer(ssh={
            "github_users": ["alice"], "github_url": url, "github_refresh": "1s"}) as server:
        token = server.start().mint("control", key)
        server.keys_file.rename(tmp_path / "away")
        pages["/alice.keys"] = (200, "<html>Log in to this network</html>")
        wait_for(lambda: "not a list of keys" in server.log() and "empty the file" in server.log(),
                 "both sources to fail")
        assert status(server, token) == status(server, server.mint("control")) == 200

        server.allow()
        pages["/alice.keys"] = (503, "")
        server.restart()
        wait_for(lambda: "status 503" in server.log(), "a refresh")
        token = server.mint("control", key)
        pages["/alice.keys"] = (200, "")
        wait_for(lambda: status(server, token) == 401, "the purge")
        assert (server.state / "github_keys/alice.keys").read_text() == ""


def test_a_request_is_answered_once_and_waits_for_a_listener(secure):
    def ask(number):
        return later(secure.ssh, "web", f"""curl -sS http://127.0.0.1:498/v1/publish -d \
            '{{"namespace":"once","type":"request","payload":{number},"timeout_ms":300000}}'""")

    with Listener(secure, "once") as listener:
        asked = [(ask(number), listener.next()) for number in range(3)]
        answers, requests = zip(*asked)
        for forged in [{"in_reply_to": "made-up"}, {"in_reply_to": ""}, {"shed": {"name": "other"}},
                       {"namespace": "other"}]:
            assert listener.respond(requests[1], "forged", **forged) == 403
        assert [listener.respond(requests[1], "one") for _ in range(2)] == [204, 403]
    with Listener(secure, "once") as listener:
        assert [listener.next(), listener.next()] == [requests[0], requests[2]]
        assert listener.respond(requests[0], "zero") == listener.respond(requests[2], "two") == 204
    assert [json.loads(each.result().stdout)["payload"] for each in answers] == [
        "zero", "one", "two"]


def test_a_token_shows_nowhere(secure):
    with Tap(secure) as tap:
        bundle = json.loads(secure.bootstrap().stdout)
        secure.api("DELETE", "/api/sheds/absent", headers=bearer(bundle["token"]))
        copies = tap.until(lambda copy: copy["type"] == "audit" and "absent" in str(copy))
    assert {"token_bundle", "token_admit"} <= {copy["type"] for copy in copies}
    audit = secure.state / "audit.log"
    wait_for(lambda: f"token {bundle['token_id']} of SHA256:" in audit.read_text(), "the line")
    assert bundle["token"][-32:] not in str(copies) + secure.log() + audit.read_text()
