"""Plain HTTP clients for both ends of the bus."""
import concurrent.futures
import http.client
import json
import urllib.parse

from harness import PATIENCE


def route(namespace, action):
    return f"/api/plugins/listeners/{urllib.parse.quote(namespace, safe='')}/{action}"


def refusal(answer):
    """The status and the code of a (status, body) pair."""
    return answer[0], json.loads(answer[1])["error"]["code"]


def later(function, *arguments, **options):
    """Calls it on a thread of its own, and returns a future."""
    pool = concurrent.futures.ThreadPoolExecutor(1)
    future = pool.submit(function, *arguments, **options)
    pool.shutdown(wait=False)
    return future


class Listener:
    """Holds its namespace by the time it is made."""

    def __init__(self, server, namespace):
        self.server, self.namespace = server, namespace
        self.connection = server.open("GET", route(namespace, "messages"))
        self.connection.sock.settimeout(60)
        self.stream = self.connection.getresponse()
        assert self.stream.status == 200, self.stream.read()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stream.close()
        self.connection.close()

    def next_text(self):
        while (line := self.stream.readline()) in (b"\n", b": keepalive\n"):
            pass
        assert line == b"event: message\n"
        data = self.stream.readline()
        assert data.startswith(b"data: ") and self.stream.readline() == b"\n"
        return data[6:-1]

    def next(self):
        return json.loads(self.next_text())

    def respond(self, request, payload, **fields):
        """`payload` is JSON text if it is bytes. Returns the status."""
        text = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
        head = json.dumps({"type": "response", "in_reply_to": request["id"], "final": True,
                           "shed": request["shed"], **fields}).encode()
        body = head[:-1] + b',"payload":' + text + b"}"
        return self.server.api("POST", route(self.namespace, "respond"), body).status


class Publisher:
    """One kept-alive connection to an agent's HTTP API."""

    def __init__(self, port):
        self.connection = http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.connection.close()

    def send(self, body, method="POST", path="/v1/publish", **options):
        self.connection.request(method, path, json.dumps(body) if isinstance(body, dict) else body,
                                **options)
        return self

    def answer(self):
        response = self.connection.getresponse()
        return response.status, response.read()
