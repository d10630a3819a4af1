"""shed-flatten's images, as the kernel reads them, beside what umoci unpacks."""
import json
import os
import pathlib
import random
import shutil
import struct
import sys
import tarfile
import tempfile

import pytest

from harness import BIN, CONTAINERS_RUN, run
from oci import Image, compress, entry, file, folder, hard_link, layer, symlink

needs_mounts = pytest.mark.skipif(not CONTAINERS_RUN, reason="mounting takes root and loop devices")

SURVEY = """
import hashlib, json, os, stat, sys
os.chdir(sys.argv[1])
found, first = {}, {}
for path in sorted(os.path.join(top, name)[2:] for top, folders, files in os.walk(".")
                   for name in folders + files):
    s = os.lstat(path)
    found[path] = facts = {"mode": stat.filemode(s.st_mode), "owner": [s.st_uid, s.st_gid],
        "xattrs": {name: os.getxattr(path, name, follow_symlinks=False).hex()
                   for name in os.listxattr(path, follow_symlinks=False)}}
    if not stat.S_ISDIR(s.st_mode):
        facts.update(links=s.st_nlink, same=first.setdefault(s.st_ino, path), device=s.st_rdev,
                     mtime=s.st_mtime_ns)
    if stat.S_ISREG(s.st_mode):
        facts["content"] = hashlib.sha256(open(path, "rb").read()).hexdigest()
    if stat.S_ISLNK(s.st_mode):
        facts["target"] = os.readlink(path)
print(json.dumps(found))
"""


def flatten(place, *layers, prefix=(), program=BIN / "shed-flatten"):
    paths = [place / f"layer-{n}" for n in range(len(layers))]
    for path, content in zip(paths, layers):
        path.write_bytes(content)
    return run([*prefix, program, place / "root.erofs", "seed", *paths], check=False,
               errors="replace")


def mounted(place, *layers):
    done = flatten(place, *layers)
    assert done.returncode == 0, done.stderr
    run(["fsck.erofs", "--extract", place / "root.erofs"])
    (place / "mounted").mkdir()
    return json.loads(run(["unshare", "-m", "sh", "-c", 'mount -t erofs -o ro,loop root.erofs '
                           'mounted && "$@" mounted', "sh", sys.executable, "-c", SURVEY],
                          cwd=place).stdout)


def same_as_umoci(place, *layers):
    run(["umoci", "unpack", "--image", f"{Image(*layers).write(place / 'oci')}:image",
         place / "bundle"])
    ours = mounted(place, *layers)
    assert ours == json.loads(run([sys.executable, "-c", SURVEY, place / "bundle/rootfs"]).stdout)
    return ours


@needs_mounts
def test_layers_stack_as_the_spec_says(tmp_path):
    lower = layer(
        folder("./"), file("gone", b"x"), file("tree/a/b", b"x"), file("early/old"),
        file("late/old"), file("late/sub/old"), file("again", b"old"), file("becomes-dir"),
        file("becomes-file/inner"), folder("usr/lib"), symlink("lib", "usr/lib"),
        symlink("absolute", "/usr"), symlink("link-becomes-dir", "usr"), file("usr/lib/doomed"),
        file("one", b"shared"), hard_link("two", "one"), file("three", b"old"),
        hard_link("four", "three"), folder("kept", mode=0o700, uid=7), file("kept/inner"),
        folder("changed", mode=0o700), file("changed/inner"))
    upper = layer(
        file(".wh.gone"), file(".wh.tree"), file(".wh.never-was"), file("early/.wh..wh..opq"),
        file("early/new"), file("late/new"), file("late/sub/new"), file("late/.wh..wh..opq"),
        file("again", b"new"), file(".wh.again"), folder("becomes-dir"), file("becomes-file"),
        file("lib/through", b"x"), file("absolute/lib/too"), file("lib/.wh.doomed"),
        folder("link-becomes-dir"), hard_link("five", "/one"), file(".wh.one"),
        file("three", b"new"), file("kept/more"), folder("changed", mode=0o1777, gid=9))
    found = same_as_umoci(tmp_path, lower, upper)
    assert not {"gone", "tree", "early/old", "late/old", "late/sub/old", "one"} & set(found)
    assert {"late/sub/new", "again", "usr/lib/through", "usr/lib/too"} <= set(found)
    assert (found["two"]["same"], found["two"]["links"], found["four"]["links"]) == ("five", 2, 1)


@needs_mounts
@pytest.mark.parametrize("form", [tarfile.PAX_FORMAT, tarfile.GNU_FORMAT])
def test_every_kind_of_file_keeps_its_facts(tmp_path, form):
    noise = random.Random(1)
    capability = struct.pack("<5I", 0x02000001, 1 << 13, 0, 0, 0).decode("latin-1")
    sizes = [0, 1, 4031, 4032, 4033, 4095, 4096, 4097, 8192, 300_001]
    found = same_as_umoci(tmp_path, layer(
        *(file(f"sized/{size}", noise.randbytes(size)) for size in sizes),
        *(file(f"crowd/{'-+aZ'[n % 4]}{'n' * (n % 200)}{n}") for n in range(700)),
        file("zeros", bytes(400_000) + b"end"), file("setuid", mode=0o6755), file("shut", mode=0),
        file("far", uid=3_000_000, gid=70_000, mtime=1_700_000_000.5), folder("no-entry", mode=0),
        file("/".join(["long" * 50] * 5)), symlink("far-link", "t" * 4090),
        file("caf\u00e9"), file("cafe\u0301"), file("latin-\udce9"), symlink("to", "cafe\u0301"),
        entry("null", tarfile.CHRTYPE, devmajor=1, devminor=3),
        entry("disk", tarfile.BLKTYPE, devmajor=259, devminor=300), entry("pipe", tarfile.FIFOTYPE),
        file("ping", b"x" * 4000, pax_headers={"SCHILY.xattr.security.capability": capability,
                                               "SCHILY.xattr.user.note": "hello"}),
        folder("noted", pax_headers={"SCHILY.xattr.user.a": "b" * 999}), file("noted/inner"),
        form=form))
    assert found["setuid"]["mode"] == "-rwsr-sr-x"
    assert len(found["ping"]["xattrs"]) == (2 if form == tarfile.PAX_FORMAT else 0)


