"""The CLI, its tunnels and the SDK's listener against a server in secure mode."""
import contextlib
import ctypes
import json
import os
import subprocess

import pytest
import yaml

from harness import BIN, FAST_BACKEND, free_ports, run, wait_for
from secure import Key, SecureServer
from service import Service, dial, finish

OTHER_PIN = "sha256:" + "ab" * 32


@pytest.fixture
def secure():
    with SecureServer() as server:
        yield server.start()


def failure(server, *arguments):
    done = server.shed(*arguments)
    assert done.returncode == 1 and "shed_control_" not in done.stderr, done
    return done.stderr


def edit_entry(server, **fields):
    config = yaml.safe_load(server.client_file.read_text())
    config["servers"]["test"].update(fields)
    server.client_file.write_text(yaml.safe_dump(config))


@contextlib.contextmanager
def background(server, name, *arguments):
    """Yields the process, and a function that gives what it has printed."""
    path = server.dir / name
    with open(path, "w") as output, subprocess.Popen(
            server.cli_command(*arguments), env=server.env, stdin=subprocess.DEVNULL, stdout=output,
            stderr=output) as process:
        try:
            yield process, path.read_text
        finally:
            process.terminate()


def test_add_does_the_whole_exchange(secure):
    address = f"127.0.0.1:{secure.https_port}"
    for arguments in [[address], [f"https://{address}/", "--tls-fingerprint", secure.pin().upper()],
                      [address, "--secure", "--fingerprint", secure.host_key_fingerprint()]]:
        secure.client_file.unlink(missing_ok=True)
        done = secure.shed("server", "add", *arguments)
        assert done.returncode == 0 and secure.pin() in done.stdout, done.stderr
    entry = secure.entry()
    assert list(entry) == ["host", "http_port", "ssh_port", "added_at", "api_url",
                           "tls_cert_fingerprint", "control_token", "control_token_expires_at"]
    assert secure.client_file.stat().st_mode & 0o777 == 0o600
    assert json.loads(secure.shed("list", "--json").stdout) == []
    assert secure.entry() == entry
    assert json.loads(secure.shed("server", "list", "--json").stdout) == [{
        "name": "test", "host": "127.0.0.1", "endpoint": f"https://{address}",
        "http_port": secure.http_port, "ssh_port": secure.ssh_port, "https_port": secure.https_port,
        "security": "secure", "tls_pinned": True, "tls_cert_fingerprint": secure.pin(),
        "status": "online", "default": True}]
    assert secure.shed("server", "list").stdout.split()[6:] == [
        "test", f"https://{address}", str(secure.ssh_port), "secure", "online", "*"]


def test_a_failed_add_writes_nothing(secure):
    add = ["server", "add", f"https://127.0.0.1:{secure.https_port}"]
    assert secure.pin() in failure(secure, *add, "--tls-fingerprint", OTHER_PIN)
    assert "64 hex digits" in failure(secure, *add, "--tls-fingerprint", "sha256:ab")
    assert "--trust-on-first-use" in failure(secure, *add, "--json")
    secure.key.path.unlink()
    assert "to its allowlist" in failure(secure, *add)
    assert not secure.client_file.exists() and not (secure.home / ".shed/known_hosts").exists()


def test_tokens_are_renewed_near_expiry_and_after_a_restart(secure):
    def refusals():
        return (secure.state / "audit.log").read_text().count("UNAUTHORIZED")

    secure.cli("list")
    tokens = [secure.entry()["control_token"]]
    edit_entry(secure, control_token_expires_at="2020-01-01T00:00:00Z", note="mine")
    secure.cli("list")
    tokens.append(secure.entry()["control_token"])
    secure.restart()
    assert refusals() == 0
    secure.cli("create", "web", "--server", "auto", "--backend", FAST_BACKEND)
    tokens.append(secure.entry()["control_token"])
    assert len(set(tokens)) == 3 and secure.entry()["note"] == "mine"
    assert secure.cli("exec", "web", "echo", "hello").stdout == "hello\n"
    edit_entry(secure, control_token="shed_control_stale")
    secure.cli("stop", "web")
    secure.stop()
    assert refusals() == 2


def test_a_changed_certificate_is_refused_until_it_is_accepted(secure):
    secure.cli("list")
    entry = secure.entry()
    (secure.state / "tls_cert.pem").unlink()
    secure.restart()
    for command in (["list"], ["bus", "listen", "news"]):
        said = failure(secure, *command)
        assert all(part in said for part in (entry["tls_cert_fingerprint"], secure.pin(),
                                             "shed server update test --refetch"))
    assert "certificate has changed" in secure.cli("server", "list").stderr
    assert secure.entry() == entry
    secure.cli("server", "update", "test", "--refetch")
    secure.cli("list")
    secure.cli("server", "update", "test", "--tls-fingerprint", OTHER_PIN)
    assert "certificate has changed" in failure(secure, "list")
    done = secure.cli("server", "update", "test", "--tls-fingerprint", secure.pin(), "--json")
    assert json.loads(done.stdout)["action"] == "updated"
    secure.cli("list")


def test_a_changed_host_key_is_refused_until_it_is_accepted(secure):
    secure.cli("list")
    for name in ("host_key", "host_key.pub"):
        (secure.state / name).unlink()
    secure.restart()
    for command in (["list"], ["bus", "listen", "news"]):
        assert "SSH host key" in failure(secure, *command)
    update = ["server", "update", "test", "--refetch"]
    assert f"has changed, to {secure.host_key_fingerprint()}" in failure(secure, *update)
    failure(secure, *update, "--fingerprint", "SHA256:other")
    secure.cli(*update, "--fingerprint", secure.host_key_fingerprint())
    secure.cli("list")


