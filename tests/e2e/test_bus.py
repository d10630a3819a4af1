"""The bus from a guest to a listener and back, and what the server makes of a rogue agent."""
import contextlib
import json
import socket
import struct
import uuid

import pytest

from bus_clients import Listener, later, refusal, route
from fake_agent import CHANNEL_PORT, Call, message
from harness import Server, Tap, wait_for
from test_agent import MESSAGE, MIB, frame

CURL = "curl -s http://127.0.0.1:498/v1/publish"
OPAQUE = (r'{"z":123456789012345678901234567890,"a":[0.1,1e3,-0,1E999],"a":"\u0000\ud800\/é",'
          r'"s":"\n\nevent: x\r\ndata: {}"}').encode()


def listed(server, what, key):
    return [each[key] for each in server.api("GET", f"/api/plugins/{what}").json[what]]


def refused(server, method, path, body=None):
    response = server.api(method, path, body)
    return refusal((response.status, response.body))


@pytest.mark.every_backend
def test_request_and_event(server, shed):
    stamp = {"name": shed, "backend": server.backend, "server": "test"}
    assert stamp in server.api("GET", "/api/plugins/sheds").json["sheds"]
    with Listener(server, "op") as listener:
        assert listener.stream.headers["Content-Type"] == "text/event-stream"
        spaced = OPAQUE.replace(b",", b" ,\r\n\n")
        asked = later(server.ssh, shed, f"{CURL} --data-binary @-", text=False,
                      input=b'{"namespace":"op","shed":{"name":"other"},"payload":%s}' % spaced)
        text = listener.next_text()
        request = json.loads(text)
        assert OPAQUE in text and uuid.UUID(request["id"]).version == 7
        assert (request["type"], request["shed"]) == ("request", stamp)
        assert listener.respond(request, spaced) == 204
        assert OPAQUE in asked.result().stdout
        response = json.loads(asked.result().stdout)
        assert (response["namespace"], response["in_reply_to"]) == ("op", request["id"])
        assert uuid.UUID(response["id"]).version == 7

        event = '{"namespace": "op", "type": "event", "payload": {"port": 8080}}'
        assert server.ssh(shed, f"{CURL} -w '%{{http_code}}' -d '{event}'").stdout == "202"
        assert listener.next()["payload"] == {"port": 8080}

        large = "x" * (MIB - 100)
        asked = later(server.ssh, shed, "shed-agent publish op -", input=json.dumps(large))
        request = listener.next()
        assert listener.respond(request, request["payload"] + large[:-1000]) == 204
        assert json.loads(asked.result().stdout) == large + large[:-1000]


def test_one_listener_at_a_time(server):
    with Listener(server, "a/b") as first:
        assert "a/b" in listed(server, "listeners", "namespace")
        assert refused(server, "GET", route("a/b", "messages")) == (
            409, "NAMESPACE_ALREADY_REGISTERED")
        assert first.stream.readline() == b": keepalive\n"
    for _ in range(30):
        with Listener(server, "a/b"):
            pass
    wait_for(lambda: "a/b" not in listed(server, "listeners", "namespace"), "the listener to go")


def test_refusals(server, shed):
    assert refused(server, "GET", route("system:health", "messages")) == (403, "NAMESPACE_RESERVED")
    assert refused(server, "GET", route("a b", "messages")) == (400, "INVALID_NAMESPACE")
    to = {"shed": {"name": shed}}
    for namespace, body, expected in [
        ("op", b"{", (400, "INVALID_BODY")),
        ("op", b'{"payload":' + b"[" * 20000 + b"]" * 20000 + b"}", (400, "INVALID_BODY")),
        ("op", {**to, "payload": "x" * 2 * MIB}, (413, "BODY_TOO_LARGE")),
        ("op", {"type": "response"}, (400, "MISSING_SHED")),
        ("op", {"shed": {"name": "nobody"}}, (404, "SHED_NOT_CONNECTED")),
        ("system:control", to, (403, "NAMESPACE_RESERVED")),
        ("op", {**to, "namespace": "system:control", "type": "request", "payload": {"op": "sync"}},
         (403, "NAMESPACE_RESERVED")),
    ]:
        assert refused(server, "POST", route(namespace, "respond"), body) == expected


