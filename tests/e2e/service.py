"""A TCP service (service.pl) in a shed or on this machine, and the ways to reach one."""
import pathlib
import shlex
import socket
import subprocess

PATIENCE = 120
PROGRAM = pathlib.Path(__file__).with_suffix(".pl").read_text()


class Service:
    def __init__(self, server=None, shed=None, address="127.0.0.1", port=0):
        argv = ["perl", "-e", PROGRAM, address, str(port)]
        if server:
            argv = server.ssh_command(shed, "ulimit -n 4096; exec " + shlex.join(argv))
        self.process = subprocess.Popen(argv, stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                                        env=server and server.env)
        self.port = self.number()

    def number(self):
        """The next that it prints."""
        return int(self.process.stdout.readline())

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.stdin.close()
        self.process.stdout.close()
        self.process.wait(PATIENCE)


def dial(port, first=b""):
    peer = socket.create_connection(("127.0.0.1", port), PATIENCE)
    peer.sendall(first)
    return peer


def upgrade_request(shed, port):
    return (f"GET /api/sheds/{shed}/connect/{port} HTTP/1.1\r\nHost: 127.0.0.1\r\n"
            "Connection: Upgrade\r\nUpgrade: shed-tcp\r\n\r\n").encode()


def read_head(peer):
    """Reads a response's head and not a byte more."""
    head = b""
    while not head.endswith(b"\r\n\r\n"):
        byte = peer.recv(1)
        assert byte, head
        head += byte
    return head.decode()


def connect(server, shed, port, first=b""):
    """A stream through the Connect API. `first` goes along with the request."""
    peer = dial(server.http_port, upgrade_request(shed, port) + first)
    head = read_head(peer)
    assert head.startswith("HTTP/1.1 101 "), head
    return peer


def read_all(peer):
    with peer.makefile("rb") as reader:
        return reader.read()


def finish(peer):
    """Ends our direction, and returns the rest of the other."""
    with peer:
        peer.shutdown(socket.SHUT_WR)
        return read_all(peer)
