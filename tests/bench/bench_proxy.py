"""Requests a second under wrk, through the web proxy and through a plain Connect tunnel."""
import pathlib
import re
import statistics
import subprocess

from bench_connect import running
from harness import FAST_BACKEND, Server, free_ports, run
from web_proxy import Proxy

ROUNDS = 3


def wrk(port, host, connections):
    output = run(["wrk", "-t1", f"-c{connections}", "-d2s", "-H", f"Host: {host}",
                  f"http://127.0.0.1:{port}/"]).stdout
    assert "Non-2xx" not in output and "Socket errors" not in output, output
    return float(re.search(r"Requests/sec:\s+(\S+)", output)[1])


def compare(report, server, inside):
    local, = free_ports(1)
    tunnel = server.cli_command("tunnels", "start", "bench", "-t", f"{local}:{inside}")
    with running(tunnel, local, env=server.env), Proxy(server) as proxy:
        for connections in (1, 64):
            rounds = [[wrk(port, f"{inside}.bench.localhost", connections)
                       for port in (local, proxy.port)] for _ in range(ROUNDS)]
            plain, proxied = map(statistics.median, zip(*rounds))
            what = f"{server.backend}: 1 KiB answers, {connections} at once"
            report.figure(f"{what}, shed tunnels", plain, "req/s")
            report.figure(f"{what}, proxy", proxied, "req/s")
            report.figure(f"{what}, proxy over tunnel", proxied / plain, "x", at_least=0.7)


def measure(report):
    with Server({"default_backend": FAST_BACKEND}) as server:
        server.start().create("bench")
        peer = server.dir / "web_peer"
        run(["cc", "-O2", "-static", "-o", peer, pathlib.Path(__file__).with_name("web_peer.c")])
        server.ssh("bench", "cat > web_peer && chmod +x web_peer", input=peer.read_bytes(),
                   text=False)
        server.ssh("bench", "systemctl is-system-running --wait", check=False)
        with subprocess.Popen(server.ssh_command("bench", "./web_peer"), env=server.env,
                              stdin=subprocess.PIPE, stdout=subprocess.PIPE) as service:
            compare(report, server, int(service.stdout.readline()))