def test_no_listener_is_a_timeout_that_the_monitor_shows(server, shed):
    with Tap(server) as tap:
        body = '{"namespace":"unheard","timeout_ms":50,"payload":"hunter2"}'
        assert "TIMEOUT" in server.ssh(shed, f"{CURL} -d '{body}'").stdout
        copies = tap.until(lambda copy: copy["type"] == "bus_dropped"
                           and copy["fields"]["namespace"] == "unheard")
    assert copies[-1]["fields"].items() >= {"shed": shed, "reason": "no_listener",
                                            "count": 1}.items()
    wait_for(lambda: f"from shed '{shed}' on namespace 'unheard'" in server.log(), "the log")
    assert "hunter2" not in repr(copies) + server.log()


def test_restarts_end_the_wait_and_the_bus_comes_back(make_server):
    server = make_server()
    server.create("a")
    publish = f"""{CURL} -d '{{"namespace":"op"}}'"""
    with Listener(server, "op") as listener:
        # The caller must outlive its session, which ends with the server.
        server.ssh("a", f"setsid {publish} >answer 2>&1 </dev/null &")
        listener.next()
        server.stop()
        assert listener.stream.read() == b""
    assert "dropped" not in server.log()
    server.start()
    wait_for(lambda: "CONNECTION_LOST" in server.ssh("a", "cat answer").stdout, "the error")

    started = wait_for(lambda: server.get("a").get("started_at"), "a heartbeat")
    server.ssh("a", "sudo kill -KILL $PPID", check=False)
    wait_for(lambda: server.get("a")["started_at"] != started, "the new agent")
    with Listener(server, "op") as listener:
        asked = later(server.ssh, "a", publish)
        assert listener.respond(listener.next(), "back") == 204
        assert json.loads(asked.result().stdout)["payload"] == "back"


class RogueAgent:
    """Stands in for a shed's agent on its channel alone. Unlike a FakeAgent it has no thread, and
    so reads, writes and accepts only when the test does."""

    def __init__(self, server, name):
        self.server, self.name = server, name
        path, = (server.state / "instances" / name).rglob(f"*{CHANNEL_PORT}.sock")
        path.unlink()
        self.door = socket.create_server(str(path), family=socket.AF_UNIX)
        self.door.settimeout(60)
        self.call = None

    def accept(self):
        self.hang_up()
        self.call = Call(self.door.accept()[0])
        self.call.socket.settimeout(60)
        self.call.respond(self.call.receive())

    def hang_up(self):
        if self.call:
            self.call.close()

    def close(self):
        self.hang_up()
        self.door.close()

    def send(self, namespace, payload=None, **fields):
        self.call.send(message(namespace, payload, **fields))


@pytest.fixture(scope="module")
def rogues(backend):
    """A server, and two sheds of it whose channels lead to the test. They send no heartbeat, for
    which the server would soon question them and then hang up."""
    config = {"default_backend": backend, backend: {"silence_timeout": "30m"}}
    with Server(config) as server, contextlib.ExitStack() as stack:
        server.start().create("one")
        server.create("two")
        server.stop()
        agents = [stack.enter_context(contextlib.closing(RogueAgent(server, name)))
                  for name in ("one", "two")]
        server.start()
        for agent in agents:
            agent.accept()
        wait_for(lambda: listed(server, "sheds", "name") == ["one", "two"], "the channels")
        yield server, *agents


def count_drops(tap, reason, until):
    count = 0
    while count < until:
        copy = tap.next()
        if copy["type"] == "bus_dropped" and copy["fields"]["reason"] == reason:
            count += copy["fields"]["count"]
    return count


