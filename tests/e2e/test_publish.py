"""The agent's HTTP API and `shed-agent publish`, with the test as the host on the channel."""
import contextlib
import json
import socket
import subprocess
import uuid

import pytest

from bus_clients import Publisher, later, refusal
from harness import BIN, free_ports, run, wait_for
from test_agent import MESSAGE, MIB, Link


class Agent(contextlib.ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder, (self.port,) = folder, free_ports(1)
        self.process = subprocess.Popen([BIN / "shed-agent", "serve", "--listen-dir", folder,
                                         "--etc", folder, "--publish-port", str(self.port)])
        self.callback(self.process.wait)
        self.callback(self.process.kill)
        wait_for(self.listening, "the agent")

    def listening(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def channel(self):
        link = Link(self.folder / "1026.sock")
        self.callback(link.close)
        link.ask("system:health", {"extensions": []})
        return link

    def send(self, body, **options):
        return self.enter_context(Publisher(self.port)).send(body, **options)

    def command(self, *arguments, **options):
        env = {"SHED_PUBLISH_URL": f"http://127.0.0.1:{self.port}/v1/publish"}
        return run([BIN / "shed-agent", "publish", *arguments], check=False, env=env, **options)


@pytest.fixture
def agent(tmp_path):
    with Agent(tmp_path) as made:
        yield made


def published(link):
    while (envelope := link.envelope())["namespace"].startswith("system:"):
        pass
    return envelope


def respond(link, request, payload):
    link.send(MESSAGE, {"namespace": request["namespace"], "type": "response",
                        "in_reply_to": request["id"], "payload": payload})


def test_bad_requests_get_their_errors(agent):
    link = agent.channel()
    for body, expected in [
        (b"", (400, "INVALID_BODY")),
        (b'{"namespace":"a"', (400, "INVALID_BODY")),
        (b"[]", (400, "INVALID_BODY")),
        (b'{"namespace":"a","payload":' + b"[" * 20000 + b"]" * 20000 + b"}",
         (400, "INVALID_BODY")),
        ({"namespace": 1}, (400, "INVALID_BODY")),
        ({"namespace": "a", "payload": "x" * MIB}, (400, "INVALID_BODY")),
        ({"namespace": "a", "payload": "x" * 20 * MIB}, (400, "INVALID_BODY")),
        (iter([b" " * MIB, b"{}"]), (400, "INVALID_BODY")),
        *(({"namespace": "a", "timeout_ms": bad}, (400, "INVALID_BODY"))
          for bad in (0, -1, 1.5, "5", 3600001)),
        ({}, (400, "MISSING_NAMESPACE")),
        ({"namespace": ""}, (400, "MISSING_NAMESPACE")),
        ({"namespace": "a\nb"}, (400, "INVALID_NAMESPACE")),
        ({"namespace": "a" * 129}, (400, "INVALID_NAMESPACE")),
        ({"namespace": "a", "type": "response"}, (400, "INVALID_TYPE")),
        ({"namespace": "system:health"}, (403, "NAMESPACE_RESERVED")),
        (b'{"namespace":"\\u0073ystem:x"}', (403, "NAMESPACE_RESERVED")),
    ]:
        assert refusal(agent.send(body).answer()) == expected, repr(body)[:60]
    assert refusal(agent.send({}, path="/").answer()) == (404, "NOT_FOUND")
    assert refusal(agent.send(None, method="GET").answer()) == (405, "METHOD_NOT_ALLOWED")
    assert agent.send({"namespace": "good", "type": "event"}).answer() == (202, b"")
    assert published(link)["namespace"] == "good"


def test_agent_makes_the_envelope(agent):
    link = agent.channel()
    agent.send({"namespace": "a", "id": "mine", "in_reply_to": "x", "shed": {"name": "other"}})
    envelope = published(link)
    assert uuid.UUID(envelope.pop("id")).version == 7 and envelope.pop("timestamp").endswith("Z")
    assert envelope == {"namespace": "a", "type": "request", "final": True, "payload": None}


def test_many_requests_are_answered_in_any_order(agent):
    link = agent.channel()
    publishers = [agent.send({"namespace": "a", "payload": number}) for number in range(300)]
    for request in reversed([published(link) for _ in publishers]):
        respond(link, request, -request["payload"])
        respond(link, request, "a second response is dropped")
    for number, publisher in enumerate(publishers):
        status, body = publisher.answer()
        assert (status, json.loads(body)["payload"]) == (200, -number)


def test_waiting_ends_with_the_reason(agent):
    request = {"namespace": "a"}
    assert refusal(agent.send(request).answer()) == (503, "NO_CONNECTION")
    link = agent.channel()
    assert refusal(agent.send({**request, "timeout_ms": 20}).answer()) == (504, "TIMEOUT")
    respond(link, published(link), "too late")

    waiting = agent.send(request)
    published(link)
    link.close()
    assert refusal(waiting.answer()) == (503, "CONNECTION_LOST")

    link = agent.channel()
    waiting = agent.send(request)
    published(link)
    agent.process.terminate()
    assert refusal(waiting.answer()) == (503, "SHUTTING_DOWN")


def test_publisher_that_leaves_is_forgotten(agent):
    link = agent.channel()
    agent.send({"namespace": "a"}).connection.close()
    abandoned = published(link)
    waiting = agent.send({"namespace": "a"})
    request = published(link)
    respond(link, abandoned, 1)
    respond(link, request, 2)
    assert json.loads(waiting.answer()[1])["payload"] == 2


def test_flood_is_bounded_and_another_namespace_passes_it(agent):
    link = agent.channel()
    big = {"namespace": "flood", "type": "event", "payload": "x" * 1000000}
    flood = [later(agent.send(big).answer) for _ in range(40)]
    wait_for(lambda: any(each.done() and each.result()[0] == 503 for each in flood), "a refusal")
    agent.send({"namespace": "quiet"})
    # Once this is answered, the agent has read the one before.
    assert agent.send({}).answer()[0] == 400
    ahead = 0
    while published(link)["namespace"] == "flood":
        ahead += 1
    assert ahead <= 3
    rest = later(lambda: len(list(iter(lambda: published(link)["payload"], "last"))))
    answers = [each.result() for each in flood]
    assert {refusal(each) for each in answers if each[0] != 202} == {(503, "SERVER_BUSY")}
    # A 202 comes before the event has left, and a namespace keeps its order.
    wait_for(lambda: agent.send({**big, "payload": "last"}).answer()[0] == 202, "room")
    assert ahead + rest.result() == answers.count((202, b"")) >= 32


def test_command(agent):
    link = agent.channel()
    done = later(agent.command, "--timeout", "5m", "op", "-", input='{"a":\n 1}')
    request = published(link)
    assert request["payload"] == {"a": 1}
    respond(link, request, {"b": [2]})
    assert (done.result().returncode, done.result().stdout) == (0, '{"b":[2]}\n')

    done = later(agent.command, "--envelope", "op", "-1")
    request = published(link)
    respond(link, request, request["payload"])
    assert json.loads(done.result().stdout)["in_reply_to"] == request["id"]

    assert agent.command("--event", "op").returncode == 0
    assert published(link)["type"] == "event"
    for arguments, status, message in [
        (["--timeout", "10ms", "op"], 1, "(TIMEOUT)"),
        (["op", "hello"], 1, "JSON"),
        (["--timeout", "2h", "op"], 2, "from 1ms to 1h"),
        (["system:health"], 2, "reserved"),
        (["op", "1", "2"], 2, "too many arguments"),
        ([], 2, "a namespace is required"),
    ]:
        failed = agent.command(*arguments)
        assert (failed.returncode, failed.stdout) == (status, "") and message in failed.stderr
