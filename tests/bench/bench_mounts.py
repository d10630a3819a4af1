"""Unpacking a tree and `git status` on it, in a mount and on the shed's own disk."""
import io
import os
import pathlib
import statistics
import tarfile
import tempfile

from harness import CONTAINERS_RUN, Server, run

FILES = 10_000
LONG_AGO = 1_700_000_000

# Timed inside the guest.
SCRIPT = """set -e; mkdir "$1"; cd "$1"
timed() { start=$EPOCHREALTIME; "$@" >&2; echo "$start $EPOCHREALTIME"; }
timed tar -xf /tmp/tree.tar
timed git status --short"""


def make_archive(folder):
    """A checkout, with its objects in one pack. Its index is still good once it is unpacked, since
    git is to go by sizes and times alone, and the files are older than the index."""
    archive = io.BytesIO()
    for number in range(FILES):
        path = folder / f"d{number // 100}" / f"f{number}.c"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"int f{number % 100};\n" * 100)
        os.utime(path, (LONG_AGO, LONG_AGO))
    run(["sh", "-c", "git init -q && git config core.checkStat minimal && "
         "git config core.trustctime false && git add . && "
         "git -c user.name=b -c user.email=b@example.org commit -qm tree && git gc -q"], cwd=folder)
    with tarfile.open(fileobj=archive, mode="w", format=tarfile.GNU_FORMAT) as tar:
        tar.add(folder, ".")
    return archive.getvalue()


def time_both(server, folder):
    said = server.ssh("bench", f"bash -s {folder}", input=SCRIPT).stdout
    return [float(end) - float(start) for start, end in map(str.split, said.splitlines())]


def compare(report, backend, archive, runs, at_most):
    with tempfile.TemporaryDirectory(prefix="shed-bench-") as project, \
            Server({"default_backend": backend}) as server:
        server.start().create("bench", local_dir=project)
        server.ssh("bench", "cat >/tmp/tree.tar; systemctl is-system-running --wait || true",
                   input=archive, text=False)
        times = [(time_both(server, f"run{i}"), time_both(server, f"~/run{i}"))
                 for i in range(runs)]
    for step, what in enumerate([f"unpack {FILES} files", f"git status on {FILES} files"]):
        mount, own = (statistics.median(each[place][step] for each in times) for place in (0, 1))
        report.figure(f"{backend}: {what}, mounted", 1000 * mount, "ms")
        report.figure(f"{backend}: {what}, own disk", 1000 * own, "ms")
        report.figure(f"{backend}: {what}, mounted / own disk", mount / own, "x", at_most=at_most)


def measure(report):
    with tempfile.TemporaryDirectory(prefix="shed-bench-") as folder:
        archive = make_archive(pathlib.Path(folder))
    if CONTAINERS_RUN:
        compare(report, "container", archive, 5, 1.2)
    compare(report, "qemu", archive, 1, None)
