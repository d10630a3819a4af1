"""An agent that lies, floods or stalls harms only its own shed."""
import contextlib
import json
import os
import pathlib
import select
import signal
import socket
import struct
import subprocess

import pytest

from bus_clients import Listener, later
from census import holdings
from fake_agent import CHANNEL_PORT, EXEC_PORT, PROXY_PORT, FakeAgent, message, result, says
from harness import Server, Tap, wait_for
from memory_cap import check_peak, start_capped
from secure import SecureServer
from service import connect, dial, read_all, read_head, upgrade_request
from test_agent import DATA, EXIT, MESSAGE, MIB, STDERR, frame

pytestmark = pytest.mark.container

# With this many descriptors, so many requests and so many calls may wait for one guest.
FILES, REQUESTS, CALLS = 1024, 64, 128
ESCAPES = "\x1b[2J\x1b]0;title\x07\x9b31m\r"
SESSIONS, PORTS, CONNECT = (f"/api/sheds/bad/{end}" for end in ("sessions", "ports", "connect/80"))


def header(kind, length):
    return struct.pack(">BI", kind, length)


def heartbeat(problem="", started="2026-01-02T03:04:05Z"):
    return message("system:health", {"started_at": started, "extensions": {
        "op": {"guest": ESCAPES, "host": 1e300, "error": problem}, "made-up": {}}})


def is_plain(text):
    return not set(text) & set("\x1b\x07\x9b\r")


@pytest.fixture(scope="module")
def town(backend):
    """A server under the cap with the shed "good", and two whose agents are fakes."""
    config = {"default_backend": backend, "extensions": {"enabled": ["op"]}}
    with Server(config) as server, contextlib.ExitStack() as stack:
        server.start()
        for name in ("good", "bad", "doomed"):
            server.create(name)
        server.stop()
        agents = [stack.enter_context(FakeAgent(server, name)) for name in ("bad", "doomed")]
        start_capped(server, "prlimit", f"--nofile={FILES}")
        wait_for(lambda: len(server.api("GET", "/api/plugins/sheds").json["sheds"]) == 3, "them")
        check_unharmed(server)
        yield server, *agents


@pytest.fixture
def server(town):
    return town[0]


@pytest.fixture
def bad(town):
    """After the test, the server must hold no more than before, and have logged little."""
    server, agent, _ = town
    agent.tell()
    before, logged = holdings([server.process.pid]), len(server.log())
    yield agent
    agent.behave()

    def back():
        now = holdings([server.process.pid])
        return now.descriptors <= before.descriptors + 4 and now.threads <= before.threads

    wait_for(back, "the server to let go")
    check_peak(server)
    assert len(server.log()) - logged < 8192 and is_plain(server.log())


def check_unharmed(server):
    """The good shed works over SSH, Connect and the bus, and is listed."""
    assert server.ssh("good", "echo here").stdout == "here\n"
    body = b'{"namespace":"well","payload":"asked"}'
    post = b"POST /v1/publish HTTP/1.0\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body)
    with Listener(server, "well") as listener, connect(server, "good", 498, post) as peer:
        request = listener.next()
        assert (request["shed"]["name"], request["payload"]) == ("good", "asked")
        assert listener.respond(request, "answered") == 204
        assert b'"answered"' in read_all(peer)
    sheds = {each["name"]: each for each in server.api("GET", "/api/sheds").json["sheds"]}
    assert sheds["good"]["status"] == "running"


def complaint(server, path):
    answer = server.api("GET", path)
    assert answer.status >= 500, answer.body
    return answer.json["error"]["message"]


