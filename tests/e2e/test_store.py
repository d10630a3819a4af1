"""How servers come by the base image.

Most of these put a quick stand-in beside a copy of shed-server in place of shed-build-base. What it
writes cannot boot, so their creates end in an error after the store has done its part.
"""
import hashlib
import json
import shutil

import pytest

import harness
from harness import process_runs, read_events, run, wait_for

RECIPE = """#!/bin/sh
cd "$(dirname "$0")"
echo $$ >>builds
echo half >"$1/rootfs.erofs"
echo 'progress: held'
until [ -e gate ]; do sleep 0.02; done
if [ -s gate ]; then cat gate; exit 1; fi
for name in rootfs.erofs vmlinux modules.cpio; do echo "$name" >"$1/$name"; done
"""

BOOT_FILES = {"rootfs.erofs": "io.shed.rootfs.erofs.digest", "vmlinux": "io.shed.kernel.digest",
              "modules.cpio": "io.shed.modules.digest"}


class Workshop:
    """Servers that share a cache and the stand-in recipe."""

    def __init__(self, folder, make_server):
        self.bin, self.cache, self.make_server = folder / "bin", folder / "cache", make_server
        self.bin.mkdir()
        shutil.copy(harness.BIN / "shed-server", self.bin)
        (self.bin / "shed-build-base").write_text(RECIPE)
        (self.bin / "shed-build-base").chmod(0o755)
        for program in harness.BIN.iterdir():
            if not (self.bin / program.name).exists():
                (self.bin / program.name).symlink_to(program)

    def server(self):
        return self.make_server({"default_backend": "qemu", "qemu": {"start_timeout": "1s"}},
                                env={"SHED_CACHE_DIR": str(self.cache), "SHED_BASE_IMAGE_DIR": ""})

    def release(self, failure=""):
        (self.bin / "gate.new").write_text(failure)
        (self.bin / "gate.new").rename(self.bin / "gate")

    def builds(self):
        return [int(pid) for pid in (self.bin / "builds").read_text().split()]

    def folders(self):
        return [each for each in (self.cache / "base").iterdir() if each.is_dir()]


@pytest.fixture
def workshop(tmp_path, make_server, monkeypatch):
    made = Workshop(tmp_path, make_server)
    monkeypatch.setattr(harness, "BIN", made.bin)
    return made


class Create:
    """A create whose progress is being followed."""

    def __init__(self, server, name):
        self.connection = server.open("POST", "/api/sheds", {"name": name},
                                      {"Accept": "text/event-stream"})
        self.response = self.connection.getresponse()
        self.events = read_events(self.response)

    def until(self, text):
        assert any(text in data.get("message", "") for _, data in self.events), text
        return self

    def hang_up(self):
        self.response.close()
        self.connection.close()

    def finish(self):
        *_, last = self.events
        self.hang_up()
        return last


def blob(server, digest):
    return server.state / "images/blobs" / digest.replace(":", "/")


def base_digest(server):
    return json.loads((server.state / "images/tags/base.json").read_text())["digest"]


def boot_files(server, digest):
    annotations = json.loads(blob(server, digest).read_text())["annotations"]
    return {name: blob(server, annotations[key]) for name, key in BOOT_FILES.items()}


def pinned_digest(server, name):
    record = server.state / "instances" / name / "metadata.json"
    return json.loads(record.read_text())["lower_digest"]


def test_two_servers_build_once(workshop):
    one, two = workshop.server(), workshop.server()
    creates = [Create(one, "a").until("held"), Create(one, "b").until("held"),
               Create(two, "c").until("Waiting for another process")]
    assert one.api("GET", "/api/sheds").status == 200
    workshop.release()
    for create in creates:
        create.finish()
    assert len(workshop.builds()) == 1
    assert base_digest(one) == base_digest(two)
    for name, path in boot_files(two, base_digest(two)).items():
        assert path.read_text() == name + "\n"
        assert hashlib.sha256(path.read_bytes()).hexdigest() == path.name


def test_skopeo_reads_the_store(workshop):
    if not shutil.which("skopeo"):
        pytest.skip("skopeo is not installed")
    server = workshop.server()
    workshop.release()
    Create(server, "a").finish()
    seen = json.loads(run(["skopeo", "inspect", f"oci:{server.state}/images:base"]).stdout)
    assert (seen["Digest"], seen["Os"]) == (base_digest(server), "linux")


def test_a_client_that_hangs_up_ends_the_build(workshop):
    Create(workshop.server(), "a").until("held").hang_up()
    wait_for(lambda: not process_runs(workshop.builds()[0]), "the build to end")
    wait_for(lambda: not workshop.folders(), "its files to go")


def test_a_waiting_server_takes_over_from_one_that_is_killed(workshop):
    one, two = workshop.server(), workshop.server()
    lost = Create(one, "a").until("held")
    waiting = Create(two, "b").until("Waiting for another process")
    one.kill()
    lost.hang_up()
    waiting.until("held")
    wait_for(lambda: not process_runs(workshop.builds()[0]), "the orphaned build to end")
    workshop.release()
    waiting.finish()
    assert boot_files(two, base_digest(two))["rootfs.erofs"].read_text() == "rootfs.erofs\n"
    assert len(workshop.folders()) == 1


def test_a_failed_build_names_its_log_and_leaves_nothing(workshop):
    server = workshop.server()
    workshop.release("no mirror answers")
    response = server.api("POST", "/api/sheds", {"name": "a"})
    [log] = workshop.cache.glob("base/*.log")
    assert response.status == 500
    assert str(log) in response.json["error"]["message"]
    assert "no mirror answers" in response.json["error"]["message"]
    assert "no mirror answers" in log.read_text()
    assert not workshop.folders() and server.get("a") is None


def test_an_unknown_image_names_base(server):
    response = server.api("POST", "/api/sheds", {"name": "unknown-image", "image": "bsae"})
    assert (response.status, response.json["error"]["code"]) == (400, "UNKNOWN_IMAGE")
    assert "this server has: base" in response.json["error"]["message"]


def test_a_shed_keeps_its_image_when_base_changes_and_the_cache_goes(make_server, tmp_path):
    server = make_server()
    server.create("old")
    server.ssh("old", "echo kept >note")
    assert server.api("POST", "/api/sheds/old/stop").status == 200
    old = pinned_digest(server, "old")
    server.stop()

    # Zeros after a cpio archive change its digest and nothing else.
    brought = tmp_path / "brought"
    brought.mkdir()
    files = boot_files(server, old)
    (brought / "modules.cpio").write_bytes(files.pop("modules.cpio").read_bytes() + bytes(512))
    for name, path in files.items():
        (brought / name).symlink_to(path)
    server.env.update(SHED_BASE_IMAGE_DIR=str(brought), SHED_CACHE_DIR=str(tmp_path / "cache"))
    server.start().create("new")
    assert pinned_digest(server, "new") == base_digest(server) != old
    assert server.api("POST", "/api/sheds/new/stop").status == 200

    shutil.rmtree(tmp_path / "cache")
    assert server.ssh("old", "cat note").stdout == "kept\n"
    assert pinned_digest(server, "old") == old

    lost = boot_files(server, base_digest(server))["modules.cpio"]
    lost.unlink()
    response = server.api("POST", "/api/sheds/new/start")
    assert response.status == 500
    assert f"{lost} is missing" in response.json["error"]["message"]
