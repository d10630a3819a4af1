"""The Connect API and the ports route, against real guests."""
import concurrent.futures
import contextlib
import os
import pathlib
import random
import resource
import select
import socket

import pytest

from harness import Tap, read_events, wait_for
from service import Service, connect, dial, finish, read_all, read_head, upgrade_request

MIB = 1 << 20
EVENTS = {"Accept": "text/event-stream"}


@pytest.fixture(scope="module")
def service(server, shed):
    with Service(server, shed) as running:
        yield running


def sockets_of(server):
    found = set()
    for entry in pathlib.Path(f"/proc/{server.process.pid}/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            found.add(os.readlink(entry))
    return found


def test_the_answer_is_an_upgrade_whatever_the_request_says(server, shed, service):
    for headers in ["", "Connection: close\r\n", "Upgrade: websocket\r\n"]:
        request = f"GET /api/sheds/{shed}/connect/{service.port} HTTP/1.1\r\nHost: 127.0.0.1\r\n"
        peer = dial(server.http_port, f"{request}{headers}\r\n".encode())
        status, *lines = read_head(peer).splitlines()
        assert status == "HTTP/1.1 101 Switching Protocols"
        assert {"Connection: Upgrade", "Upgrade: shed-tcp"} <= set(lines)
        peer.sendall(b"echo\nhello")
        assert finish(peer) == b"hello"


@pytest.mark.every_backend
def test_every_byte_arrives_in_both_directions_at_once(server, shed, service):
    data = random.Random(1).randbytes(4 * MIB)
    with connect(server, shed, service.port, b"echo\n") as peer:
        with concurrent.futures.ThreadPoolExecutor() as pool:
            echoed = pool.submit(read_all, peer)
            peer.sendall(data)
            peer.shutdown(socket.SHUT_WR)
            assert echoed.result() == data


@pytest.mark.parametrize("size", [0, 1, 20_000, 70_000, 3 * MIB])
def test_bytes_and_their_end_may_come_along_with_the_request(server, shed, service, size):
    request = upgrade_request(shed, service.port) + b"count\n" + bytes(size)
    for _ in range(5):
        head, _, rest = finish(dial(server.http_port, request)).partition(b"\r\n\r\n")
        assert head.startswith(b"HTTP/1.1 101 ") and int(rest) == size


@pytest.mark.every_backend
def test_the_client_sends_on_after_the_service_has_ended_its_direction(server, shed, service):
    with connect(server, shed, service.port, b"first\n") as peer:
        assert read_all(peer) == b"bye"
        peer.sendall(bytes(2 * MIB))
    assert service.number() == 2 * MIB


@pytest.mark.every_backend
def test_a_stalled_reader_holds_back_only_its_own_sender_and_loses_nothing(server, shed, service):
    with connect(server, shed, service.port, b"echo\n") as stalled:
        sent = 0
        while select.select([], [stalled], [], 0.3)[1]:
            sent += stalled.send(bytes(65536))
            assert sent < 256 * MIB
        assert finish(connect(server, shed, service.port, b"echo\nlively")) == b"lively"
        assert len(finish(stalled)) == sent


@pytest.mark.every_backend
def test_a_service_on_the_ipv6_loopback_alone_is_reached_and_listed(server, shed):
    with Service(server, shed, "::1") as six:
        assert finish(connect(server, shed, six.port, b"echo\nsix")) == b"six"
        assert {"port": six.port} in server.api("GET", f"/api/sheds/{shed}/ports").json["ports"]


def test_errors_name_their_cause(server, shed, new_shed):
    stopped = new_shed()
    server.api("POST", f"/api/sheds/{stopped}/stop")
    cases = [(f"{shed}/connect/{port}", 400, "INVALID_PORT", "from 1 to 65535")
             for port in ["0", "65536", "-1", "+80", "http", "80%0A", "9" * 30]]
    cases.append((f"{shed}/connect/9", 502, "CONNECT_FAILED", ":9: connection refused"))
    for route in ["connect/80", "ports"]:
        cases += [(f"absent/{route}", 404, "SHED_NOT_FOUND", "'absent' not found"),
                  (f"{stopped}/{route}", 503, "SHED_NOT_RUNNING", f"'{stopped}' is not running")]
    for path, status, code, cause in cases:
        for headers in [{"Connection": "Upgrade", "Upgrade": "shed-tcp"}, EVENTS]:
            response = server.api("GET", f"/api/sheds/{path}", headers=headers)
            assert (response.status, response.json["error"]["code"]) == (status, code), path
            assert cause in response.json["error"]["message"]
    with dial(server.http_port, upgrade_request(shed, 80).replace(b"1.1", b"1.0")) as old:
        assert b"only in HTTP/1.1" in read_all(old)


@pytest.mark.every_backend
def test_a_stop_ends_the_streams_and_the_watch(server, new_shed):
    name = new_shed()
    with Service(server, name) as held, connect(server, name, held.port, b"idle\n") as peer:
        watch = server.open("GET", f"/api/sheds/{name}/ports", headers=EVENTS)
        events = read_events(watch.getresponse())
        assert next(events)[0] == "ports"
        assert server.api("POST", f"/api/sheds/{name}/stop").status == 200
        assert read_all(peer) == b"held"
        assert list(events)[-1][0] == "error"


def test_a_watch_follows_the_ports_that_can_be_reached(server, new_shed):
    name = new_shed()
    with contextlib.closing(server.open("GET", f"/api/sheds/{name}/ports", None, EVENTS)) as watch:
        events = read_events(watch.getresponse())
        assert next(events) == ("ports", {"ports": []})
        with Service(server, name, "127.0.0.2", 4000), Service(server, name, "0.0.0.0", 4001):
            assert next(events) == ("ports", {"ports": [{"port": 4001}]})
        assert next(events) == ("ports", {"ports": []})


def test_the_monitor_never_shows_a_streams_bytes(server, shed, service):
    with Tap(server) as tap:
        assert finish(connect(server, shed, service.port, b"echo\nhunter2")) == b"hunter2"
        assert "hunter2" not in str(tap.until(lambda copy: copy["type"] == "tunnel_splice"))


def test_a_thousand_streams_hold_two_descriptors_each_and_give_them_back(server, shed):
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    before = sockets_of(server)
    with contextlib.ExitStack() as stack, Service(server, shed) as holder:
        for _ in range(1000):
            assert stack.enter_context(connect(server, shed, holder.port, b"idle\n")).recv(4)
        assert 2000 <= len(sockets_of(server) - before) < 2050
    wait_for(lambda: sockets_of(server) <= before, "the descriptors to be closed")


def test_past_the_limit_a_stream_is_refused_and_the_server_works_on(make_server):
    server = make_server(prefix=["prlimit", "--nofile=400"])
    name = server.create("small")["name"]
    with contextlib.ExitStack() as stack, Service(server, name) as holder:
        for _ in range(100):
            stack.enter_context(connect(server, name, holder.port, b"idle\n"))
        assert server.get(name)["status"] == "running"
        refusal = server.api("GET", f"/api/sheds/{name}/connect/{holder.port}")
        assert refusal.status == 503 and "limit of 100 tunnels" in refusal.json["error"]["message"]
        server.stop()
