"""The list of sheds while 100 sheds, 1,000 tunnels, 200 SSH sessions and the bus are in use."""
import contextlib
import itertools
import os
import pathlib
import resource
import statistics
import subprocess
import sys
import time

from census import await_trim, census_on_return, cpu_seconds, excess, holdings, settled_census
from crowd import crowd, each, exchange_on_all, start_service
from harness import CONTAINERS_RUN, Server, wait_for

LONG = True
SHEDS = int(os.environ.get("SHED_LOAD_SHEDS", 100))
CLIENTS = 10 * SHEDS, 2 * SHEDS, max(1, SHEDS // 5)  # tunnels, sessions and publishers
SECONDS = 20
# Exchanges a second, over all the clients of a kind.
RATES = {"tunnels": 5 * SHEDS, "sessions": SHEDS, "publishers": SHEDS}
# The kernel's own limits on open files. A login shell and a systemd service have at least these.
LIMITS = ["prlimit", "--nofile=1024:4096"]


@contextlib.contextmanager
def sampling(server):
    """Yields a list that has the times in order of size afterwards."""
    times = []
    with subprocess.Popen([sys.executable, "-B", pathlib.Path(__file__).with_name("sampler.py"),
                           str(server.http_port), str(SHEDS)],
                          stdin=subprocess.PIPE, stdout=subprocess.PIPE) as sampler:
        yield times
        times += sorted(map(float, sampler.communicate()[0].split()))
    assert sampler.returncode == 0


def p99(times):
    return times[len(times) * 99 // 100]


def keep_busy(clients, rate):
    """Takes the clients in turn for SECONDS, and returns the rate that it reached."""
    start = time.monotonic()
    for count, client in enumerate(itertools.cycle(clients)):
        elapsed = time.monotonic() - start
        if elapsed >= SECONDS and count >= len(clients):
            return count / elapsed
        time.sleep(max(0, count / rate - elapsed))
        client.exchange()


def bear(report, server, ports):
    pid = server.process.pid
    with contextlib.ExitStack() as stack:
        with sampling(server) as times:
            clients = stack.enter_context(crowd(server, ports, *CLIENTS))
        report.figure("GET /api/sheds while the clients arrive, p99", p99(times), "ms")
        ours, theirs = time.process_time(), cpu_seconds(pid)
        with sampling(server) as times:
            rates = each(lambda kind: keep_busy(clients[kind], RATES[kind]), RATES)
        report.figure(f"GET /api/sheds, median of {len(times)}", statistics.median(times), "ms")
        report.figure("GET /api/sheds, p99", p99(times), "ms", at_most=50)
        report.figure("GET /api/sheds, slowest", times[-1], "ms")
        for kind, rate in zip(RATES, rates):
            report.figure(f"round trips on {len(clients[kind])} {kind}", rate, "/s")
        report.figure("server CPU", 100 * (cpu_seconds(pid) - theirs) / SECONDS, "%")
        report.figure("the load's own CPU", 100 * (time.process_time() - ours) / SECONDS, "%")
        held = holdings([pid])
        report.figure("server descriptors", held.descriptors, "")
        report.figure("server threads", held.threads, "")
        report.figure("server heap and stacks", held.memory_kb / 1024, "MB")


def restart(report, server, ports):
    def pids():
        return [shed["pid"] for shed in server.api("GET", "/api/sheds").json["sheds"]]

    def all_on_the_bus():
        return len(server.api("GET", "/api/plugins/sheds").json["sheds"]) == SHEDS

    before, start = pids(), time.monotonic()
    server.stop()
    server.start()
    report.figure("restart, until the API answers", time.monotonic() - start, "s")
    wait_for(all_on_the_bus, "the sheds to be adopted")
    report.figure("restart, until every shed is on the bus", time.monotonic() - start, "s")
    assert pids() == before
    with crowd(server, ports, SHEDS, 1, SHEDS) as clients:
        exchange_on_all(clients)


def measure(report):
    if not CONTAINERS_RUN:
        print("  skipped: the container backend needs root and runc")
        return
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with Server({"default_backend": "container"}, prefix=LIMITS) as server:
        server.start()
        start = time.monotonic()
        ports = dict(each(lambda name: (server.create(name)["name"], start_service(server, name)),
                          [f"load-{number}" for number in range(SHEDS)]))
        report.figure(f"creating and booting {SHEDS} sheds", time.monotonic() - start, "s")
        before = settled_census(server)
        report.figure("server heap and stacks before", before["server"].memory_kb / 1024, "MB")
        bear(report, server, ports)
        await_trim()
        after = census_on_return(server, before)
        report.figure("server heap and stacks afterwards", after["server"].memory_kb / 1024, "MB")
        report.figure("descriptors and threads left over", sum(excess(before, after).values()), "",
                      at_most=0)
        restart(report, server, ports)
        assert each(lambda name: server.api("DELETE", f"/api/sheds/{name}").status,
                    ports) == [204] * SHEDS
