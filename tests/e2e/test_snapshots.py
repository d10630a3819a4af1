"""Snapshots, sheds made from them, restore and reset."""
import concurrent.futures
import json
import os
import pathlib
import shutil
import signal

import pytest

from disks import GIB, IDENTITY, act, drafts, mounted, refusal, store_snapshot, take
from harness import Server, read_events, run, wait_for

STREAM = {"Accept": "text/event-stream"}


@pytest.fixture(scope="module")
def host():
    """A server with the stopped shed "source", and "kept", a snapshot of it with ~/work."""
    with Server() as server:
        server.start().create("source", upper_size_bytes=GIB)
        server.identity = server.ssh("source", f"echo first > work; {IDENTITY}").stdout.split()
        act(server, "source", "stop")
        server.taken = take(server, "source", "kept", comment="a\nnote é")
        yield server
        assert drafts(server) == []


@pytest.fixture
def spawn(host):
    """Makes a shed from "kept"."""
    host.create("copy", from_snapshot="kept")
    yield "copy"
    assert host.api("DELETE", "/api/sheds/copy").status in (204, 404)


def test_a_snapshot_is_answered_listed_and_stored_as_documented(host):
    assert host.taken.status == 201 and host.taken.json["warnings"] == []
    snapshot = host.taken.json["snapshot"]
    folder = host.state / "snapshots/kept"
    stored = json.loads((folder / "snapshot.json").read_text())
    assert stored == {
        "version": 2, "name": "kept", "backend": host.backend, "source_shed": "source",
        "source_image": "base", "comment": "a\nnote é", "created_at": snapshot["created_at"],
        "size_bytes": GIB, "lower_digest": host.get("source")["image_digest"]}
    disk = (folder / "rootfs.ext4").stat()
    assert disk.st_mode & 0o777 == 0o444 and disk.st_blocks * 512 < GIB // 20
    assert snapshot == {**stored, "lower_cached": True, "physical_bytes": disk.st_blocks * 512}
    assert host.api("GET", "/api/snapshots/kept").json == snapshot
    assert snapshot in host.api("GET", "/api/snapshots").json["snapshots"]


@pytest.mark.parametrize("path, body, status, code", [
    ("snapshots", "{", 400, "INVALID_REQUEST"),
    ("snapshots", {"name": "a", "source_shed": "source", "comment": 1}, 400, "INVALID_REQUEST"),
    ("snapshots", {"name": "a", "source_shed": "source", "comment": "x" * 65537}, 400,
     "INVALID_REQUEST"),
    ("snapshots", {"name": "../a", "source_shed": "source"}, 400, "INVALID_SNAPSHOT_NAME"),
    ("snapshots", {"source_shed": "source"}, 400, "INVALID_SNAPSHOT_NAME"),
    ("snapshots", {"name": "a"}, 400, "INVALID_SHED_NAME"),
    ("snapshots", {"name": "a", "source_shed": "nobody"}, 404, "SHED_NOT_FOUND"),
    ("snapshots", {"name": "kept", "source_shed": "source"}, 409, "SNAPSHOT_ALREADY_EXISTS"),
    ("sheds", {"name": "a", "from_snapshot": "none"}, 404, "SNAPSHOT_NOT_FOUND"),
    ("sheds", {"name": "a", "from_snapshot": ".."}, 400, "INVALID_SNAPSHOT_NAME"),
    ("sheds", {"name": "a", "from_snapshot": "kept", "image": "base"}, 400, "INVALID_REQUEST"),
    ("sheds", {"name": "a", "from_snapshot": "kept", "repo": "a/b"}, 400, "INVALID_REQUEST"),
    ("sheds", {"name": "a", "from_snapshot": "kept", "cpus": 99}, 400, "INVALID_REQUEST"),
    ("sheds", {"name": "a", "from_snapshot": "kept", "upper_size_bytes": 2 * GIB}, 400,
     "INVALID_REQUEST"),
    ("sheds", {"name": "source", "from_snapshot": "kept"}, 409, "SHED_ALREADY_EXISTS"),
    ("sheds/nobody/reset", None, 404, "SHED_NOT_FOUND"),
    ("sheds/nobody/restore", {"snapshot": "kept"}, 404, "SHED_NOT_FOUND"),
    ("sheds/source/restore", {"snapshot": "none"}, 404, "SNAPSHOT_NOT_FOUND"),
    ("sheds/source/restore", {}, 400, "INVALID_SNAPSHOT_NAME"),
    ("sheds/nobody/fork", {"name": "a"}, 404, "SHED_NOT_FOUND"),
    ("sheds/source/fork", {}, 400, "INVALID_SHED_NAME"),
    ("sheds/source/fork", {"name": "source"}, 409, "SHED_ALREADY_EXISTS"),
], ids=lambda value: str(value)[:60])
def test_a_bad_request_is_refused_and_makes_nothing(host, path, body, status, code):
    assert refusal(host.api("POST", f"/api/{path}", body)) == (status, code)
    assert not host.get("a") and drafts(host) == []


