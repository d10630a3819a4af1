"""SSH forwarding of ports and of the authentication agent, with OpenSSH's own clients.

A service in the guest is mostly a -R to one of ours, so that bytes cross both kinds of forward.
"""
import concurrent.futures
import contextlib
import select
import socket
import socketserver
import struct
import subprocess
import threading

import pytest

from harness import free_ports, run, wait_for
from ssh_clients import MIB, PATIENCE, first_line, noise, read_until
from ssh_clients import master_fixture, spawn_fixture  # noqa: F401

STRICT = ["-o", "ExitOnForwardFailure=yes"]
CLOSED_PORT = 9


class Echo(socketserver.BaseRequestHandler):
    """It says "bye" after the end of its input, which only a half-close lets through."""

    def handle(self):
        with contextlib.suppress(OSError):
            while data := self.request.recv(MIB):
                self.request.sendall(data)
            self.request.sendall(b"bye")


class Service(socketserver.ThreadingTCPServer):
    daemon_threads = True
    request_queue_size = 256


@pytest.fixture(scope="module")
def echo():
    with Service(("127.0.0.1", 0), Echo) as service:
        threading.Thread(target=service.serve_forever, args=[0.05]).start()
        yield service.server_address[1]
        service.shutdown()


@pytest.fixture
def control(server, shed, master):
    """control("forward", "-L", ...) changes the master's forwards."""
    server.ssh(shed, "true", options=master)
    return lambda *words, **how: server.ssh(shed, options=[*master, "-O", *words], **how)


@pytest.fixture
def guest_port(control):
    """guest_port(port) makes a port in the guest that leads to one of ours."""
    return lambda port: int(control("forward", "-R", f"0:127.0.0.1:{port}").stdout)


@pytest.fixture
def local_port(control):
    """local_port(port) makes a port of ours that leads to one in the guest."""
    def make(port, host="localhost"):
        ours, = free_ports(1)
        control("forward", "-L", f"127.0.0.1:{ours}:{host}:{port}")
        return ours

    return make


def connect(port):
    return socket.create_connection(("127.0.0.1", port), PATIENCE)


def exchange(client, data):
    def send():
        client.sendall(data)
        client.shutdown(socket.SHUT_WR)

    with client, concurrent.futures.ThreadPoolExecutor(1) as pool:
        pool.submit(send)
        return client.makefile("rb").read()


def listens(server, shed, port):
    return server.ssh(shed, f"ss -Hltn 'sport = {port}'").stdout.split()[3::5]


@pytest.mark.every_backend
@pytest.mark.parametrize("size", [0, 8 * MIB])
def test_every_byte_and_each_end_cross_both_ways(echo, guest_port, local_port, size):
    assert exchange(connect(local_port(guest_port(echo))), noise(size)) == noise(size) + b"bye"


@pytest.mark.every_backend
def test_the_guest_may_end_its_side_first(guest_port, local_port):
    with socket.create_server(("127.0.0.1", 0)) as service:
        service.settimeout(PATIENCE)
        with connect(local_port(guest_port(service.getsockname()[1]))) as client:
            with service.accept()[0] as served:
                served.shutdown(socket.SHUT_WR)
                assert client.recv(1) == b""
                with concurrent.futures.ThreadPoolExecutor(1) as pool:
                    pool.submit(exchange, client, noise(4 * MIB))
                    assert served.makefile("rb").read() == noise(4 * MIB)


def test_many_connections_share_one_master(echo, guest_port, local_port):
    port = local_port(guest_port(echo))
    clients = [connect(port) for _ in range(100)]
    for client in clients:
        client.sendall(b"x")
        assert client.recv(1) == b"x"
    for i, client in enumerate(clients):
        assert exchange(client, noise(5000 + i)) == noise(5000 + i) + b"bye"


def test_a_stalled_forward_holds_up_only_itself(echo, guest_port, local_port):
    port = local_port(guest_port(echo))
    with connect(port) as stalled:
        stalled.setblocking(False)
        sent = 0
        while select.select([], [stalled], [], 0.3)[1]:
            sent += stalled.send(bytes(MIB))
            assert sent < 256 * MIB
        assert exchange(connect(port), b"hi") == b"hibye"
        stalled.settimeout(PATIENCE)
        assert len(exchange(stalled, b"")) == sent + 3


def test_a_reader_that_leaves_breaks_the_writers_pipe(server, shed, spawn, local_port):
    writer = spawn("yes | nc -l ::1 7001; echo ended")
    wait_for(lambda: listens(server, shed, 7001), "the service")
    with connect(local_port(7001, "[::1]")) as client:
        assert client.recv(1) == b"y"
    assert first_line(writer) == "ended"


def test_forwards_survive_rekeying(server, shed, echo, spawn):
    ours, = free_ports(1)
    client = spawn("echo up; cat", options=[
        *STRICT, "-o", "RekeyLimit=64K", "-R", f"7002:127.0.0.1:{echo}",
        "-L", f"127.0.0.1:{ours}:localhost:7002"])
    assert first_line(client) == "up"
    wait_for(lambda: listens(server, shed, 7002), "the listener")
    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        answers = pool.map(lambda i: exchange(connect(ours), noise(200000 + i)), range(24))
        assert list(answers) == [noise(200000 + i) + b"bye" for i in range(24)]
    client.kill()
    wait_for(lambda: not listens(server, shed, 7002), "the listener to go with its client")


def test_socks(echo, guest_port, control):
    ours, = free_ports(1)
    control("forward", "-D", f"127.0.0.1:{ours}")
    client = connect(ours)
    client.sendall(b"\x05\x01\x00")
    assert client.recv(2) == b"\x05\x00"
    client.sendall(b"\x05\x01\x00\x03\x09localhost" + struct.pack("!H", guest_port(echo)))
    assert exchange(client, b"hi")[10:] == b"hibye"


