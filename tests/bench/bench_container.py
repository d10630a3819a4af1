"""From creating a container shed to its first command's output, beside a bare `runc run`."""
import json
import pathlib
import shutil
import statistics
import tempfile
import time

from bench_create import time_create
from harness import BIN, CONTAINERS_RUN, Server, run

RUNS = 11


def make_bundle(folder):
    """runc's own example, in a user namespace, running one small static program."""
    folder.chmod(0o755)
    for name in ("proc", "sys", "dev"):
        (folder / "rootfs" / name).mkdir(parents=True)
    shutil.copy(BIN / "shed-agent", folder / "rootfs")
    run(["runc", "spec"], cwd=folder)
    config = json.loads((folder / "config.json").read_text())
    config["process"].update(terminal=False, args=["/shed-agent", "version"])
    ids = [{"containerID": 0, "hostID": 0x6fff0000, "size": 65536}]
    config["linux"].update(uidMappings=ids, gidMappings=ids)
    config["linux"]["namespaces"].append({"type": "user"})
    (folder / "config.json").write_text(json.dumps(config))


def timed(action, *arguments, **options):
    start = time.monotonic()
    action(*arguments, **options)
    return time.monotonic() - start


def measure(report):
    if not CONTAINERS_RUN:
        print("  skipped: the container backend needs root and runc")
        return
    with Server({"default_backend": "container"}) as server, \
            tempfile.TemporaryDirectory(prefix="shed-bench-") as name:
        bundle = pathlib.Path(name)
        make_bundle(bundle)
        runc = ["runc", "--root", bundle / "state", "run", bundle.name]
        server.start().create("warm")
        server.cli("delete", "--force", "warm")
        ours, bare, deletes = [], [], []
        for _ in range(RUNS):
            bare.append(timed(run, runc, cwd=bundle))
            ours.append(time_create(server, "timed"))
            deletes.append(timed(server.cli, "delete", "--force", "timed"))
    create, bare, delete = (1000 * statistics.median(each) for each in (ours, bare, deletes))
    report.figure("create to first output", create, "ms")
    report.figure("bare runc run", bare, "ms")
    report.figure("create / bare runc run", create / bare, "x", at_most=8)
    report.figure("delete", delete, "ms")
