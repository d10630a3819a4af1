"""From `shed create` to the first command's output, beside a bare QEMU boot and power-off."""
import pathlib
import statistics
import subprocess
import time

from bare_qemu import time_bare_boot
from harness import Server

RUNS = 5


def time_create(server, name, *flags):
    create = server.cli_command("create", name, *flags)
    command = server.cli_command("exec", name, "uname")
    start = time.monotonic()
    subprocess.run(create, env=server.env, check=True, capture_output=True)
    with subprocess.Popen(command, env=server.env, stdin=subprocess.DEVNULL,
                          stdout=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"Linux\n"
        return time.monotonic() - start


def measure(report):
    with Server({"default_backend": "qemu", "qemu": {"default_memory_mb": 4096}}) as server:
        pid = server.start().create("warm")["pid"]
        argv = pathlib.Path(f"/proc/{pid}/cmdline").read_text().split("\0")
        server.cli("delete", "--force", "warm")
        ours, bare = [], []
        for _ in range(RUNS):
            bare.append(time_bare_boot(argv[argv.index("-kernel") + 1], runs=1, kvm="kvm" in argv))
            ours.append(time_create(server, "timed"))
            server.cli("delete", "--force", "timed")
    create = statistics.median(ours)
    stock, tuned = (statistics.median(run[way].wall for run in bare) for way in ("stock", "tuned"))
    report.figure("create to first output", create, "s")
    report.figure("bare boot", stock, "s")
    report.figure("bare boot with shed's own QEMU and kernel options", tuned, "s")
    report.figure("create / bare boot", create / stock, "x", at_most=1.3)
    report.figure("create / bare boot with shed's options", create / tuned, "x")