def test_lies_on_the_channel(server, bad):
    deep = heartbeat(ESCAPES + "x" * 100000)[5:].replace(b"{}", b"[" * 2000 + b"]" * 2000)
    bad.tell(b"".join([
        *(message(namespace, {"error": ESCAPES}, type="response", in_reply_to=reply_to)
          for namespace in ("system:health", "system:control") for reply_to in ("nothing", None)),
        message("system:control", {"op": "poweroff"}, type="request", shed={"name": "good"}),
        message("system:health", {"started_at": "2020-01-01T00:00:00Z"}, shed={"name": "good"}),
        *(heartbeat(started=when) for when in ("9999-12-31T23:59:59Z", "0001-01-01T00:00:00Z", 7)),
        *(frame(MESSAGE, b'{"namespace":"system:health","type":"event","payload":%s}' % payload)
          for payload in (b"[" * 9000 + b"]" * 9000, b'{"a":' * 9000 + b"1" + b"}" * 9000,
                          b'{"started_at":1e999999}', b"9" * 100000, b'"\xff"')),
        message(ESCAPES), message("lie", id=ESCAPES, type=ESCAPES), message(None), frame(0xff),
        frame(EXIT, {"code": 0}), frame(MESSAGE, deep)]))
    wait_for(lambda: "title" in str(server.get("bad").get("extensions")), "the heartbeat")
    health = server.get("bad")["extensions"]
    assert list(health) == ["op"] and len(health["op"]["error"]) <= 512
    assert (health["op"]["guest"], health["op"]["host"]) == ("unknown", "unknown")
    assert server.get("bad")["started_at"].startswith("2026-01-02")
    assert not server.get("good").get("started_at", "").startswith("2020")
    listing = server.cli("list", "-vv", text=False).stdout.decode()
    assert "title" in listing and is_plain(listing)
    check_unharmed(server)


def test_a_channel_that_keeps_breaking_is_one_warning(server, bad):
    for fatal in (header(MESSAGE, 2**32 - 1), message("lie", final="yes"), message(5)):
        bad.break_channel(fatal)
    assert server.log().count("lost the channel to shed 'bad'") == 1


def test_the_monitor_shows_no_escapes(server, bad):
    for flags in ([], ["--json"]):
        with subprocess.Popen(server.command("monitor", *flags), stdout=subprocess.PIPE) as monitor:
            try:
                os.set_blocking(monitor.stdout.fileno(), False)
                shown = bytearray()

                def whole():
                    bad.tell(message("lie", id=ESCAPES))
                    shown.extend(monitor.stdout.read() or b"")
                    return b"31m" in shown

                wait_for(whole, "the monitor")
                assert is_plain(shown.decode(errors="replace"))
            finally:
                monitor.kill()


@pytest.mark.parametrize("port, path, lie, said", [
    (EXEC_PORT, SESSIONS, header(DATA, 2**32 - 1), "malformed frame"),
    (EXEC_PORT, SESSIONS, header(EXIT, 16 * MIB) + bytes(100000), "malformed frame"),
    (EXEC_PORT, SESSIONS, result(errors=ESCAPES.encode() * 9999, code=-2**31), "tmux failed"),
    (EXEC_PORT, SESSIONS, result(b"shed-session:%s:0:1:a\n" % (b"9" * 99)), "unknown form"),
    (PROXY_PORT, CONNECT, b"HTTP/1.1 200 OK\r\n", "makes no sense"),
    (PROXY_PORT, CONNECT, b"\n", "makes no sense"),
    (PROXY_PORT, CONNECT, f"ERR {ESCAPES}\0\n".encode() + b"\xff", "title"),
    (PROXY_PORT, PORTS, b"OK\nPORTS 99999999999999999999\n", "makes no sense"),
    (PROXY_PORT, PORTS, b"OK\nPORTS -1 0\n", "makes no sense"),
    (PROXY_PORT, PORTS, b"OK CHUNKED\n\x7f\xff\xff\xff", "has ended"),
], ids=lambda value: value if isinstance(value, str) and "/" not in value else "")
def test_a_lie_fails_its_call(server, bad, port, path, lie, said):
    bad.serve(port, says(lie))
    message = complaint(server, path)
    assert said in message and is_plain(message) and len(message) < 4096


def test_lies_to_the_cli_and_to_ssh(server, bad):
    bad.serve(EXEC_PORT, lambda call: call.trickle(
        result(f"shed-session:1:0:1:{ESCAPES}\n".encode())))
    shown = server.cli("sessions", "bad", text=False).stdout.decode()
    assert "title" in shown and is_plain(shown)

    for lie, status, said in [(result(code=2**31 - 1), 255, ""),
                              (frame(EXIT, b'{"code":1e999}'), 1, "malformed frame"),
                              (header(0x7f, MIB) + bytes(100000), 1, "malformed frame")]:
        bad.serve(EXEC_PORT, says(lie))
        done = server.ssh("bad", "true", check=False)
        assert done.returncode == status and said in done.stderr
    forward = ["-N", "-o", "ExitOnForwardFailure=yes", "-R", f"80:{server.dir}/nothing"]
    for lie in (b"OK 81\n", b"OK 80\nACCEPT 1 \x1b[2J 5\n", b"OK 80\n" + b"A" * 1000):
        bad.serve(PROXY_PORT, says(lie))
        done = server.ssh("bad", options=forward, check=False)
        assert done.returncode == 255 and "port 80" in done.stderr and "\x1b" not in done.stderr


