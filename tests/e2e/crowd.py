"""Many clients at once: tunnels, SSH sessions and bus publishers, spread over sheds.

Each kind of client has an exchange(), which sends fresh bytes and checks what comes back.
"""
import concurrent.futures
import contextlib
import http.client
import itertools
import json
import os
import shlex
import socket
import subprocess
import threading

from bus_clients import Listener, Publisher, route
from service import PATIENCE, PROGRAM, connect

NAMESPACE = "crowd"
PUBLISH_PORT = 498


def each(function, items, at_once=4):
    with concurrent.futures.ThreadPoolExecutor(at_once) as pool:
        return list(pool.map(function, items))


def spread(sheds, count):
    return list(itertools.islice(itertools.cycle(sheds), count))


def start_service(server, shed):
    """Starts service.pl for as long as the shed runs, once it has booted. Returns its port."""
    service = "ulimit -n hard; sleep infinity | " + shlex.join(
        ["perl", "-e", PROGRAM, "127.0.0.1", "0"])
    return int(server.ssh(shed, "systemctl is-system-running --wait >/dev/null; setsid -f bash -c "
                                f"{shlex.quote(service)} </dev/null 2>&1 | head -n1").stdout)


class Tunnel:
    def __init__(self, server, shed, port):
        self.socket = connect(server, shed, port, b"echo\n")

    def exchange(self):
        sent, echo = os.urandom(1024), b""
        self.socket.sendall(sent)
        while len(echo) < len(sent) and (piece := self.socket.recv(len(sent))):
            echo += piece
        assert echo == sent

    def close(self):
        self.socket.close()


class Session:
    """A connection of its own, from OpenSSH's client. It is logged in by the time it is made."""

    def __init__(self, server, shed, stderr=None):
        self.socket, far = socket.socketpair()
        self.socket.settimeout(PATIENCE)
        with far:
            self.client = subprocess.Popen(server.ssh_command(shed, "exec cat"), env=server.env,
                                           stdin=far, stdout=far, stderr=stderr)
        self.exchange()

    exchange = Tunnel.exchange

    def close(self):
        self.socket.close()
        assert self.client.wait(PATIENCE) == 0


class GuestPublisher(Publisher):
    """Reaches a guest's agent through a tunnel."""

    def __init__(self, server, shed):
        super().__init__(PUBLISH_PORT)
        self.connection.sock = connect(server, shed, PUBLISH_PORT)
        self.connection.sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def exchange(self):
        payload = os.urandom(64).hex()
        status, body = self.send({"namespace": NAMESPACE, "payload": payload}).answer()
        assert (status, json.loads(body).get("payload")) == (200, payload), body

    def close(self):
        self.connection.close()


class Echoer:
    """The listener that answers each request with its payload."""

    def __init__(self, server):
        self.listener = Listener(server, NAMESPACE)
        self.socket = socket.socket(fileno=os.dup(self.listener.stream.fileno()))
        self.answers = http.client.HTTPConnection("127.0.0.1", server.http_port, timeout=PATIENCE)
        self.thread = threading.Thread(target=self.serve)
        self.thread.start()

    def serve(self):
        with contextlib.suppress(http.client.IncompleteRead):  # which close() brings about
            for line in self.listener.stream:
                if line.startswith(b"data: "):
                    self.answer(json.loads(line[6:]))

    def answer(self, request):
        self.answers.request("POST", route(NAMESPACE, "respond"), json.dumps(
            {"in_reply_to": request["id"], "final": True, "shed": request["shed"],
             "payload": request["payload"]}).encode())
        response = self.answers.getresponse()
        assert response.status == 204, response.read()
        response.read()

    def close(self):
        with self.socket, self.listener:
            self.socket.shutdown(socket.SHUT_RDWR)
            self.thread.join()
        self.answers.close()


@contextlib.contextmanager
def crowd(server, ports, tunnels, sessions, publishers):
    """Yields the open clients by kind. `ports` has each shed's port from start_service()."""
    with contextlib.ExitStack() as stack:
        def gather(count, make):
            return each(lambda shed: stack.enter_context(contextlib.closing(make(shed))),
                        spread(ports, count))

        if publishers:
            stack.enter_context(contextlib.closing(Echoer(server)))
        yield {"sessions": gather(sessions, lambda shed: Session(server, shed)),
               "tunnels": gather(tunnels, lambda shed: Tunnel(server, shed, ports[shed])),
               "publishers": gather(publishers, lambda shed: GuestPublisher(server, shed))}


def exchange_on_all(clients):
    each(lambda client: client.exchange(), itertools.chain(*clients.values()))
