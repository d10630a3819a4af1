"""What holds in open mode too: against browsers, greedy clients and the host's other users."""
import contextlib
import os
import pathlib
import select
import socket
import stat
import time

import pytest

from audit_log import audited
from harness import run, wait_for
from service import Service, connect, dial, finish, read_all, read_head

NAME = socket.gethostname()


@pytest.mark.parametrize("headers, code", [
    ({"Origin": "https://page.example"}, "FOREIGN_ORIGIN"),
    ({"Origin": "http://127.0.0.1:3000"}, "FOREIGN_ORIGIN"),
    ({"Origin": "null"}, "FOREIGN_ORIGIN"),
    ({"Sec-Fetch-Site": "cross-site"}, "FOREIGN_ORIGIN"),
    ({"Referer": "http://page.example/"}, "FOREIGN_ORIGIN"),
    ({"Host": "page.example:8080", "Origin": "http://page.example:8080"}, "UNKNOWN_HOST"),
])
def test_a_web_page_can_neither_change_nor_read(server, headers, code):
    for method, path, body in [("POST", "/api/sheds", {"name": "planted"}),
                               ("GET", "/api/sheds", None), ("GET", "/metrics", None),
                               ("OPTIONS", "/api/sheds", None)]:
        response = server.api(method, path, body, headers)
        assert (response.status, response.json["error"]["code"]) == (403, code)
        assert "Access-Control-Allow-Origin" not in response.headers
    assert server.get("planted") is None
    audited(server, action="POST /api/sheds", result="refused", reason=code)


def test_the_servers_real_names_work(make_server):
    server = make_server({"http_names": ["lab.example", "*.tail.example"]})

    def status(host, *options):
        return run(["curl", "-s", "--noproxy", "*", "-o", os.devnull, "-w", "%{http_code}",
                    "-H", f"Host:{host}", *options,
                    f"http://127.0.0.1:{server.http_port}/api/info"]).stdout

    for host in ["localhost:8080", "192.0.2.1", "[::1]:80", NAME, "LAB.example.", "a.tail.example"]:
        assert status(host) == "200", host
    assert status("", "--http1.0") == status("localhost", "-H", "Sec-Fetch-Site: none") == "200"
    assert status("lab.example.net") == "403"


def test_a_url_is_no_name(make_server):
    server = make_server({"http_names": ["http://lab.example:8080"]}, start=False)
    done = run(server.command("config-validate"), env=server.env, check=False)
    assert done.returncode == 1 and "no scheme or port" in done.stderr


def drip_until_closed(peer):
    """Sends a byte ten times a second, so the connection is never idle."""
    deadline = time.monotonic() + 60
    with peer, contextlib.suppress(ConnectionError):
        while not select.select([peer], [], [], 0.1)[0]:
            assert time.monotonic() < deadline
            peer.sendall(b"x")
        assert b" 200 " not in read_all(peer)


def test_a_dripping_request_is_cut_off_but_streams_are_not(make_server):
    server = make_server({"http_read_timeout": "1s"})
    server.create("web")
    listener = dial(server.http_port, b"GET /api/plugins/listeners/calm/messages HTTP/1.1\r\n"
                                      b"Host: localhost\r\n\r\n")
    with listener, Service(server, "web") as service:
        tunnel = connect(server, "web", service.port, b"echo\n")
        assert " 200 " in read_head(listener)
        drip_until_closed(dial(server.http_port, b"GET /api/info HTTP/1.1\r\nX-Slow: "))
        audited(server, result="refused", reason="TOO_SLOW")
        drip_until_closed(dial(server.http_port, b"POST /api/sheds HTTP/1.1\r\nHost: localhost\r\n"
                                                 b"Content-Length: 9999\r\n\r\n"))
        with dial(server.http_port, b"GET /api/info HTTP/1.1\r\nHost: localhost\r\n\r\n") as idle:
            assert read_all(idle).startswith(b"HTTP/1.1 200 ")
        tunnel.sendall(b"still here")
        assert finish(tunnel) == b"still here"
        assert b"calm" in server.api("GET", "/api/plugins/listeners").body


def test_oversized_headers_are_refused(server):
    with dial(server.http_port, b"GET /api/info HTTP/1.1\r\nX-Big: " + b"x" * 66000) as peer:
        assert " 431 " in read_head(peer)
    audited(server, result="refused", reason="BAD_HEADERS")


def test_one_client_cannot_take_every_connection(make_server):
    server = make_server(prefix=["prlimit", "--nofile=400"])

    def enter(source):
        return socket.create_connection(("127.0.0.1", server.http_port), 60, (source, 0))

    with contextlib.ExitStack() as stack:
        held = [stack.enter_context(enter("127.0.0.2")) for _ in range(51)]
        refusal = read_all(held[-1])
        assert b" 503 " in refusal and b"127.0.0.2 is at its limit of 50 connections" in refusal
        assert server.api("GET", "/api/info").status == 200
    audited(server, peer="127.0.0.2", action="connect", result="refused", reason="SERVER_BUSY")

    def served_again():
        with enter("127.0.0.2") as peer, contextlib.suppress(ConnectionError):
            peer.sendall(b"GET /api/info HTTP/1.0\r\n\r\n")
            return b" 200 " in read_all(peer)

    wait_for(served_again, "the seats to be free")


def test_files_are_private_whatever_the_umask(make_server):
    server = make_server(prefix=["sh", "-c", 'umask 0; exec "$@"', "sh"])
    server.cli("create", "web")
    server.cli("exec", "web", "true")
    audited(server, via="ssh")
    paths = [*server.state.rglob("*"), server.state, *server.home.rglob("*")]
    assert {"host_key", "monitor.sock", "audit.log", "upper.ext4", "config.yaml"} <= {
        path.name for path in paths}
    # An image's blobs are readable by all, but lie in private folders.
    assert [(str(path), stat.filemode(mode)) for path in paths
            if (mode := path.lstat().st_mode) & 0o077 and not stat.S_ISLNK(mode)
            and path.suffix != ".pub" and path.parent.name != "sha256"] == []


def status_of(process):
    return dict(line.split(":\t", 1) for line in (process / "status").read_text().splitlines())


@pytest.mark.vm
def test_a_vms_processes_have_no_privilege(server, shed):
    processes = [pathlib.Path(f"/proc/{pid}") for pid in server.helpers(shed)]
    qemu = pathlib.Path(f"/proc/{server.get(shed)['pid']}")
    assert qemu in processes and len(processes) == 4
    for thread in (each for process in processes for each in (process / "task").iterdir()):
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            status = status_of(thread)
            assert (status["Seccomp"], status["NoNewPrivs"]) == ("2", "1"), status["Name"]
            assert "0" not in (status["Uid"] + " " + status["Gid"] + " " + status["Groups"]).split()
            assert int(status["CapPrm"], 16) == 0
    if os.geteuid() == 0:
        assert os.listdir(qemu / "root") == []
        users = [status_of(process)["Uid"] for process in processes]
        assert users.count(status_of(qemu)["Uid"]) == 1
