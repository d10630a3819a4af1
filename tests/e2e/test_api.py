"""The HTTP API's bodies, statuses and codes, and what it does with bad requests."""
import datetime
import json
import socket

import pytest

from harness import read_events, run, wait_for

SSE = {"Accept": "text/event-stream"}


def assert_error(response, status, code):
    assert (response.status, response.json["error"]["code"]) == (status, code), response.body
    assert list(response.json) == ["error"] and response.json["error"]["message"]


def raw(server, request):
    with socket.create_connection(("127.0.0.1", server.http_port), timeout=60) as connection:
        connection.sendall(request)
        return connection.makefile("rb").read()


def test_info(server):
    info = server.api("GET", "/api/info").json
    assert info.pop("version") and info.pop("memory_available_mb")
    assert info == {"name": "test", "ssh_port": server.ssh_port, "http_port": server.http_port,
                    "backend": server.backend, "auth_mode": "open", "default_image": "base"}


def test_host_key_is_the_one_that_ssh_presents(server):
    key = server.api("GET", "/api/ssh-host-key").json["host_key"]
    scanned = run(["ssh-keyscan", "-t", "ed25519", "-p", server.ssh_port, "127.0.0.1"]).stdout
    assert key.endswith("\n") and key.split()[:2] == scanned.split()[1:3]


def test_empty_list_is_an_array(make_server):
    assert make_server().api("GET", "/api/sheds").body == b'{"sheds":[]}\n'


@pytest.mark.every_backend
def test_shed_object(server, shed):
    found = wait_for(lambda: "last_healthy" in server.get(shed) and server.get(shed), "a heartbeat")
    assert (found["name"], found["status"], found["backend"]) == (shed, "running", server.backend)
    assert (found["cpus"], found["memory_mb"], found["image"]) == (2, 1024, "base")
    assert found["container_id"] == f"{server.backend.replace('firecracker', 'fc')}-{shed}"
    assert found["pid"] in server.helpers(shed)
    assert found["image_digest"].startswith("sha256:") and found["ip_address"]
    assert found["rootfs_path"] == str(server.state / "uppers" / shed / "upper.ext4")
    assert "landing_dir" not in found and "error" not in found
    times = [datetime.datetime.fromisoformat(found[key]) for key in ("created_at", "last_healthy")]
    assert times == sorted(times) and datetime.datetime.fromisoformat(found["started_at"])
    assert shed in [each["name"] for each in server.api("GET", "/api/sheds").json["sheds"]]


def test_conflicts(server, shed):
    assert_error(server.api("POST", "/api/sheds", {"name": shed}), 409, "SHED_ALREADY_EXISTS")
    assert_error(server.api("POST", f"/api/sheds/{shed}/start"), 409, "SHED_ALREADY_RUNNING")


@pytest.mark.parametrize("method, suffix", [("GET", ""), ("DELETE", ""), ("POST", "/start"),
                                            ("POST", "/stop")])
@pytest.mark.parametrize("name", ["absent", "..", "..%2Fuppers", "%FF%1B%5B0m", "x" * 5000])
def test_unknown_shed(server, method, suffix, name):
    assert_error(server.api(method, f"/api/sheds/{name}{suffix}"), 404, "SHED_NOT_FOUND")


@pytest.mark.parametrize("name", [None, 7, "", "Upper", "9lives", "-a", "a-", "a_b", "a.b", "a/b",
                                  "../a", "a b", "a\n", "café", "a" * 64, "_api"])
@pytest.mark.parametrize("headers", [{}, SSE])
def test_bad_name(server, name, headers):
    assert_error(server.api("POST", "/api/sheds", {"name": name}, headers), 400,
                 "INVALID_SHED_NAME")


@pytest.mark.parametrize("body", [b"", b"{", b"[]", b"null", b'{"name":"a"} x', b'{"name":"\xff"}',
                                  b'{"name":"a\\u0000b"}', b"[" * 100000], ids=lambda b: b[:20])
def test_malformed_json(server, body):
    assert_error(server.api("POST", "/api/sheds", body), 400, "INVALID_SHED_NAME")