@contextlib.contextmanager
def running(argv):
    """A client that reads none of its output."""
    with subprocess.Popen(argv, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE,
                          stderr=subprocess.DEVNULL) as client:
        try:
            yield client
        finally:
            client.kill()


def test_floods_on_the_channel(server, bad):
    block = b"".join([heartbeat("x" * 2000), frame(0x7f), message("unheard"), message("system:x"),
                      message("unread", "x" * 20000), message("system:clock", type="request"),
                      message("ssh-agent", type="request")]) * 20

    def flood(call):
        call.respond(call.receive())
        call.flood(block)

    with Listener(server, "unread"):
        calls = bad.serve(CHANNEL_PORT, flood)
        try:
            wait_for(lambda: "listener_full" in server.log(), "the listener to fill")
            check_unharmed(server)
            assert len(calls) == 1
        finally:
            bad.serve(CHANNEL_PORT, bad.keep_channel)
    bad.tell()


def test_floods_of_output_and_of_connections(server, bad):
    block = (frame(DATA, b"\n" * 30000) + frame(STDERR, bytes(30000)) + frame(DATA) * 100) * 4
    commands = bad.serve(EXEC_PORT, lambda call: call.flood(block))

    calls = bad.serve(PROXY_PORT, lambda call: call.reader.readline().startswith(b"LISTEN")
                      and call.send(b"OK 80\n"))
    forward = ["-R", f"80:{server.dir}/nothing"]
    with contextlib.ExitStack() as stack:
        stack.enter_context(running(server.ssh_command("bad", "true", options=forward)))
        for _ in range(4):
            stack.callback(server.open("GET", SESSIONS).close)
        wait_for(lambda: len(commands) == 5 and calls and calls[0].sent, "the calls")
        wait_for(lambda: sum(call.sent for call in commands) > 4 * MIB, "the flood")
        later(calls[0].flood, b"ACCEPT 1 127.0.0.1 5\n" * 1000)
        wait_for(lambda: len(calls) > CALLS // 2, "the claims")
        check_unharmed(server)
        assert len(calls) <= 1 + CALLS


def test_commands_take_turns(server, bad):
    calls = bad.serve(EXEC_PORT, lambda call: None)
    with Tap(server) as tap:
        asked = [later(server.api, "GET", SESSIONS) for _ in range(20)]
        for _ in asked:
            tap.until(lambda copy: copy["type"] == "guest_run" and copy["kind"] == "request")
    wait_for(lambda: len(calls) >= 16, "the first")
    bad.tell()
    assert len(calls) == 16
    for number in range(20):
        wait_for(lambda: len(calls) > number, "the next")
        calls[number].send(result())
    assert [each.result().status for each in asked] == [200] * 20


def first_to_speak(peers, count):
    """Waits until so many of the sockets can be read, and returns those."""
    def ready():
        poller = select.poll()
        for peer in peers:
            poller.register(peer, select.POLLIN)
        numbers = {number for number, _ in poller.poll(0)}
        return len(numbers) >= count and [peer for peer in peers if peer.fileno() in numbers]

    return wait_for(ready, "the refusals")


def get(path):
    return f"GET {path} HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n".encode()


@pytest.mark.parametrize("port, manner, request_", [
    (PROXY_PORT, None, upgrade_request("bad", 80)),
    (PROXY_PORT, says(b"O"), upgrade_request("bad", 80)),
    (PROXY_PORT, says(b"OK\nPORTS 8"), get(PORTS)),
    (EXEC_PORT, says(header(DATA, 16 * MIB) + b"half"), get(SESSIONS)),
], ids=["never accepts", "half a line", "half a list", "half a frame"])
def test_stalled_requests_leave_room_for_other_sheds(server, bad, port, manner, request_):
    bad.serve(port, manner)
    with contextlib.ExitStack() as stack:
        peers = [stack.enter_context(dial(server.http_port, request_)) for _ in range(REQUESTS + 9)]
        for peer in first_to_speak(peers, 9)[:9]:
            assert " 503 " in read_head(peer)
            assert f"has left {REQUESTS} requests unanswered".encode() in peer.recv(1000)
        check_unharmed(server)


def test_stalled_forwards_leave_room_for_other_sheds(server, bad):
    calls = bad.serve(PROXY_PORT, lambda call: None)
    door = server.dir / "forward"
    with contextlib.ExitStack() as stack:
        stack.enter_context(running(
            server.ssh_command("bad", options=["-N", "-L", f"{door}:127.0.0.1:80"])))
        peers = [stack.enter_context(socket.socket(socket.AF_UNIX)) for _ in range(CALLS + 9)]
        for peer in peers:
            wait_for(lambda: peer.connect_ex(str(door)) == 0, "ssh")
        first_to_speak(peers, 9)
        assert len(calls) <= CALLS
        assert f"has left {CALLS} calls unanswered" in complaint(server, SESSIONS)
        check_unharmed(server)


def power_off(server, name):
    for pid in server.helpers(name):
        if pathlib.Path(f"/proc/{pid}/comm").read_text() == "shed-container\n":
            os.kill(pid, signal.SIGTERM)
            return


def test_a_stop_with_a_hook_that_lies_and_floods(town):
    server, _, agent = town
    file = json.dumps({"hooks": {"shutdown": "hook" + ESCAPES}}).encode()
    output = ESCAPES.encode() * 1000 + b"\n" * 100000 + b"the last line\n"
    agent.serve(EXEC_PORT, lambda call: call.send(
        result(file) if "read" in call.receive()["cmd"] else result(output, code=-2**31)))
    agent.control = lambda op: power_off(server, agent.name) if op == "poweroff" else {}
    agent.tell()
    done = server.cli("stop", agent.name, text=False)
    shown = (done.stdout + done.stderr).decode()
    logs = server.cli("logs", agent.name, "shutdown", text=False).stdout.decode()
    for text in (shown, logs):
        assert "the last line" in text and "lines not shown" in text and is_plain(text)
        assert "failed with status -2147483648" in text and text.count("\n") < 50000
    assert "title" not in server.log()
    check_unharmed(server)
    assert server.api("DELETE", f"/api/sheds/{agent.name}").status == 204


@pytest.fixture(scope="module")
def hasty(backend):
    """A secure server that waits little for a stop, and its three fake agents."""
    config = {"default_backend": backend, "container": {"stop_timeout": "1s"}}
    names = ("asker", "deaf", "slow")
    with SecureServer(config) as server, contextlib.ExitStack() as stack:
        server.start()
        for name in names:
            server.create(name)
        server.stop()
        agents = {name: stack.enter_context(FakeAgent(server, name)) for name in names}
        start_capped(server)
        yield server, agents


def test_a_shed_that_only_says_that_it_stops_is_stopped(hasty):
    server, agents = hasty
    agents["deaf"].tell()
    calls = agents["deaf"].serve(PROXY_PORT, lambda call: None)
    stalled = later(server.api, "GET", "/api/sheds/deaf/ports")
    wait_for(lambda: calls, "the call")
    assert server.api("POST", "/api/sheds/deaf/stop").json["status"] == "stopped"
    assert "it has stopped" in stalled.result().json["error"]["message"]
    assert not server.helpers("deaf")


def test_a_delete_does_not_wait_for_an_endless_flush(hasty):
    server, agents = hasty
    flushes = []
    agents["slow"].control = lambda op: flushes.append(op) if op == "sync" else {}
    agents["slow"].tell()
    stop = later(server.api, "POST", "/api/sheds/slow/stop")
    wait_for(lambda: flushes or stop.done(), "the flush")
    assert server.api("DELETE", "/api/sheds/slow").status == 204
    assert stop.result().status == 200 and not server.helpers("slow")
    assert not flushes or "(shed 'slow': it has stopped)" in server.log()


def test_only_requests_that_still_wait_are_sent_again(hasty):
    server, agents = hasty
    agent = agents["asker"]

    def ask(listener, id):
        agent.tell(message("again", id=id, type="request"))
        return listener.next()

    with Listener(server, "again") as listener:
        cut = ask(listener, "cut")
        agent.break_channel(header(MESSAGE, 2**32 - 1))
        answered, waiting = ask(listener, "answered"), ask(listener, "waiting")
        assert listener.respond(answered, "more to come", final=False) == 204
    with Listener(server, "again") as listener:
        assert listener.next() == waiting and ask(listener, "new")["id"] == "new"
        assert listener.respond(cut, "too late") == 404
        assert [listener.respond(answered, "the rest") for _ in range(2)] == [204, 403]
