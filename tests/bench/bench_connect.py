"""A Connect stream beside two splicing HAProxy hops, and what open streams cost."""
import contextlib
import functools
import pathlib
import re
import resource
import shutil
import socket
import statistics
import subprocess
import time

from harness import Server, free_ports, wait_for
from service import Service, connect, dial, finish

MIB = 1 << 20
ROUNDS = 5
HOP = """\
global
    nbthread 1
    maxconn 100
listen hop
    mode tcp
    option splice-request
    option splice-response
    timeout connect 10s
    timeout client 60s
    timeout server 60s
    bind 127.0.0.1:{port}
    server next 127.0.0.1:{target}
"""


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextlib.contextmanager
def running(argv, port, **options):
    with subprocess.Popen(argv, stdout=subprocess.DEVNULL, **options) as process:
        try:
            wait_for(lambda: listens(port), argv[0])
            yield port
        finally:
            process.terminate()


def hop(folder, target):
    port, = free_ports(1)
    config = folder / f"haproxy-{port}.cfg"
    config.write_text(HOP.format(port=port, target=target))
    return running([shutil.which("haproxy") or "/usr/sbin/haproxy", "-db", "-f", config], port)


def upload(opener, megabytes):
    block = bytes(MIB)
    peer = opener(b"count\n")
    for _ in range(megabytes):
        peer.sendall(block)
    return int(finish(peer))


def download(opener, megabytes):
    block, total = bytearray(MIB), 0
    with opener(b"send %d\n" % (megabytes * MIB)) as peer:
        while count := peer.recv_into(block):
            total += count
    return total


def rate(transfer, opener, megabytes):
    start = time.perf_counter()
    assert transfer(opener, megabytes) == megabytes * MIB
    return megabytes * MIB / 1e6 / (time.perf_counter() - start)


def compare(report, server, service):
    local, = free_ports(1)
    tunnel = server.cli_command("tunnels", "start", "bench", "-t", f"{local}:{service.port}")
    with (Service() as own, hop(server.dir, own.port) as second, hop(server.dir, second) as first,
          running(tunnel, local, env=server.env)):
        ways = {"Connect": functools.partial(connect, server, "bench", service.port),
                "two HAProxy hops": lambda line: dial(first, line),
                "shed tunnels": lambda line: dial(local, line)}
        for transfer in (upload, download):
            rounds = [[rate(transfer, way, 512) for way in ways.values()] for _ in range(ROUNDS)]
            rates = [statistics.median(each) for each in zip(*rounds)]
            for name, value in zip(ways, rates):
                report.figure(f"container: {transfer.__name__}, {name}", value, "MB/s")
            report.figure(f"container: {transfer.__name__}, Connect over HAProxy",
                          rates[0] / rates[1], "x", at_least=1.0)


def hold(report, server, service, count):
    def resident_kb():
        status = pathlib.Path(f"/proc/{server.process.pid}/status").read_text()
        return int(re.search(r"VmRSS:\s+(\d+)", status)[1])

    before, times = resident_kb(), []
    with contextlib.ExitStack() as stack:
        for _ in range(count):
            start = time.perf_counter()
            stack.enter_context(connect(server, "bench", service.port, b"idle\n")).recv(4)
            times.append(time.perf_counter() - start)
        report.figure(f"{server.backend}: request to first byte, median of {count}",
                      statistics.median(times) * 1000, "ms")
        report.figure(f"{server.backend}: server memory for each open stream",
                      (resident_kb() - before) / count, "KB")


def measure(report):
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with Server({"default_backend": "container"}) as server:
        server.start().create("bench")
        with Service(server, "bench") as service:
            compare(report, server, service)
            hold(report, server, service, 1000)
    with Server({"default_backend": "qemu"}) as server:
        server.start().create("bench")
        server.ssh("bench", "systemctl is-system-running --wait", check=False)
        with Service(server, "bench") as service:
            for transfer in (upload, download):
                value = rate(transfer, functools.partial(connect, server, "bench", service.port),
                             64)
                report.figure(f"qemu: {transfer.__name__}, Connect", value, "MB/s")
            hold(report, server, service, 200)