@pytest.mark.parametrize("fields, code", [
    ({"cpus": -1}, "INVALID_REQUEST"), ({"cpus": 33}, "INVALID_REQUEST"),
    ({"cpus": "2"}, "INVALID_REQUEST"), ({"cpus": 1.5}, "INVALID_REQUEST"),
    ({"memory_mb": 127}, "INVALID_REQUEST"), ({"memory_mb": 2**32 + 512}, "INVALID_REQUEST"),
    ({"upper_size_bytes": 2**30 - 1}, "INVALID_REQUEST"), ({"image": 1}, "INVALID_REQUEST"),
    ({"upper_size_bytes": 100 * 2**30 + 1}, "INVALID_REQUEST"),
    ({"backend": "xen"}, "BACKEND_NOT_ENABLED"), ({"image": "no such"}, "UNKNOWN_IMAGE")])
@pytest.mark.parametrize("headers", [{}, SSE])
def test_bad_field_leaves_the_name_free(server, fields, code, headers):
    assert_error(server.api("POST", "/api/sheds", {"name": "bad", **fields}, headers), 400, code)
    assert server.get("bad") is None and not (server.state / "instances/bad").exists()


@pytest.mark.parametrize("key, value", [("with_layers", "true"), ("platform", ["linux/arm64"])])
def test_a_pull_ignores_no_mistyped_field(server, key, value):
    body = {"docker_ref": f"127.0.0.1:{server.http_port}/none", "tag": "none", key: value}
    response = server.api("POST", "/api/images/pull", body)
    assert_error(response, 400, "INVALID_REQUEST")
    assert f"'{key}' must be" in response.json["error"]["message"]


def test_name_clash_is_an_error_event_in_both_shapes(server, shed):
    response = server.open("POST", "/api/sheds", {"name": shed}, SSE).getresponse()
    assert (response.status, response.headers["Content-Type"]) == (200, "text/event-stream")
    [(name, data)] = read_events(response)
    error = {"code": "SHED_ALREADY_EXISTS", "message": f"shed '{shed}' already exists"}
    assert (name, data) == ("error", {"error": error, **error})


@pytest.mark.parametrize("way", [[], ["-H", "Expect:"], ["-H", "Transfer-Encoding: chunked"]])
def test_oversized_body(server, way):
    body = json.dumps({"name": "big", "padding": "x" * 3_000_000})
    done = run(["curl", "-sS", "--noproxy", "*", "-w", "%{http_code}", "--data-binary", "@-", *way,
                f"http://127.0.0.1:{server.http_port}/api/sheds"], input=body)
    text, status = done.stdout.rsplit("\n", 1)
    assert (status, json.loads(text)["error"]["code"]) == ("413", "BODY_TOO_LARGE")


@pytest.mark.parametrize("path", ["/", "/api", "/api/sheds//", "/api/sheds/a/b/c", "/api/sheds/a%",
                                  "/api/sheds/a%00", "/api/infos"])
def test_unknown_route(server, path):
    assert_error(server.api("GET", path), 404, "NOT_FOUND")


def test_unknown_method_names_the_allowed_ones(server):
    response = server.api("PUT", "/api/sheds")
    assert_error(response, 405, "METHOD_NOT_ALLOWED")
    assert response.headers["Allow"] == "GET, POST"


def test_pipelined_requests_are_answered_in_order(server):
    answer = raw(server, b"GET /api/sheds/one HTTP/1.1\r\nHost: localhost\r\n\r\n"
                         b"GET /api/sheds/two HTTP/1.1\r\nHost: localhost\r\n"
                         b"Connection: close\r\n\r\n")
    assert 0 < answer.index(b"'one' not found") < answer.index(b"'two' not found")


def test_silent_clients_hold_up_nobody(server):
    idle = [socket.create_connection(("127.0.0.1", server.http_port)) for _ in range(200)]
    for each in idle:
        each.sendall(b"POST /api/sheds HTTP/1.1\r\nContent-Length: 10\r\n\r\n{")
    assert server.api("GET", "/api/sheds").status == 200
    for each in idle:
        each.close()
