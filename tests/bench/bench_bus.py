"""A request from a guest to a host listener and back, beside a bare keep-alive HTTP round trip."""
import contextlib
import pathlib
import statistics
import subprocess
import tempfile

from harness import CONTAINERS_RUN, Server, run, wait_for

ROUNDS = 5
COUNTS = {"container": 3000, "qemu": 300}


@contextlib.contextmanager
def running(argv, stdout=subprocess.PIPE):
    with subprocess.Popen([str(each) for each in argv], stdout=stdout) as process:
        try:
            yield process
        finally:
            process.terminate()


def numbers(done):
    return [float(word) for word in done.stdout.split()]


def medians(rows):
    return [statistics.median(column) for column in zip(*rows)]


def measure_backend(report, backend, peer, bare_port):
    count = COUNTS[backend]
    with Server({"default_backend": backend}) as server:
        server.start().create("bus")
        server.ssh("bus", "cat >peer && chmod +x peer", input=peer.read_bytes(), text=False)
        server.ssh("bus", "systemctl is-system-running --wait", check=False)

        def in_guest(mode, times):
            return numbers(server.ssh("bus", f"./peer {mode} 498 {times}"))

        with running([peer, "listen", server.http_port]) as listener:
            listener.stdout.readline()
            # In turns, so that both see the same machine.
            median, p99, bare, _ = medians(
                in_guest("requests", count) + numbers(run([peer, "requests", bare_port, count]))
                for _ in range(ROUNDS))
            rate, = in_guest("events", 10 * count)
            copies = server.dir / "copies"
            with open(copies, "wb") as output, running(server.command("monitor"), output):
                wait_for(lambda: in_guest("events", 1) and b"bus_message" in copies.read_bytes(),
                         "the monitor")
                tapped, _ = medians(in_guest("requests", count) for _ in range(ROUNDS))

    native = backend == "container"
    report.figure(f"{backend}: round trip, median", median / 1000, "ms", 1 if native else None)
    report.figure(f"{backend}: round trip, p99", p99 / 1000, "ms")
    if native:
        report.figure("bare HTTP round trip, median", bare, "us")
        report.figure("container: round trip over bare HTTP", median / bare, "x", at_most=10)
    report.figure(f"{backend}: events from one publisher", rate, "/s")
    report.figure(f"{backend}: round trip with a monitor over without", tapped / median, "x")


def measure(report):
    with tempfile.TemporaryDirectory() as folder:
        peer = pathlib.Path(folder) / "bus_peer"
        run(["cc", "-O2", "-static", "-o", peer, pathlib.Path(__file__).with_name("bus_peer.c")])
        with running([peer, "serve"]) as bare:
            bare_port = int(bare.stdout.readline())
            for backend in ["container", "qemu"] if CONTAINERS_RUN else ["qemu"]:
                measure_backend(report, backend, peer, bare_port)