@pytest.mark.container
def test_guest_cannot_pose_as_another_or_get_its_reply(rogues):
    server, one, two = rogues
    with Listener(server, "op") as listener:
        one.send("op", type="request", shed={"name": "two", "backend": "vz", "server": "x"})
        two.send("op", type="request")
        requests = [listener.next(), listener.next()]
        assert sorted(each["shed"]["name"] for each in requests) == ["one", "two"]
        for request in requests:
            assert request["shed"]["server"] == "test"
            assert listener.respond(request, request["shed"]["name"]) == 204
    assert (one.call.receive()["payload"], two.call.receive()["payload"]) == ("one", "two")


@pytest.mark.container
def test_bad_frames_cost_only_their_sender(rogues):
    server, one, two = rogues
    with Listener(server, "bad") as listener, Tap(server) as tap:
        one.send("bad", "x" * 3 * MIB)
        assert count_drops(tap, "too_large", 1) == 1
        one.call.send(frame(0x7f, bytes(200000)))
        one.send("system:made-up")
        one.send("a\nb")
        one.send("bad", id="x" * 200)
        one.send("bad", "good")
        assert listener.next()["payload"] == "good"
        assert count_drops(tap, "invalid", 3) == 3
        for fatal in (frame(MESSAGE, b"{"), struct.pack(">BI", MESSAGE, 16 * MIB + 1),
                      frame(MESSAGE, b'{"payload":' + b"[" * 20000 + b"]" * 20000 + b"}")):
            one.call.send(fatal)
            assert one.call.reader.read() == b""
            two.send("bad", "unharmed")
            assert listener.next()["payload"] == "unharmed"
            one.accept()
    wait_for(lambda: listed(server, "sheds", "name") == ["one", "two"], "the channel")


@pytest.mark.container
def test_burst_arrives_whole_and_in_order(rogues):
    server, one, _ = rogues
    with Listener(server, "burst") as listener:
        sent = later(one.call.send, b"".join(message("burst", n) for n in range(5000)))
        assert [listener.next()["payload"] for _ in range(5000)] == list(range(5000))
        sent.result()


@pytest.mark.container
def test_stalled_listener_loses_only_the_flood(rogues):
    server, one, two = rogues
    sent, size = 400, 100000
    with Listener(server, "slow") as slow, Listener(server, "fast") as fast, Tap(server) as tap:
        for number in range(sent):
            one.send("slow", [number, "x" * size])
        two.send("slow", "from two")
        for agent in (one, two):
            agent.send("fast", agent.name)
            assert fast.next()["payload"] == agent.name

        numbers = []
        while (payload := slow.next()["payload"]) != "from two":
            numbers.append(payload[0])
        ahead = len(numbers)
        one.send("slow", "end")
        while (payload := slow.next()["payload"]) != "end":
            numbers.append(payload[0])
        assert numbers == sorted(set(numbers)) and len(numbers) * size < 16 * MIB
        assert ahead < len(numbers) / 2
        assert count_drops(tap, "listener_full", sent - len(numbers)) == sent - len(numbers)


@pytest.mark.container
def test_made_up_namespaces_do_not_flood_the_log(rogues):
    server, _, two = rogues
    with Tap(server) as tap:
        two.call.send(b"".join(message(f"made-up-{n}", None) for n in range(300)))
        assert count_drops(tap, "no_listener", 300) == 300
    assert server.log().count("made-up-") <= 16


@pytest.mark.container
def test_guest_that_reads_nothing_costs_bounded_memory(rogues):
    server, one, _ = rogues
    body = json.dumps({"shed": {"name": "one"}, "payload": "x" * (2 * MIB - 100)})
    statuses = [server.api("POST", route("op", "respond"), body).status for _ in range(20)]
    assert statuses[0] == 204 and statuses[-1] == 503
    one.accept()
    wait_for(lambda: server.api("POST", route("op", "respond"), {"shed": {"name": "one"}}).status
             == 204, "the new channel")
    assert one.call.receive()["payload"] is None
