"""Where the time goes from `shed create` to the first command's output, phase by phase.

A phase ends at an event: the monitor's copy of a message, a line of the guest's kernel log, or
something that the CLI does. All are read on the host's clock.
"""
import datetime
import re
import statistics
import subprocess
import time

from harness import CONTAINERS_RUN, Server, Tap

RUNS = {"container": 11, "qemu": 5}

# Each phase, and the message that ends it: its topic, its kind, and how its text begins.
SERVER_PHASES = [
    ("the CLI starts and asks", "shed_create", "request", ""),
    ("the image is found, the folder made", None, "progress", "Creating the disk"),
    ("the disk is formatted", None, "progress", "Booting"),
    ("the processes are started, the record saved", "guest_attach", "request", ""),
    ("the guest boots until its agent answers", "guest_await", "reply", ""),
    ("hooks are looked for, the shed committed", "shed_create", "reply", ""),
    ("`shed exec` starts ssh, which logs in", "shed_wake", "request", ""),
]
# Likewise for the lines that a guest's kernel logs. The earlier ones are of no use, as its clock
# loses time at first.
KERNEL_PHASES = [
    ("QEMU and the kernel start", "Run /init"),
    ("init loads modules and mounts the disks", "EXT4-fs (vda): mounted"),
]
# A line written to the log now ties the log's clock to the time of day, which is the host's.
READ_LOG = "sudo bash -c 'echo bench $EPOCHREALTIME >/dev/kmsg; dmesg'"


def server_events(copies):
    for phase, topic, kind, text in SERVER_PHASES:
        copy = next(each for each in copies if topic in (None, each["topic"]) and
                    each["kind"] == kind and each["fields"].get("message", "").startswith(text))
        yield phase, datetime.datetime.fromisoformat(copy["time"]).timestamp()


def kernel_events(log):
    stamp, now = re.search(r"\[ *([\d.]+)\] bench ([\d.]+)", log).groups()
    for phase, text in KERNEL_PHASES:
        logged = re.search(r"\[ *([\d.]+)\] " + re.escape(text), log)[1]
        yield phase, float(now) - float(stamp) + float(logged)


def time_phases(server, tap):
    """The seconds that each phase of one create takes, in their order."""
    create, command = server.cli_command("create", "t"), server.cli_command("exec", "t", "uname")
    start = time.time()
    subprocess.run(create, env=server.env, check=True, capture_output=True)
    ends = {"the CLI notes the shed and exits": time.time()}
    with subprocess.Popen(command, env=server.env, stdin=subprocess.DEVNULL,
                          stdout=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"Linux\n"
        ends["a login shell runs the command"] = time.time()
    ends.update(server_events(tap.settle()))
    if server.backend == "qemu":
        ends.update(kernel_events(server.ssh("t", READ_LOG).stdout))
        ends["init prepares the root, and the agent answers"] = ends.pop(SERVER_PHASES[4][0])
    server.cli("delete", "--force", "t")
    tap.settle()
    order = sorted(ends, key=ends.get)
    return {phase: ends[phase] - began
            for phase, began in zip(order, [start, *map(ends.get, order)])}


def measure(report):
    for backend in ["container", "qemu"] if CONTAINERS_RUN else ["qemu"]:
        config = {"default_backend": backend, "qemu": {"default_memory_mb": 4096}}
        with Server(config) as server, Tap(server.start()) as tap:
            _, *runs = [time_phases(server, tap) for _ in range(1 + RUNS[backend])]
        for phase in runs[0]:
            report.figure(f"{backend}: {phase}",
                          1000 * statistics.median(run[phase] for run in runs), "ms")
        report.figure(f"{backend}: in all",
                      1000 * statistics.median(sum(run.values()) for run in runs), "ms")