def test_an_entry_can_become_secure_and_never_goes_back(secure):
    auth = secure.config.pop("auth")
    secure.restart()
    assert secure.shed("server", "add", f"127.0.0.1:{secure.http_port}").returncode == 0
    secure.registered = True
    secure.config.update(auth=auth, https_port=secure.http_port)
    secure.restart()
    assert "--refetch" in failure(secure, "list")
    secure.cli("server", "update", "test", "--refetch")
    secure.cli("list")
    del secure.config["auth"]
    secure.restart()
    failure(secure, "server", "update", "test", "--refetch", "--trust-on-first-use")
    assert secure.entry()["tls_cert_fingerprint"] == secure.pin()


def test_a_tunnel_and_a_listener_outlast_a_restart_but_not_a_new_certificate(secure):
    def use(data):
        with Service(secure, "web", port=4000):
            assert finish(dial(local, b"echo\n" + data)) == data
            assert finish(dial(local, b"count\n" + data * 100)) == b"%d" % (len(data) * 100)
        answer = secure.ssh("web", """curl -sS http://127.0.0.1:498/v1/publish \
            -d '{"namespace":"news","type":"request","payload":7}'""")
        assert json.loads(answer.stdout)["payload"] == 7

    secure.create("web")
    local, = free_ports(1)
    with (background(secure, "tunnel", "tunnels", "start", "web", "-t", f"{local}:4000") as
          (tunnel, tunnel_said),
          background(secure, "bus", "bus", "listen", "news", "--exec", "cat") as (bus, bus_said)):
        wait_for(lambda: str(local) in tunnel_said() and "Listening" in bus_said(), "both")
        use(os.urandom(50_000))
        secure.restart()
        wait_for(lambda: bus_said().count("Listening") == 2, "the listener to return")
        wait_for(lambda: secure.api("GET", "/api/plugins/sheds").json["sheds"], "the shed")
        use(os.urandom(50_000))
        (secure.state / "tls_cert.pem").unlink()
        secure.restart()
        assert (tunnel.wait(60), bus.wait(60)) == (1, 1)
        assert "certificate has changed" in tunnel_said() and secure.pin() in bus_said()


def test_a_removed_key_is_told_of_and_a_listener_returns_with_it(secure):
    secure.cli("list")
    with background(secure, "bus", "bus", "listen", "news") as (_, said):
        wait_for(lambda: "Listening" in said(), "the listener")
        secure.keys_file.write_text("")
        wait_for(lambda: "is your key on its allowlist?" in said(), "the warning")
        done = secure.cli("server", "list", "--json")
        assert json.loads(done.stdout)[0]["status"] == "offline"
        assert "to its allowlist" in done.stderr
        secure.allow()
        wait_for(lambda: said().count("Listening") == 2, "the listener to return")


def test_config_validate_warns_of_a_missing_key_file():
    with SecureServer() as server:
        server.write_config()
        assert run(server.command("config-validate"), env=server.env).stderr == ""
        server.keys_file.unlink()
        done = run(server.command("config-validate"), env=server.env)
        assert str(server.keys_file) in done.stderr


def test_the_sdk_takes_a_fixed_token_or_a_key_of_its_own(secure):
    sdk = ctypes.CDLL(str(BIN.parent / "lib/libshed.so"))
    for name in ("shed_host_new", "shed_envelope_parse"):
        getattr(sdk, name).restype = ctypes.c_void_p
    sdk.shed_error_code.restype = ctypes.c_char_p
    text = b'{"id":"1","namespace":"news","type":"request","shed":{"name":"web"}}'
    request = ctypes.c_void_p(sdk.shed_envelope_parse(text, ctypes.c_size_t(len(text)), None))

    def refusal(setter, *arguments, scheme="https"):
        """Why a response to a request that was never made fails."""
        url = f"{scheme}://127.0.0.1:{secure.https_port}".encode()
        host, error = ctypes.c_void_p(sdk.shed_host_new(url, None)), ctypes.c_void_p()
        sdk.shed_host_set_tls_fingerprint(host, secure.pin().encode(), None)
        assert not (setter(host, *arguments, ctypes.byref(error)) & 1
                    and sdk.shed_host_respond(host, request, None, ctypes.byref(error)) & 1)
        sdk.shed_host_free(host)
        return sdk.shed_error_code(error).decode()

    token = secure.token("credentials").encode()
    assert refusal(sdk.shed_host_set_token, token) == "FORBIDDEN"
    assert refusal(sdk.shed_host_set_token, token + b"x") == "UNAUTHORIZED"
    assert refusal(sdk.shed_host_set_token, token + b"\r\nA: b") == "INVALID_ARGUMENT"
    assert refusal(sdk.shed_host_set_token, token, scheme="http") == "INVALID_ARGUMENT"
    ssh = [sdk.shed_host_set_bootstrap, b"127.0.0.1", secure.ssh_port,
           bytes(secure.dir / "known_hosts")]
    assert refusal(*ssh, bytes(secure.key.path)) == "FORBIDDEN"
    assert refusal(*ssh, bytes(Key(secure.dir / "stranger").path)) == "NO_TOKEN"
