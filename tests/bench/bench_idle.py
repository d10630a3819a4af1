"""Memory and CPU of the server and the agent while a shed runs and nothing happens."""
import pathlib
import re
import time

from harness import Server

QUIET_S = 30
# The agent is a supervisor and the process that serves.
IN_GUEST = "for pid in $(pgrep 'shed-(agent|keeper)'); do cat /proc/$pid/{status,schedstat}; done"


def resident_mb(status):
    return [int(kb) / 1024 for kb in re.findall(r"^VmRSS:\s+(\d+)", status, re.M)]


def cpu_ms(schedstats):
    return sum(int(ns) for ns in re.findall(r"^(\d+) \d+ \d+$", schedstats, re.M)) / 1e6


def measure(report):
    with Server({"default_backend": "qemu"}) as server:
        server.start().create("idle")
        server.ssh("idle", "until systemctl is-system-running -q; do sleep 0.5; done")
        process = pathlib.Path(f"/proc/{server.process.pid}")

        def server_cpu_ms():
            return cpu_ms("".join(each.read_text() for each in process.glob("task/*/schedstat")))

        # One session covers the whole wait, so that starting it is not counted.
        session = f"sleep 2; {IN_GUEST}; echo ---; sleep {QUIET_S}; {IN_GUEST}"
        before, after = server.ssh("idle", session).stdout.split("---")
        time.sleep(1)
        start = server_cpu_ms()
        time.sleep(QUIET_S)
        report.figure("server CPU", (server_cpu_ms() - start) / QUIET_S / 10, "%", at_most=0.1)
        report.figure("server resident", resident_mb((process / "status").read_text())[0], "MB",
                      at_most=20)
        report.figure("agent CPU", (cpu_ms(after) - cpu_ms(before)) / QUIET_S / 10, "%",
                      at_most=0.1)
        report.figure("agent resident, its processes added up", sum(resident_mb(after)), "MB",
                      at_most=3)
