"""How a Mac gets its image and guest programs, with files that only look like them.
scripts/check-arm64 builds and boots the real ones."""
import json

import pytest

from harness import BIN, ROOT, Server, run
from mac import TWINS, Mac
from registries import Registry

pytestmark = pytest.mark.skipif(not (TWINS / "mac").exists(), reason="it is built with the tests")

FILES = {"vmlinux": bytes(56) + b"ARM\x64", "rootfs.erofs": b"root", "modules.cpio": b"modules"}
AGENT = b"\x7fELF".ljust(18, b"\0") + b"\xb7\0"
# It keeps what it was given, and fails.
VFKIT = """#!/bin/sh
printf '%s\\n' "$@" >~/arguments
while [ "$1" != --kernel ]; do shift; done
cat "$2" >~/kernel; cat "$4" >~/initrd; exit 1
"""


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """A folder like the results of scripts/build-arm64, with the image's files and a vfkit."""
    folder = tmp_path_factory.mktemp("arm64")
    for name, content in {**FILES, "shed-agent": AGENT, "vfkit": VFKIT.encode()}.items():
        (folder / name).write_bytes(content)
        (folder / name).chmod(0o755)
    run([ROOT / "scripts/arm64/pack", folder, folder / "base.tar"])
    return folder


def load(mac, archive):
    [digest] = json.loads(mac.image("load", "-i", archive, "-t", "base", "--json").stdout)["added"]
    return digest


def failed_create(mac):
    done = mac.cli("create", "arm", check=False)
    assert done.returncode == 1
    return done.stdout + done.stderr


def assert_boots_what_was_made(mac):
    said = failed_create(mac)
    assert (mac.home / "kernel").read_bytes() == FILES["vmlinux"], said
    initrd = (mac.home / "initrd").read_bytes()
    assert initrd.startswith(FILES["modules.cpio"]) and AGENT in initrd


def test_the_image_reaches_other_macs_by_archive_and_by_registry(made, tmp_path):
    with Registry() as registry:
        ref = f"{registry.host}/shed/base:arm64"
        with Mac(made) as first:
            load(first, made / "base.tar")
            first.image("save", "base", "-o", tmp_path / "saved.tar")
            first.image("push", "--local", "base", ref)
        with Mac(made, made / "vfkit") as second:
            load(second, tmp_path / "saved.tar")
            assert_boots_what_was_made(second.start())
        with Mac(made, made / "vfkit") as third:
            third.start().cli("image", "pull", ref, "--tag", "base")
            assert_boots_what_was_made(third)


def test_the_archive_holds_the_image_that_a_server_makes_of_the_same_files(made):
    with Mac(made, made / "vfkit", SHED_BASE_IMAGE_DIR=str(made)) as mac:
        assert_boots_what_was_made(mac.start())
        own = mac.api("GET", "/api/images/inspect/base").json["manifest"]
        assert (own["arch"], own["digest"]) == ("arm64", load(mac, made / "base.tar"))


def test_another_processor_refuses_the_archive(made):
    with Server() as server:
        done = run([BIN / "shed", "--config", server.config_file, "image", "load", "-i",
                    made / "base.tar"], env=server.env, check=False)
    assert done.returncode == 1 and "linux/arm64" in done.stderr


def test_what_a_mac_lacks_comes_with_advice(made):
    with Mac(made, made / "vfkit") as mac:
        assert "shed image load" in failed_create(mac.start())
        load(mac, made / "base.tar")
        (mac.bin / "shed-agent").write_bytes((BIN / "shed-agent").read_bytes())
        assert "not a Linux program for this processor; run scripts/build" in failed_create(mac)
        (mac.bin / "shed-agent").unlink()
        assert "shed-agent is not installed; run scripts/build-arm64" in failed_create(mac)
        assert not (mac.home / "arguments").exists()


def test_a_read_only_mount_never_reaches_vfkit(made):
    with Mac(made, made / "vfkit") as mac:
        report = run(mac.command("doctor"), env=mac.env, check=False).stdout
        [warning] = [line for line in report.splitlines() if line.startswith("WARN  mounts")]
        assert "'ssh'" in warning and "unknown" not in report
        load(mac, made / "base.tar")
        said = failed_create(mac.start())
        assert "'ssh' is left out" in said and "without 'readonly'" in said
        assert [each for each in (mac.home / "arguments").read_text().splitlines()
                if each.startswith("virtio-fs")] \
            == [f"virtio-fs,sharedDir={mac.home.resolve()}/.config/gh,mountTag=cred-gh"]
