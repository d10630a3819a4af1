"""Unpacking a tree and `git status` on it, in a mount and on the shed's own disk."""
import io
import pathlib
import statistics
import tarfile
import tempfile

from harness import CONTAINERS_RUN, Server, run

FILES = 10_000
# An emulated guest takes minutes over the whole tree.
QEMU_FILES = 1_000

# Timed inside the guest. The first status refreshes the index, which the unpacking made stale.
SCRIPT = """set -e; mkdir "$1"; cd "$1"
timed() { start=$EPOCHREALTIME; "$@" >&2; echo "$start $EPOCHREALTIME"; }
timed tar -xf /tmp/tree.tar
git status --short >&2
timed git status --short"""


def make_archive(folder, files):
    """A checkout, with its objects in one pack."""
    archive = io.BytesIO()
    for number in range(files):
        path = folder / f"d{number // 100}" / f"f{number}.c"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"int f{number % 100};\n" * 100)
    run(["sh", "-c", "git init -q && git add . && git -c user.name=b -c user.email=b@example.org "
         "commit -qm tree && git gc -q"], cwd=folder)
    with tarfile.open(fileobj=archive, mode="w", format=tarfile.GNU_FORMAT) as tar:
        tar.add(folder, ".")
    return archive.getvalue()


def time_both(server, folder):
    said = server.ssh("bench", f"bash -s {folder}", input=SCRIPT).stdout
    return [float(end) - float(start) for start, end in map(str.split, said.splitlines())]


def compare(report, backend, files, runs, at_most):
    with tempfile.TemporaryDirectory(prefix="shed-bench-") as folder:
        archive = make_archive(pathlib.Path(folder), files)
    with tempfile.TemporaryDirectory(prefix="shed-bench-") as project, \
            Server({"default_backend": backend}) as server:
        server.start().create("bench", local_dir=project)
        server.ssh("bench", "cat >/tmp/tree.tar; systemctl is-system-running --wait || true",
                   input=archive, text=False)
        times = [(time_both(server, f"run{i}"), time_both(server, f"~/run{i}"))
                 for i in range(runs)]
    for step, what in enumerate([f"unpack {files} files", f"git status on {files} files"]):
        mount, own = (statistics.median(each[place][step] for each in times) for place in (0, 1))
        report.figure(f"{backend}: {what}, mounted", 1000 * mount, "ms")
        report.figure(f"{backend}: {what}, own disk", 1000 * own, "ms")
        report.figure(f"{backend}: {what}, mounted / own disk", mount / own, "x", at_most=at_most)


def measure(report):
    if CONTAINERS_RUN:
        compare(report, "container", FILES, 5, 1.2)
    compare(report, "qemu", QEMU_FILES, 1, None)