@needs_mounts
def test_sparse_files_and_every_compression(tmp_path):
    with open(tmp_path / "holes", "wb") as holes:
        holes.seek(3_000_000)
        holes.write(b"middle")
        holes.truncate(5_000_001)
    tars = [run(["tar", "-cSf-", f"--format={form}", f"--transform=s/holes/{form}/", "holes"],
                cwd=tmp_path, text=False).stdout for form in ("gnu", "posix")]
    dense = layer(file("dense", (tmp_path / "holes").read_bytes()))
    found = mounted(tmp_path, compress(tars[0], "gzip"), compress(tars[1], "zstd"), dense,
                    b"", compress(layer(), "gzip"), compress(b"", "gzip"))
    assert len(found) == 3 and len({each["content"] for each in found.values()}) == 1


@needs_mounts
def test_nothing_lands_outside_the_root_or_steers_the_overlay(tmp_path):
    outside = tmp_path / "outside"
    outside.mkdir()
    (outside / "victim").write_text("mine")
    found = mounted(tmp_path, layer(
        file("../../up"), file("/a/../../b"), symlink("out", str(outside)), file("out/victim"),
        symlink("back", "../../.."), file("back/c"), file("deleted", b"secret" * 9000),
        entry("whiteout", tarfile.CHRTYPE),
        folder("steer", pax_headers={"SCHILY.xattr.trusted.overlay.redirect": "/etc"})),
        layer(file(".wh.deleted"), file(".wh..."), file("steer/.wh..")))
    assert {"up", "b", "c", str(outside / "victim")[1:]} <= set(found)
    assert "whiteout" not in found and found["steer"]["xattrs"] == {}
    assert (outside / "victim").read_text() == "mine" and not (tmp_path / "up").exists()
    assert b"secret" not in (tmp_path / "root.erofs").read_bytes()


def test_it_needs_no_root_and_always_writes_the_same(tmp_path):
    content = layer(file("a", b"x", uid=5, mode=0o4000), entry("d", tarfile.CHRTYPE, devmajor=1))
    assert flatten(tmp_path, content).returncode == 0
    with tempfile.TemporaryDirectory() as name:
        place = pathlib.Path(name)
        place.chmod(0o777)
        nobody = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"]
        done = flatten(place, content, prefix=nobody if os.geteuid() == 0 else [],
                       program=shutil.copy(BIN / "shed-flatten", place))
        assert done.returncode == 0, done.stderr
        assert (place / "root.erofs").read_bytes() == (tmp_path / "root.erofs").read_bytes()


WHOLE = layer(file("a", random.Random(2).randbytes(50_000)))


@pytest.mark.parametrize("content, complaint", [
    (WHOLE[:20_000], "not a whole tar"), (compress(WHOLE, "gzip")[:20_000], "not a whole tar"),
    (b"no tar at all\n" * 100, "not a whole tar"),
    (layer(hard_link("a", "../../etc/passwd")), "at 'a': it is a hard link to"),
    (layer(folder("d"), hard_link("a", "d")), "no file of the image"),
    (layer(hard_link("a", "")), "without a target"),
    (layer(symlink("a", "a"), file("a/b")), "loop of symbolic links"),
    (layer(file("n" * 256)), "limit of 255 bytes"), (layer(file("d/" * 1100 + "f")), "deeper"),
    (layer(file("a", uid=2**32)), "out of range"),
], ids=lambda value: value if isinstance(value, str) else "")
def test_a_bad_layer_is_named(tmp_path, content, complaint):
    done = flatten(tmp_path, WHOLE, content)
    assert done.returncode == 1 and done.stderr.startswith("layer 2: ")
    assert complaint in done.stderr


def test_damaged_layers_never_crash_it(tmp_path):
    noise = random.Random(3)
    sound = layer(file("d/a", b"x" * 700, pax_headers={"SCHILY.xattr.user.a": "b"}),
                  symlink("l", "d"), hard_link("l/b", "d/a"), file("d/.wh.a"))[:5120]
    for _ in range(40):
        damaged = bytearray(sound)
        start = noise.randrange(10) * 512
        for _ in range(3):
            damaged[start + noise.choice([0, 1, 2, 130, 134, 156, 157])] = noise.choice(b"0125/.xL")
        if sound[start + 257:].startswith(b"ustar"):
            damaged[start + 148:start + 156] = b" " * 8
            damaged[start + 148:start + 155] = b"%06o\0" % sum(damaged[start:start + 512])
        done = flatten(tmp_path, sound, damaged)
        assert done.returncode == 0 or done.stderr.startswith("layer 2: "), done.stderr
        (tmp_path / "root.erofs").unlink()
