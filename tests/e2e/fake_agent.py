"""Takes the place of a container shed's agent, as root in the guest could, and does as it is told.

A manner is a function that serves one connection, a Call. The connection stays open when it
returns, and is neither read nor written, so every manner ends in a stall.
"""
import contextlib
import json
import socket
import struct
import threading

from harness import wait_for
from test_agent import DATA, EXIT, MESSAGE, STDERR, frame

EXEC_PORT, CHANNEL_PORT, PROXY_PORT = 1024, 1026, 1028


def message(namespace, payload=None, **fields):
    return frame(MESSAGE, {"id": "1", "namespace": namespace, "type": "event", "payload": payload,
                           **fields})


def result(output=b"", errors=b"", code=0):
    """All that an agent sends for one command."""
    return frame(DATA, output) + frame(STDERR, errors) + frame(EXIT, {"code": code})


class Call:
    def __init__(self, peer):
        self.socket, self.reader = peer, peer.makefile("rb")
        self.sending = threading.Lock()
        self.sent = 0

    def send(self, data):
        with self.sending:
            self.socket.sendall(data)
            self.sent += len(data)

    def flood(self, data):
        while True:
            self.send(data)

    def trickle(self, data):
        for byte in data:
            self.send(bytes([byte]))

    def receive(self):
        """The JSON in the next frame."""
        if len(header := self.reader.read(5)) < 5:
            raise ConnectionError
        return json.loads(self.reader.read(struct.unpack(">BI", header)[1]))

    def respond(self, request, payload=None):
        self.send(message(request["namespace"], payload, type="response",
                          in_reply_to=request["id"]))

    def hang_up(self):
        with contextlib.suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)

    def close(self):
        self.reader.close()
        self.socket.close()


def says(data):
    """The manner of one who sends this, whatever was asked."""
    return lambda call: call.send(data)


class Door:
    """The listening socket of one port. Without a manner it never accepts, and soon is full."""

    def __init__(self, path, manner):
        self.calls, self.threads = [], []
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.bind(str(path.with_name("new.sock")))
        self.socket.listen(1024 if manner else 0)
        path.with_name("new.sock").replace(path)
        if manner:
            self.spawn(self.accept, manner)

    def spawn(self, function, argument):
        def work():
            with contextlib.suppress(OSError):
                function(argument)

        thread = threading.Thread(target=work, daemon=True)
        self.threads.append(thread)
        thread.start()

    def accept(self, manner):
        while True:
            self.calls.append(Call(self.socket.accept()[0]))
            self.spawn(manner, self.calls[-1])

    def close(self):
        self.socket.shutdown(socket.SHUT_RDWR)
        if self.threads:
            self.threads[0].join()
        for call in self.calls:
            call.hang_up()
        for thread in self.threads:
            thread.join()
        for call in self.calls:
            call.close()
        self.socket.close()


class FakeAgent:
    """Make it while the server is down, so that the next one's channel comes here."""

    def __init__(self, server, name):
        self.name = name
        self.paths = {port: next((server.state / "instances" / name).glob(f"*{port}.sock"))
                      for port in (EXEC_PORT, CHANNEL_PORT, PROXY_PORT)}
        self.doors = {}
        self.channel = None
        self.heard = []  # every envelope from the server
        self.control = lambda op: {}  # its answer to an operation, or None for none
        self.serve(CHANNEL_PORT, self.keep_channel)
        self.behave()
        self.ended = threading.Event()
        threading.Thread(target=self.beat, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.ended.set()
        for door in self.doors.values():
            door.close()

    def beat(self):
        """The server gives up on a silent guest."""
        while not self.ended.wait(5):
            with contextlib.suppress(OSError):
                if self.channel:
                    self.channel.send(message("system:health"))

    def serve(self, port, manner):
        """Ends the port's connections, and returns the list that will hold the new ones."""
        old, self.doors[port] = self.doors.get(port), Door(self.paths[port], manner)
        if old:
            old.close()
        return self.doors[port].calls

    def behave(self):
        self.serve(EXEC_PORT, says(result()))
        self.serve(PROXY_PORT, says(b"ERR nothing listens\n"))

    def keep_channel(self, call):
        while True:
            self.heard.append(envelope := call.receive())
            if envelope["type"] != "request":
                continue
            if envelope["namespace"] == "system:health":
                call.respond(envelope)
                self.channel = call
            elif (answer := self.control(envelope["payload"]["op"])) is not None:
                call.respond(envelope, answer)

    def tell(self, data=b""):
        """Sends on the channel, and waits until the server has taken all of it. If the channel
        has ended, it is sent again on the next."""
        mark = str(len(self.heard))
        asked = None

        def answered():
            nonlocal asked
            if asked is not self.channel:
                asked = self.channel
                with contextlib.suppress(OSError):
                    asked.send(data + message("system:clock", type="request", id=mark))
            return any(each.get("in_reply_to") == mark for each in self.heard[int(mark):])

        wait_for(answered, "the server to take a message")

    def break_channel(self, data):
        """Sends what makes the server hang up, and waits for it to come back."""
        self.tell()
        broken = self.channel
        broken.send(data)
        wait_for(lambda: self.channel is not broken, "a new channel")
        self.tell()
