"""Taking a snapshot, beside `cp --sparse=always --reflink=auto` and a sync of the same disk."""
import statistics

from bench_container import timed
from disks import GIB, act, take
from harness import Server, run

RUNS = 5
DATA_MB = 256


def fill(server, name, gib):
    server.create(name, upper_size_bytes=gib * GIB)
    server.ssh(name, f"head -c {DATA_MB}M /dev/urandom > data")
    return act(server, name, "stop")["rootfs_path"]


def snapshot(server, name):
    assert take(server, name, "timed").status == 201


def copy(disk, to):
    run(["cp", "--sparse=always", "--reflink=auto", disk, to])
    run(["sync", to, to.parent])


def measure(report):
    with Server() as server:
        disk = fill(server.start(), "small", 5)
        fill(server, "large", 100)
        to = server.dir / "copy"
        times = {"cp": [], "small": [], "large": [], "fork": []}
        for _ in range(RUNS):
            times["cp"].append(timed(copy, disk, to))
            to.unlink()
            run(["sync", to.parent])
            for name in ("small", "large"):
                times[name].append(timed(snapshot, server, name))
                server.api("DELETE", "/api/snapshots/timed")
                run(["sync", server.state / "snapshots"])
        act(server, "small", "start")
        for _ in range(3):
            times["fork"].append(timed(act, server, "small", "fork", {"name": "twin"}))
            server.api("DELETE", "/api/sheds/twin")
    cp, small, large, fork = (1000 * statistics.median(each) for each in times.values())
    report.figure(f"snapshot of {DATA_MB} MiB on a 5 GiB disk", small, "ms")
    report.figure("cp and sync", cp, "ms")
    report.figure("snapshot / cp and sync", small / cp, "x", at_most=1.2)
    report.figure("the same data on a 100 GiB disk / on 5 GiB", large / small, "x", at_most=1.5)
    report.figure(f"fork of that shed while it runs ({server.backend})", fork, "ms")
