"""The real agent's port 1028, on a Unix socket of this machine."""
import contextlib
import pathlib
import select
import socket
import stat
import subprocess

import pytest

from harness import BIN, free_ports, wait_for
from service import PATIENCE, Service, dial, finish, read_all


def unix(path):
    peer = socket.socket(socket.AF_UNIX)
    peer.settimeout(PATIENCE)
    peer.connect(str(path))
    return peer


def line(peer):
    with peer.makefile("rb", buffering=0) as reader:
        return reader.readline().decode().removesuffix("\n")


@pytest.fixture
def call(tmp_path):
    """Sends bytes on a new connection, and returns it and the first line back."""
    def send(text):
        peer = stack.enter_context(unix(tmp_path / "1028.sock"))
        peer.sendall(text.encode())
        return peer, line(peer)

    def listening():
        with socket.socket(socket.AF_UNIX) as probe:
            return probe.connect_ex(str(tmp_path / "1028.sock")) == 0

    with contextlib.ExitStack() as stack:
        agent = stack.enter_context(
            subprocess.Popen([BIN / "shed-agent", "serve", "--listen-dir", tmp_path]))
        stack.callback(agent.terminate)
        wait_for(listening, "the agent")
        yield send


def test_connect_passes_on_what_follows_its_line(call):
    with Service() as service:
        peer, answer = call(f"CONNECT {service.port}\r\ncount\n" + "x" * 1000)
        assert answer == "OK" and finish(peer) == b"1000"


def test_refusals(call):
    closed, = free_ports(1)
    for text, reason in [
            ("HELLO\n", "expected CONNECT <port>"), ("CONNECT\n", "expected CONNECT <port>"),
            ("CONNECT 0\n", "invalid port: 0"), ("LISTEN x\n", "invalid port: x"),
            ("x" * 256, "failed to read command"), ("CLAIM 7\n", "no connection 7 is waiting"),
            (f"CONNECT {closed}\n", f"dial 127.0.0.1:{closed}: connection refused")]:
        peer, answer = call(text)
        assert answer == f"ERR {reason}" and read_all(peer) == b""


def test_a_silent_host_is_dropped(call):
    assert call("")[1] == "ERR failed to read command"


def test_a_listener_serves_both_families_and_goes_with_its_connection(call):
    control, answer = call("LISTEN 0\n")
    port = int(answer.removeprefix("OK "))
    assert "Address already in use" in call(f"LISTEN {port}\n")[1]
    assert str(port) not in line(call("PORTS\n")[0]).split()
    for address in ["127.0.0.1", "::1"]:
        with socket.create_connection((address, port), PATIENCE) as visitor:
            verb, number, *origin = line(control).split()
            assert [verb, *origin] == ["ACCEPT", address, str(visitor.getsockname()[1])]
            claimed, answer = call(f"CLAIM {number}\nhello")
            assert answer == "OK" and call(f"CLAIM {number}\n")[1].startswith("ERR ")
            visitor.sendall(b"back")
            visitor.shutdown(socket.SHUT_WR)
            assert finish(claimed) == b"back" and read_all(visitor) == b"hello"
    with dial(port) as unclaimed:
        assert line(control).startswith("ACCEPT ")
        control.close()
        assert read_all(unclaimed) == b""
    assert call(f"LISTEN {port}\n")[1] == f"OK {port}"


def test_unclaimed_connections_are_bounded(call):
    control, answer = call("LISTEN 0\n")
    with contextlib.ExitStack() as stack:
        for _ in range(65):
            stack.enter_context(dial(int(answer.split()[1])))
        numbers = [line(control).split()[1] for _ in range(64)]
        assert call("PORTS\n")[1] == "OK" and not select.select([control], [], [], 0)[0]
        assert call(f"CLAIM {numbers[0]}\n")[1] == "OK"
        assert line(control).startswith("ACCEPT ")


def test_a_unix_listener_is_private_and_is_removed(call):
    control, answer = call("LISTEN-UNIX\n")
    path = pathlib.Path(answer.removeprefix("OK "))
    assert stat.S_IMODE(path.parent.stat().st_mode) == 0o700
    with unix(path) as visitor:
        _, number, *origin = line(control).split()
        assert origin == ["local", "0"] and call(f"CLAIM {number}\nhello\n")[1] == "OK"
        control.close()
        wait_for(lambda: not path.parent.exists(), "the folder to go")
        assert line(visitor) == "hello"
