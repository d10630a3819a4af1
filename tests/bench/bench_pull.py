"""From a pull's start to a bootable image, beside skopeo copy, umoci unpack and mkfs.erofs."""
import os
import pathlib
import shutil
import statistics
import sysconfig
import tempfile
import time

from harness import BIN, Server, run
from oci import Image, file, layer, pull
from registries import Registry

RUNS = 3


def timed(work):
    os.sync()
    start = time.monotonic()
    work()
    return time.monotonic() - start


def pull_by_hand(ref, scratch):
    run(["skopeo", "--insecure-policy", "copy", "--src-tls-verify=false", f"docker://{ref}",
         f"oci:{scratch}/oci:image"])
    rootless = [] if os.geteuid() == 0 else ["--rootless"]
    run(["umoci", "unpack", *rootless, "--image", f"{scratch}/oci:image", f"{scratch}/bundle"])
    run(["mkfs.erofs", f"{scratch}/root.erofs", f"{scratch}/bundle/rootfs"])


def peak_megabytes(ref):
    with tempfile.TemporaryDirectory() as store:
        return int(run(["time", "-f%M", BIN / "shed-image", "--store", store, "pull",
                        ref]).stderr) / 1024


def measure(report):
    # Real files, as every machine that runs this has them: Python's library and Linux's headers.
    tars = [run(["tar", "-cf-", folder], text=False).stdout
            for folder in (sysconfig.get_path("stdlib"), "/usr/include/linux")]
    ours, theirs = [], []
    with Registry() as registry, Server() as server:
        server.start()
        ref = registry.add("bench", Image(*tars))
        for _ in range(RUNS):
            with tempfile.TemporaryDirectory() as scratch:
                theirs.append(timed(lambda: pull_by_hand(ref, scratch)))
            ours.append(timed(lambda: pull(server, ref).json["digest"]))
            shutil.rmtree(server.state / "images")
        peaks = {size: peak_megabytes(registry.add(f"blob-{size}",
                                                   Image(layer(file("a", os.urandom(size << 20))))))
                 for size in (1, 50)}
        status = pathlib.Path(f"/proc/{server.process.pid}/status").read_text()
    report.figure("unpacked size", sum(map(len, tars)) / 2**20, "MiB")
    report.figure("pull to bootable", statistics.median(ours), "s")
    report.figure("skopeo copy, umoci unpack and mkfs.erofs", statistics.median(theirs), "s")
    report.figure("pull / those three", statistics.median(ours) / statistics.median(theirs), "x",
                  at_most=1.0)
    for size, peak in peaks.items():
        report.figure(f"peak memory, pulling {size} MiB", peak, "MiB")
    report.figure("the server's peak memory",
                  int(status.split("VmHWM:")[1].split()[0]) / 1024, "MiB")