def test_a_shed_from_a_snapshot_is_its_own(host, spawn):
    assert host.get(spawn)["from_snapshot"] == "kept"
    work, name, machine = host.ssh(spawn, f"cat work; {IDENTITY}").stdout.split()
    host.ssh(spawn, "echo second > work")
    assert (work, name) == ("first", spawn) and machine != host.identity[1]
    assert refusal(take(host, spawn, "a")) == (409, "SNAPSHOT_SOURCE_RUNNING")
    for verb in ("reset", "restore"):
        response = host.api("POST", f"/api/sheds/{spawn}/{verb}", {"snapshot": "kept"})
        assert refusal(response) == (409, "SHED_NOT_STOPPED")

    # The name passes to a copy, and the snapshot goes.
    act(host, spawn, "stop")
    assert take(host, spawn, "again").status == 201
    host.api("DELETE", f"/api/sheds/{spawn}")
    host.create(spawn, from_snapshot="again")
    assert host.api("DELETE", "/api/snapshots/again").status == 204
    assert refusal(host.api("DELETE", "/api/snapshots/again")) == (404, "SNAPSHOT_NOT_FOUND")
    work, name, renewed = host.ssh(spawn, f"cat work; {IDENTITY}").stdout.split()
    assert (work, name) == ("second", spawn) and renewed != machine


def test_restore_rolls_back_and_keeps_the_identity(host, spawn):
    identity = host.ssh(spawn, f"echo good > work; {IDENTITY}").stdout
    act(host, spawn, "stop")
    made = json.loads(host.cli("snapshot", "create", spawn, "good", "--json").stdout)
    assert made["action"] == "created" and made["details"]["snapshot"]["name"] == "good"
    host.ssh(spawn, "echo bad > work")
    act(host, spawn, "stop")
    assert "Cancelled" in host.cli("snapshot", "restore", spawn, "good", input="n\n").stdout
    assert "--force" in host.cli("snapshot", "restore", spawn, "good", "--json", check=False).stderr
    assert host.ssh(spawn, "cat work").stdout == "bad\n"
    act(host, spawn, "stop")
    host.cli("snapshot", "restore", spawn, "good", input="y\n")
    assert host.get(spawn)["status"] == "stopped"
    assert host.ssh(spawn, f"cat work; {IDENTITY}").stdout == "good\n" + identity
    heading, *rows = host.cli("snapshot", "list").stdout.splitlines()
    assert heading.split() == ["NAME", "BACKEND", "SOURCE", "SIZE", "CREATED", "COMMENT"]
    assert [row.split()[0] for row in rows] == ["good", "kept"]
    assert spawn in host.cli("snapshot", "info", "good").stdout
    host.cli("snapshot", "delete", "good", "--force")


def test_reset_mends_a_damaged_disk_and_keeps_mounts_and_image(host, tmp_path):
    (tmp_path / "mine").write_text("host\n")
    host.cli("create", "mounted", "--from-snapshot", "kept", "--local-dir", str(tmp_path))
    before = act(host, "mounted", "stop")
    assert "--local-dir" in take(host, "mounted", "partial").json["warnings"][0]
    assert host.api("GET", "/api/snapshots/partial").json["source_local_dirs"] == [str(tmp_path)]
    host.api("DELETE", "/api/snapshots/partial")
    with open(before["rootfs_path"], "r+b") as disk:
        disk.write(bytes(4096))
    assert "shed reset" in host.api("POST", "/api/sheds/mounted/start").json["error"]["message"]
    assert json.loads(host.cli("reset", "mounted", "-f", "--json").stdout)["details"] == before
    assert os.stat(before["rootfs_path"]).st_size == GIB
    assert host.ssh("mounted", "cat mine; test ! -e ~/work").stdout == "host\n"
    host.api("DELETE", "/api/sheds/mounted")


def test_logins_land_in_the_home_once_a_reset_has_taken_the_project(host):
    take(host, "source", "cloned")
    record = host.state / "snapshots/cloned/snapshot.json"
    as_if_cloned = {**json.loads(record.read_text()), "landing_dir": "/home/shed/app"}
    record.write_text(json.dumps(as_if_cloned))
    host.create("project", from_snapshot="cloned")
    host.api("DELETE", "/api/snapshots/cloned")
    host.ssh("project", "mkdir ~/app")
    assert host.ssh("project", "pwd").stdout == "/home/shed/app\n"
    act(host, "project", "stop")
    act(host, "project", "reset")
    assert host.ssh("project", "pwd").stdout == "/home/shed\n"
    host.api("DELETE", "/api/sheds/project")


def test_a_copy_is_not_provisioned_again(host, spawn):
    hooks = "hooks: {install: hook.sh, startup: hook.sh}"
    host.ssh(spawn, f"mkdir .shed; echo '{hooks}' > .shed/provision.yaml; "
             "echo 'echo ran >> ~/runs' > hook.sh; chmod +x hook.sh")
    act(host, spawn, "fork", {"name": "twin"})
    host.ssh("twin", "test ! -e runs")
    act(host, "twin", "stop")
    act(host, "twin", "start")
    assert host.ssh("twin", "cat runs").stdout == "ran\n"
    host.api("DELETE", "/api/sheds/twin")


