"""A server's mixed day: pieces of work that succeed, fail or are abandoned, and leave nothing.

Different chores can run at the same time, but not two of the same.
"""
import contextlib
import itertools
import os
import socket
import struct
import subprocess

from bus_clients import Listener
from crowd import GuestPublisher, Session, crowd, exchange_on_all, start_service
from disks import GIB, act, refusal, take
from harness import CLOSED, CLOSED_PORT, Tap, read_events, wait_for
from oci import Image, busybox, file, layer, pull
from service import PATIENCE, connect, dial, read_head, upgrade_request

RESIDENT = "resident"
SMALL = "small"  # the tag of an image that boots in next to no time


def reset(peer):
    """Closes a socket as the kernel does for a client that dies with data unread."""
    peer.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    peer.close()


def add_small_image(server, standin):
    assert pull(server, standin.add(Image(busybox(), how=""), SMALL), SMALL).status == 200


class Chores:
    def __init__(self, server, standin):
        self.server, self.standin = server, standin
        self.numbers = itertools.count()
        add_small_image(server, standin)
        # A stopped shed keeps its image from being pruned.
        act(server, server.create(**self.order())["name"], "stop")
        server.create(RESIDENT)
        self.port = start_service(server, RESIDENT)
        self.all = [self.live_a_life, self.fail_to_create, self.abandon_a_create,
                    self.delete_under_clients, self.handle_an_image, self.look_around,
                    self.carry_traffic, self.be_refused, self.vanish_from_streams,
                    self.vanish_from_ssh, self.vanish_from_the_bus, self.watch_the_monitor]

    def name(self):
        """Never the same twice, so that whatever is kept by name piles up."""
        return f"chore-{next(self.numbers)}"

    def order(self, **more):
        return {"name": self.name(), "image": SMALL, "upper_size_bytes": GIB, **more}

    def delete(self, path):
        response = self.server.api("DELETE", path)
        assert response.status == 204, response.body

    def live_a_life(self):
        name, copy = self.server.create(**self.order())["name"], self.name()
        self.server.ssh(name, f"echo {name} >work")
        act(self.server, name, "fork", {"name": copy})
        act(self.server, name, "stop")
        assert take(self.server, name, name).status == 201
        act(self.server, name, "reset")
        act(self.server, name, "restore", {"snapshot": name})
        assert self.server.ssh(name, "cat work").stdout == f"{name}\n"
        for path in f"sheds/{name}", f"sheds/{copy}", f"snapshots/{name}":
            self.delete(f"/api/{path}")

    def fail_to_create(self):
        for code, fields in {"SHED_ALREADY_EXISTS": {"name": RESIDENT},
                             "UNKNOWN_IMAGE": {"image": f"{self.standin.host}/{self.name()}:no"},
                             "CLONE_FAILED": {"repo": f"http://{CLOSED}/none"}}.items():
            assert refusal(self.server.api("POST", "/api/sheds", self.order(**fields)))[1] == code

    def abandon_a_create(self):
        order = self.order()
        with contextlib.closing(self.server.open("POST", "/api/sheds", order,
                                                 {"Accept": "text/event-stream"})) as connection:
            with connection.getresponse() as response:
                next(read_events(response))
        # The create may have won the race.
        assert self.server.api("DELETE", f"/api/sheds/{order['name']}").status in (204, 404)

    def delete_under_clients(self):
        name = self.server.create(**self.order())["name"]
        with contextlib.closing(GuestPublisher(self.server, name)):
            session = Session(self.server, name, stderr=subprocess.DEVNULL)
            self.delete(f"/api/sheds/{name}")
        with session.socket:
            session.client.wait(PATIENCE)

    def handle_an_image(self):
        name, image = self.name(), Image(layer(file("noise", os.urandom(4096))))
        assert pull(self.server, self.standin.add(image, name), name).status == 200
        assert self.server.api("GET", f"/api/images/inspect/{name}").status == 200
        # A child that the server is just starting can have a copy of the pull's hold on it.
        pruned = wait_for(lambda: self.server.api("POST", "/api/images/prune").json["deleted"],
                          "a prune to take the image")
        assert [each["tags"] for each in pruned] == [[name]], pruned

    def look_around(self):
        for path in ("/api/info", "/api/sheds", "/api/snapshots", "/api/images", "/api/system/df",
                     "/metrics", "/api/sessions", f"/api/sheds/{RESIDENT}/ports",
                     f"/api/sheds/{RESIDENT}/logs"):
            response = self.server.api("GET", path)
            assert response.status == 200, (path, response.body)

    def carry_traffic(self):
        wait_for(lambda: b"crowd" not in self.server.api("GET", "/api/plugins/listeners").body,
                 "the last listener to be gone")
        with crowd(self.server, {RESIDENT: self.port}, 10, 2, 2) as clients:
            for _ in range(5):
                exchange_on_all(clients)

    def be_refused(self):
        assert self.server.api("POST", "/api/sheds", "{").status == 400
        assert self.server.api("GET", f"/api/sheds/{self.name()}").status == 404
        with dial(self.server.http_port, upgrade_request(RESIDENT, CLOSED_PORT)) as peer:
            assert read_head(peer).startswith("HTTP/1.1 502 ")
        assert self.server.ssh(self.name(), "true", check=False).returncode != 0
        with GuestPublisher(self.server, RESIDENT) as publisher:
            assert publisher.send({"namespace": self.name(), "timeout_ms": 1}).answer()[0] == 504

    def vanish_from_streams(self):
        reset(dial(self.server.http_port,
                   b"POST /api/sheds HTTP/1.1\r\nContent-Length: 9\r\n\r\n{"))
        reset(dial(self.server.http_port, upgrade_request(RESIDENT, self.port)))
        download = connect(self.server, RESIDENT, self.port, b"send 1000000000\n")
        assert download.recv(1)
        reset(download)
        for path in "ports", "logs/console":
            watch = dial(self.server.http_port, f"GET /api/sheds/{RESIDENT}/{path} HTTP/1.1\r\n"
                         "Host: localhost\r\nAccept: text/event-stream\r\n\r\n".encode())
            assert read_head(watch).startswith("HTTP/1.1 200 ")
            reset(watch)

    def vanish_from_ssh(self):
        reset(dial(self.server.ssh_port, b"SSH-2.0-brief\r\n"))
        for command, options in (("yes", ["-R", f"0:{CLOSED}", "-o", "LogLevel=ERROR"]),
                                 ("echo; exec cat", ["-tt"])):
            with subprocess.Popen(self.server.ssh_command(RESIDENT, command, options=options),
                                  env=self.server.env, stdin=subprocess.PIPE,
                                  stdout=subprocess.PIPE) as client:
                assert client.stdout.read(1)
                client.kill()

    def vanish_from_the_bus(self):
        namespace = self.name()
        with Listener(self.server, namespace) as listener, \
                GuestPublisher(self.server, RESIDENT) as publisher:
            publisher.send({"namespace": namespace})
            assert listener.next()["namespace"] == namespace

    def watch_the_monitor(self):
        with Tap(self.server):
            pass