def test_stdio(server, shed, echo, guest_port):
    done = server.ssh(shed, options=["-W", f"127.0.0.1:{guest_port(echo)}"], input=noise(MIB),
                      text=False)
    assert done.stdout == noise(MIB) + b"bye"


def test_another_host_is_refused(server, shed, master, control):
    with socket.create_server(("127.0.0.2", 0)) as other:
        forward = ["-W", f"127.0.0.2:{other.getsockname()[1]}"]
        alone = server.ssh(shed, options=forward, check=False)
        shared = server.ssh(shed, options=[*master, *forward], check=False)
        assert not select.select([other], [], [], 0)[0]
    assert (alone.returncode, shared.returncode) == (255, 255)
    assert "127.0.0.2" in alone.stderr and "reaches only the shed itself" in alone.stderr
    server.ssh(shed, "true", options=master)


def test_a_closed_port_is_named(server, shed, spawn):
    done = server.ssh(shed, options=["-W", f"localhost:{CLOSED_PORT}"], check=False)
    assert done.returncode == 255
    assert f"port {CLOSED_PORT}" in done.stderr and "connection refused" in done.stderr

    ours, = free_ports(1)
    client = spawn(options=["-N", "-v", "-L", f"127.0.0.1:{ours}:localhost:{CLOSED_PORT}"])
    read_until(client.stderr.fileno(), b"Entering interactive session")
    for _ in range(2):
        with connect(ours) as refused:
            assert refused.recv(1) == b""
        read_until(client.stderr.fileno(), b"connection refused")


def test_a_remote_forward_is_on_loopback_until_cancelled(server, shed, echo, control):
    forward = ["-R", f"*:7003:127.0.0.1:{echo}"]
    control("forward", *forward)
    assert set(listens(server, shed, 7003)) - {"[::1]:7003"} == {"127.0.0.1:7003"}
    assert server.ssh(shed, "nc -N localhost 7003", input="hi").stdout == "hibye"
    taken = server.ssh(shed, options=["-N", "-v", *STRICT, *forward], check=False)
    assert taken.returncode == 255 and "already in use" in taken.stderr
    control("cancel", *forward)
    wait_for(lambda: not listens(server, shed, 7003), "the listener to go")


def test_a_remote_forward_to_nothing_closes_each_caller(server, shed, guest_port):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        port = guest_port(unused.getsockname()[1])
        script = f"for i in $(seq 300); do cat </dev/tcp/127.0.0.1/{port} || exit; done"
        assert server.ssh(shed, script, timeout=PATIENCE).stdout == ""


@pytest.fixture
def agent_env(server, tmp_path):
    """The environment of a client whose agent holds the key `key`."""
    env = {**server.env, "SSH_AUTH_SOCK": str(server.dir / "agent")}
    run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", tmp_path / "key"])
    with subprocess.Popen(["ssh-agent", "-D", "-a", env["SSH_AUTH_SOCK"]],
                          stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as agent:
        try:
            wait_for(lambda: run(["ssh-add", tmp_path / "key"], env=env, check=False).returncode
                     == 0, "ssh-agent")
            yield env
        finally:
            agent.terminate()


def test_the_agent_signs_in_the_guest_only_when_offered(server, shed, agent_env, tmp_path):
    script = 'echo "$SSH_AUTH_SOCK"; ssh-add -L && ssh-add -T <(ssh-add -L)'
    path, key = run(server.ssh_command(shed, script, options=["-A"]),
                    env=agent_env).stdout.splitlines()
    assert key == (tmp_path / "key.pub").read_text().strip()
    wait_for(lambda: server.ssh(shed, f"test -e {path}", check=False).returncode == 1,
             "the socket to go with its client")
    assert run(server.ssh_command(shed, 'echo "$SSH_AUTH_SOCK"'), env=agent_env).stdout == "\n"


@pytest.mark.parametrize("options", [["-N"], ["-W", "localhost:80"], ["-N", "-R", "0:localhost:9"]],
                         ids=["idle", "stdio", "remote"])
@pytest.mark.parametrize("name, cause", [("ghost", "shed 'ghost' not found"),
                                         ("_api", "invalid shed name")], ids=["unknown", "invalid"])
def test_a_bad_name_ends_a_connection_without_a_session(server, options, name, cause):
    done = server.ssh(name, options=options, check=False, timeout=PATIENCE)
    assert done.returncode == 255 and cause in done.stderr


def test_without_a_session_a_shed_is_started_and_its_stop_reported(server, new_shed, spawn, echo):
    name = new_shed()

    def stop():
        assert server.api("POST", f"/api/sheds/{name}/stop").status == 200

    stop()
    idle = spawn(name=name, options=["-N"])
    wait_for(lambda: server.get(name)["status"] == "running", "the start")
    stop()
    assert f"shed '{name}' stopped" in idle.communicate(timeout=PATIENCE)[1].decode()

    remote = spawn(name=name, options=["-N", "-R", f"0:127.0.0.1:{echo}"])
    port = read_until(remote.stderr.fileno(), b" for remote").split()[-3].decode()
    assert server.ssh(name, options=["-W", f"localhost:{port}"], input="hi").stdout == "hibye"
    stop()
    assert f"shed '{name}' stopped" in remote.communicate(timeout=PATIENCE)[1].decode()

    refused = server.ssh(name, options=["-W", f"localhost:{CLOSED_PORT}"], check=False)
    assert "connection refused" in refused.stderr