@pytest.mark.container
def test_the_go_sheds_snapshot_is_read_and_never_given_to_a_container(host, backend):
    folder = store_snapshot(host)
    shown = host.api("GET", "/api/snapshots/stored").json
    assert shown == {**json.loads((folder / "snapshot.json").read_text()), "lower_cached": False}
    mismatch = (400, "SNAPSHOT_BACKEND_MISMATCH")
    body = {"name": "a", "from_snapshot": "stored", "backend": "container"}
    assert refusal(host.api("POST", "/api/sheds", body)) == mismatch
    body = {"snapshot": "stored"}
    assert refusal(host.api("POST", "/api/sheds/source/restore", body)) == mismatch
    shutil.rmtree(folder)


def test_a_snapshot_that_does_not_fit_replaces_nothing(host):
    folder = store_snapshot(host, qemu=host.backend)
    disk = os.stat(host.get("source")["rootfs_path"])

    def restore():
        return host.api("POST", "/api/sheds/source/restore", {"snapshot": "stored"}).json["error"]

    assert "another image" in restore()["message"]
    os.truncate(folder / "rootfs.ext4", 4096)
    assert "damaged" in restore()["message"]
    (folder / "snapshot.json").write_text('{"version": 3}')
    assert "upgrade" in restore()["message"]
    assert os.stat(host.get("source")["rootfs_path"]).st_ino == disk.st_ino
    listing = host.api("GET", "/api/snapshots").json
    assert len(listing["snapshots"]) == 1 and "stored" in listing["warnings"][0]
    assert host.api("DELETE", "/api/snapshots/stored").status == 204 and not folder.exists()


def test_of_several_snapshots_of_one_name_one_is_taken(host):
    with concurrent.futures.ThreadPoolExecutor() as pool:
        statuses = sorted(pool.map(lambda _: take(host, "source", "race").status, range(4)))
    assert statuses == [201, 409, 409, 409] and drafts(host) == []

    # Its deletion does no harm once the copy has begun.
    connection = host.open("POST", "/api/sheds", {"name": "late", "from_snapshot": "race"}, STREAM)
    events = read_events(connection.getresponse())
    assert next(events)[0] == "progress"
    assert host.api("DELETE", "/api/snapshots/race").status == 204
    assert list(events)[-1][0] == "complete"
    assert host.ssh("late", "cat work").stdout == "first\n"
    host.api("DELETE", "/api/sheds/late")


@pytest.mark.container
def test_a_full_disk_fails_a_snapshot_and_leaves_nothing(host, backend):
    with mounted(host.state / "snapshots", "-t", "tmpfs", "-o", "size=64k", "small") as folder:
        assert "No space left" in take(host, "source", "a").json["error"]["message"]
        assert list(folder.iterdir()) == []


@pytest.mark.container
def test_a_crash_leaves_no_half_snapshot_and_the_next_server_clears_up(host, spawn, backend):
    # The snapshot waits for its turn behind a stop, which waits for the stopped supervisor.
    supervisor = host.get(spawn)["pid"]
    os.kill(supervisor, signal.SIGSTOP)
    try:
        stop = host.open("POST", f"/api/sheds/{spawn}/stop", headers=STREAM)
        next(read_events(stop.getresponse()))
        asking = host.open("POST", "/api/snapshots", {"name": "half", "source_shed": spawn})
        wait_for(lambda: drafts(host), "the draft")
        host.kill()
    finally:
        os.kill(supervisor, signal.SIGCONT)
    asking.close()
    assert drafts(host) and not drafts(host.start())
    assert refusal(host.api("GET", "/api/snapshots/half")) == (404, "SNAPSHOT_NOT_FOUND")


@pytest.mark.container
@pytest.mark.skipif(not shutil.which("mkfs.xfs") or "xfs" not in
                    pathlib.Path("/proc/filesystems").read_text(), reason="needs XFS, for reflinks")
def test_a_snapshot_shares_its_blocks_where_the_filesystem_can(make_server, tmp_path):
    image = tmp_path / "xfs"
    run(["truncate", "-s", "400M", image])
    run(["mkfs.xfs", "-q", "-m", "reflink=1", image])
    with mounted(tmp_path / "mount", "-o", "loop", image) as volume:
        server = make_server(start=False)
        server.state.mkdir()
        for name in ("uppers", "snapshots"):
            (volume / name).mkdir()
            (server.state / name).symlink_to(volume / name)
        server.start().create("source")
        digest = server.ssh("source", "head -c 20M /dev/urandom | tee data | cksum").stdout
        act(server, "source", "stop")
        free = shutil.disk_usage(volume).free
        assert take(server, "source", "shared").json["snapshot"]["physical_bytes"] > 20 << 20
        assert free - shutil.disk_usage(volume).free < 2 << 20
        server.create("copy", from_snapshot="shared")
        assert server.ssh("copy", "cksum < data").stdout == digest
        server.api("DELETE", "/api/sheds/copy")
    image.unlink()
