"""A Connect stream over TLS beside HAProxy terminating TLS in front of a second hop."""
import shutil
import statistics

from bench_connect import MIB, ROUNDS, download, hop, rate, running
from harness import free_ports
from secure import SecureServer
from service import Service, dial, read_head

# The same key and cipher as the server's.
TERMINATOR = """\
global
    nbthread 1
    maxconn 100
listen tls
    mode tcp
    timeout connect 10s
    timeout client 60s
    timeout server 60s
    bind 127.0.0.1:{port} ssl crt {pem} ciphersuites TLS_AES_128_GCM_SHA256
    server next 127.0.0.1:{target}
"""


def terminator(server, target):
    port, = free_ports(1)
    pem, config = server.dir / "haproxy.pem", server.dir / "haproxy-tls.cfg"
    pem.write_text("".join((server.state / name).read_text()
                           for name in ("tls_cert.pem", "tls_key.pem")))
    config.write_text(TERMINATOR.format(port=port, pem=pem, target=target))
    return running([shutil.which("haproxy") or "/usr/sbin/haproxy", "-db", "-f", config], port)


def upload(opener, megabytes):
    """ssl.SSLSocket cannot half-close, so the far end is told the length."""
    block = bytes(MIB)
    with opener(b"take %d\n" % (megabytes * MIB)) as peer:
        for _ in range(megabytes):
            peer.sendall(block)
        return int(peer.recv(32))


def measure(report):
    with SecureServer({"default_backend": "container"}) as server:
        server.start().create("bench")
        context = server.context()

        def open_tls(port, first):
            peer = context.wrap_socket(dial(port), server_hostname="localhost")
            peer.sendall(first)
            return peer

        def connect(line):
            peer = open_tls(server.https_port, server.upgrade("bench", service.port) + line)
            assert read_head(peer).startswith("HTTP/1.1 101 ")
            return peer

        with (Service(server, "bench") as service, Service() as own,
              hop(server.dir, own.port) as second, terminator(server, second) as first):
            ways = {"Connect over TLS": connect,
                    "HAProxy with TLS, then a hop": lambda line: open_tls(first, line)}
            for transfer in (upload, download):
                rounds = [[rate(transfer, way, 384) for way in ways.values()]
                          for _ in range(ROUNDS)]
                rates = [statistics.median(each) for each in zip(*rounds)]
                for name, value in zip(ways, rates):
                    report.figure(f"{transfer.__name__}, {name}", value, "MB/s")
                report.figure(f"{transfer.__name__}, Connect over HAProxy", rates[0] / rates[1],
                              "x", at_least=0.8)
