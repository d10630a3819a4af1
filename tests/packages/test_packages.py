"""The Debian packages, from a clone whose build tree is gone. scripts/check-packages runs this,
as root; it takes many minutes and the network, so ctest does not.

SHED_DEB_DIR names packages that are already built, and leaves out the test of the clone.
"""
import os
import pathlib
import re
import shutil

import pytest

from harness import ROOT, Server, free_ports, run
from installed import check_it_runs_a_shed
from oci import Image, busybox

LONG = 3600
HERE = pathlib.Path(__file__).parent


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """A folder with the packages, and what `cmake --install` gives in prefix/."""
    if "SHED_DEB_DIR" in os.environ:
        return pathlib.Path(os.environ["SHED_DEB_DIR"])
    out, clone = tmp_path_factory.mktemp("built"), tmp_path_factory.mktemp("clone")
    run(["git", "clone", ROOT.as_uri(), clone])
    for command in (["cmake", "-B", "build", "-G", "Ninja", "-DSHED_TESTS=OFF"],
                    ["cmake", "--build", "build"],
                    ["cmake", "--install", "build", "--prefix", out / "prefix"],
                    ["cpack", "--config", "build/CPackConfig.cmake", "-B", out]):
        run(command, cwd=clone, timeout=LONG)
    shutil.rmtree(clone)
    return out


def debs(built):
    return [next(built.glob(f"{name}_*.deb")) for name in ("shed", "shed-server")]


@pytest.mark.skipif("SHED_DEB_DIR" in os.environ, reason="nothing was cloned")
def test_an_install_from_a_clone(built):
    check_it_runs_a_shed(built / "prefix")


def test_the_dependencies_suffice_in_a_clean_debian(built, tmp_path):
    client, server = debs(built)
    for each, name in (client, "client.deb"), (server, "server.deb"):
        shutil.copy(each, tmp_path / name)
    shutil.copy(HERE / "in-clean-root", tmp_path)
    if "SHED_BASE_IMAGE_DIR" in os.environ:
        shutil.copytree(os.environ["SHED_BASE_IMAGE_DIR"], tmp_path / "image")
    suite = re.search("VERSION_CODENAME=(.*)", pathlib.Path("/etc/os-release").read_text())[1]
    sources = run(["apt-get", "indextargets", "--format", "deb $(REPO_URI) $(RELEASE) $(COMPONENT)",
                   "Identifier: Packages", "Origin: Debian"]).stdout
    settings = re.findall(r"(?im)^Acquire::(?:https?::|Check-).*",
                          run(["apt-config", "dump"]).stdout)
    ports = " ".join(map(str, free_ports(2)))
    done = run(["unshare", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc",
                "mmdebstrap", "--mode=root", "--variant=apt", "--format=null",
                *(f"--aptopt={each}" for each in settings),
                "--dpkgopt=force-unsafe-io", f'--customize-hook=cp -a {tmp_path} "$1/check"',
                # The base image is built in a mount namespace, which needs / to be a mount.
                '--customize-hook=unshare --mount sh -c \'mount --rbind "$0" "$0" && '
                f'exec chroot "$0" /check/in-clean-root {ports}\' "$1"', suite, "-", "-"],
               input=sources, timeout=LONG)
    assert "all is well" in done.stdout + done.stderr


def test_sheds_survive_systemd_and_dpkg(built, tmp_path):
    """In a VM, whose own sheds are containers. Emulated, apt would take an age, so it gets just
    the libraries and runc."""
    for each in debs(built):
        run(["dpkg-deb", "--extract", each, tmp_path / "unpacked"])
    programs = [path for path in (tmp_path / "unpacked/usr").rglob("shed*")
                if path.parent.name in ("bin", "shed") and path.is_file()]
    runc = shutil.which("runc", path="/usr/sbin:/usr/bin")
    libraries = set(re.findall(r"=> (/\S+)", run(["ldd", runc, *programs], check=False).stdout))
    load = tmp_path / "check"
    (load / "lib").mkdir(parents=True)
    for each in libraries:
        shutil.copy(each, load / "lib")
    for each in runc, HERE / "under-systemd", *debs(built):
        shutil.copy(each, load)
    (load / "image.tar").write_bytes(Image(busybox(), how="").archive("small"))
    with Server({"default_backend": "qemu", "qemu": {"stop_timeout": "5m"}}) as server:
        server.start().create("host", cpus=1, memory_mb=1536)
        server.ssh("host", "tar -x -C /tmp", text=False,
                   input=run(["tar", "-c", "-C", tmp_path, "check"], text=False).stdout)
        done = server.ssh("host", "sudo /tmp/check/under-systemd", timeout=LONG, check=False)
        assert "all is well" in done.stdout, done.stdout + done.stderr
        server.cli("stop", "host")
        assert "powered off" not in server.log()
        work = server.ssh("host", "sudo modprobe --all loop tun; systemctl is-system-running --wait"
                          " >&2; until sudo shed list >&2; do sleep 1; done;"
                          "sudo shed exec inner cat work")
        assert work.stdout == "unflushed\nfarewell\n"
