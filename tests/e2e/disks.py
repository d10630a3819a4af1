"""What the tests of snapshots, forks and pruning share."""
import contextlib
import os
import time

from harness import ROOT, run

GIB = 1 << 30
IDENTITY = "hostname; cat /etc/machine-id"


def refusal(response):
    return response.status, response.json["error"]["code"]


def act(server, name, verb, body=None):
    response = server.api("POST", f"/api/sheds/{name}/{verb}", body)
    assert response.status in (200, 201), response.body
    return response.json


def take(server, source, name, **more):
    return server.api("POST", "/api/snapshots", {"name": name, "source_shed": source, **more})


def drafts(server):
    return list(server.state.glob("*/.draft-*"))


def backdate(path, hours):
    then = time.time() - hours * 3600
    os.utime(path, (then, then))


def store_snapshot(server, **replacements):
    """Puts the snapshot "stored" there as the Go shed writes one, with a disk of zeros."""
    folder = server.state / "snapshots/stored"
    folder.mkdir(parents=True)
    text = (ROOT / "tests/e2e/formats/snapshot-v2.json").read_text()
    for old, new in replacements.items():
        text = text.replace(old, new)
    (folder / "snapshot.json").write_text(text)
    with open(folder / "rootfs.ext4", "wb") as disk:
        disk.truncate(GIB)
    return folder


@contextlib.contextmanager
def mounted(path, *source):
    path.mkdir(exist_ok=True)
    run(["mount", *source, path])
    try:
        yield path
    finally:
        run(["umount", "--lazy", path])
