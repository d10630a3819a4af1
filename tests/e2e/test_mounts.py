"""What holds of a mounted host directory, on each backend and for each kind of server.

One shed for each has all the mounts; the tests that stop it start it again."""
import os
import pathlib
import shlex
import shutil
import signal
import stat
import subprocess
import tempfile

import pytest

from harness import BIN, CACHE, CONTAINERS_RUN, HYPERVISORS, Server, process_runs, run, wait_for

ALICE, BOB = 41001, 41002
APP = "my \"app\" 'é' $x"
HOME = "/home/shed"
NAME = "mounted"


def hand_over(folder, owner):
    if os.geteuid() == 0:
        run(["chown", "-hR", f"{owner}:{owner}", folder])


class UsersServer(Server):
    """Run by ALICE, who gets her own copies of what only root may be able to read."""

    def __init__(self, config):
        super().__init__(config)
        built = max(pathlib.Path(CACHE).glob("base/built-*/vmlinux"), key=os.path.getmtime,
                    default=pathlib.Path())
        image = self.dir / "image"
        shutil.copytree(os.environ.get("SHED_BASE_IMAGE_DIR", built.parent), image)
        (self.dir / "bin").mkdir()
        for name in ("server", "agent", "console", "net", "share", "vsock"):
            shutil.copy(BIN / f"shed-{name}", self.dir / "bin")
        self.env.update(SHED_CACHE_DIR=str(self.dir / "cache"), SHED_BASE_IMAGE_DIR=str(image))
        hand_over(self.dir, ALICE)

    def command(self, *arguments):
        return ["setpriv", f"--reuid={ALICE}", f"--regid={ALICE}", "--groups=41100",
                str(self.dir / "bin/shed-server"), *super().command(*arguments)[1:]]


class Rig:
    """`app` is the project, `roots` is root's where the server is, and `notes` is read-only."""

    def __init__(self, kind, top):
        self.kind, self.top = kind, top
        self.app, self.roots, self.notes, self.keys = (
            top / name for name in (APP, "roots", "notes", "keys"))
        for folder in (self.app, self.roots, self.notes, self.keys):
            folder.mkdir()
            (folder / "file").write_text("from the host\n")
            run(["git", "init", "-q", folder])
        (top / "secret").write_text("outside\n")
        top.chmod(0o755)
        for folder in (self.app, self.notes, self.keys):
            hand_over(folder, ALICE if kind == "user" else BOB)
        if kind == "user":
            hand_over(self.roots, ALICE)
        backend = "qemu" if kind == "user" else kind
        self.config = {"default_backend": backend, "mounts": {
            "notes": {"source": str(self.notes), "target": f"{HOME}/notes", "readonly": True},
            "keys": {"source": str(self.keys), "target": f"{HOME}/.config/keys"},
            "gone": {"source": str(top / "gone"), "target": "/mnt/gone"}}}

    def sh(self, script, **options):
        return self.server.ssh(NAME, script, **options)

    def fails(self, script):
        return self.sh(f"sudo sh -c {shlex.quote(script)}", check=False).returncode != 0


KINDS = ["container", "qemu", "user"]
if "firecracker" in HYPERVISORS:
    KINDS.append(pytest.param("firecracker", marks=pytest.mark.hypervisors))


@pytest.fixture(scope="module", params=KINDS)
def rig(request, server_for):
    kind, root = request.param, os.geteuid() == 0
    if kind == "container" and not CONTAINERS_RUN or kind == "qemu" and not root:
        pytest.skip("this needs a server that runs as root")
    if kind == "user" and root and not any(pathlib.Path(CACHE).glob("base/*/vmlinux")):
        server_for("qemu").create("builds-the-image")
    with tempfile.TemporaryDirectory(prefix="shed-test-") as top:
        rig = Rig(kind, pathlib.Path(top))
        with (UsersServer if kind == "user" and root else Server)(rig.config) as rig.server:
            rig.server.start()
            rig.created = rig.server.cli("create", NAME, "--local-dir", APP, "--add-dir",
                                         "roots/", cwd=top)
            yield rig


def test_the_api_and_sessions_know_the_directories(rig):
    shed = rig.server.get(NAME)
    assert shed["landing_dir"] == f"{HOME}/{APP}"
    assert shed["project_mounts"] == [
        {"source": str(rig.app), "target": f"{HOME}/{APP}", "readonly": False},
        {"source": str(rig.roots), "target": f"{HOME}/roots", "readonly": False}]
    said = rig.sh('pwd; printenv SHED_WORKSPACE SHED_ADD_DIRS; stat -c %U ~/.config').stdout
    assert said.splitlines() == [f"{HOME}/{APP}", f"{HOME}/{APP}", f"{HOME}/roots", "shed"]
    assert "mount 'gone' is left out" in rig.created.stdout + rig.created.stderr


def test_the_owner_is_the_guests_user_and_changes_show_both_ways(rig):
    for folder, inside in (rig.app, "."), (rig.roots, "~/roots"):
        said = rig.sh(f"cd {inside} && stat -c %U:%G . file && cat file && git status --short && "
                      "mkdir made && echo from the guest >made/new && ln -s new made/link").stdout
        assert said == "shed:shed\nshed:shed\nfrom the host\n?? file\n"
        assert (folder / "made/new").read_text() == "from the guest\n"
        for made in ("made", "made/new", "made/link"):
            status = (folder / made).lstat()
            assert (status.st_uid, status.st_gid) == (folder.stat().st_uid, folder.stat().st_gid)
        (folder / "made/new").write_text("changed on the host, and longer\n")
        wait_for(lambda: rig.sh(f"cat {inside}/made/new").stdout.endswith("longer\n"), "a change")


def test_what_guest_root_writes_is_the_owners_too(rig):
    rig.sh("touch given; sudo sh -c 'echo more >>given'; sudo chown 0:0 given; sudo touch by-root",
           check=False)
    assert (rig.app / "given").read_text() == "more\n"
    assert rig.kind == "container" or (rig.app / "by-root").exists()
    assert {each.lstat().st_uid for each in rig.app.iterdir()} == {rig.app.stat().st_uid}


def test_links_and_dots_lead_into_the_guest(rig):
    (rig.app / "absolute").symlink_to(rig.top / "secret")
    (rig.app / "relative").symlink_to("../secret")
    assert rig.fails("cat absolute || cat relative || cat ../secret || cat .git/../../secret")
    rig.sh("echo inside >relative && test -f ~/secret && rm ~/secret")
    assert (rig.top / "secret").read_text() == "outside\n"


def test_read_only_holds_when_guest_root_remounts(rig):
    assert rig.sh("cat ~/notes/file").stdout == "from the host\n"
    rig.sh("sudo mount -o remount,rw ~/notes; sudo mount -o remount,bind,rw ~/notes", check=False)
    if rig.kind != "container":
        assert rig.sh("findmnt -no OPTIONS ~/notes").stdout.startswith("rw")
    said = rig.sh("cd ~/notes; echo x >file; touch new; rm -f file; chmod 777 file",
                  check=False).stderr
    assert said.count("Read-only file system") == 4
    assert sorted(os.listdir(rig.notes)) == [".git", "file"]
    assert (rig.notes / "file").read_text() == "from the host\n"


# Perl is in every Debian. 188 is setxattr, with CAP_NET_RAW for a namespace's root or user.
SET_CAPABILITY = ("perl -e '($f, $k, $v) = ($ARGV[0], \"security.capability\", pack(\"V*\", %s));"
                  "exit(syscall(188, $f, $k, $v, length $v, 0) != 0)'")
PLAIN, FOR_USER = "0x2000001, 8192, 0, 0, 0", "0x3000001, 8192, 0, 0, 0, 1000"


def test_nothing_privileged_reaches_the_host(rig):
    attempts = [
        "chmod u+s one", "chmod g+s one", "sudo chmod 6755 one", "install -m 4755 one installed",
        "perl -e 'open F, \"one\"; chmod 04755, \\*F; chmod 02755, \"/proc/self/fd/\".fileno F'",
        "perl -MFcntl -e 'sysopen F, \"opened\", O_CREAT|O_WRONLY, 06755'",
        f"sudo {SET_CAPABILITY % PLAIN} one", f"sudo {SET_CAPABILITY % FOR_USER} one",
        f"unshare -r {SET_CAPABILITY % PLAIN} one",
        "sudo mknod null c 1 3", "mknod whiteout c 0 0",
        "mkdir -p /tmp/low /tmp/over; install -m 4755 one /tmp/low/up; unshare -rm sh -c "
        "'mount -t overlay -o lowerdir=/tmp/low,upperdir=up,workdir=work x /tmp/over && "
        "touch /tmp/over/up'"]
    rig.sh("mkdir -p ~/roots/tries/{up,work} && cd ~/roots/tries && cp /bin/true one && "
           f"{{ {'; '.join(attempts)}; chmod 700 one; }}")
    for path in (rig.roots / "tries").rglob("*"):
        status = path.lstat()
        assert not stat.S_ISCHR(status.st_mode) and not stat.S_ISBLK(status.st_mode), path
        assert "security.capability" not in os.listxattr(path), path
        assert status.st_uid and status.st_gid or not status.st_mode & 0o6000, path


def test_the_guard_refuses_with_an_error_and_leaves_the_guests_own_files_free(rig):
    if rig.kind != "container":
        pytest.skip("only a container has a guard")
    rig.sh("cp /bin/true ~/roots/refused && mkdir -m 2775 ~/roots/team && chmod g+s ~/roots/team")
    for change in ("chmod u+s", "chmod g+s", f"sudo {SET_CAPABILITY % FOR_USER}"):
        assert rig.sh(f"{change} ~/roots/refused", check=False).returncode == 1
    said = rig.sh("sudo install -m 4755 /usr/bin/id /opt/id && /opt/id -u && ! chmod g+s /opt/id &&"
                  f" sudo {SET_CAPABILITY % PLAIN} /opt/id && sudo mkdir -p /mnt/t && "
                  "sudo mount -t tmpfs -o size=1m x /mnt/t && findmnt -no SIZE /mnt/t && "
                  "systemctl is-system-running --wait").stdout
    assert said.split() == ["0", "1M", "running"]


# What build tools do, which a server that knows files by their paths could get wrong.
EVERYDAY = r"""set -e; mkdir ~/roots/work; cd ~/roots/work
git init -q; printf '#!/bin/sh\necho ran\n' >tool; chmod 555 tool; ./tool; cp -a /bin/echo .
git add .; git -c user.name=a -c user.email=a@b commit -qm one; git gc -q; git clone -q . clone
mv clone moved; (cd moved; mv ../moved ../again; git status --short; ./echo cloned)
tar -c again | tar -x --one-top-level=copy; sed -i s/ran/edited/ copy/again/tool; copy/again/tool
flock tool sh -c 'flock -n tool true || echo locked'
exec 3<>open; rm open; echo unlinked >&3; touch {1..200}; ls | wc -l; cd; rm -rf roots/work"""


def test_everyday_work_by_9p(rig):
    if rig.kind != "firecracker":
        pytest.skip("only firecracker mounts by 9P")
    assert rig.sh(EVERYDAY).stdout.split() == ["ran", "cloned", "edited", "locked", "204"]
    assert "diod" not in (rig.server.state / "instances" / NAME / "console.log").read_text()


def file_servers(rig):
    """The processes under the project's shed-share, outermost first."""
    record = next((rig.server.state / "instances" / NAME).glob("proj-my*-????????.pid"))
    pids = [int(record.read_text().split()[0])]
    for pid in pids:
        pids += map(int, pathlib.Path(f"/proc/{pid}/task/{pid}/children").read_text().split())
    return pids[1:]


def test_the_file_server_is_confined(rig):
    if rig.kind == "container":
        pytest.skip("a container has no file server")
    proc = pathlib.Path(f"/proc/{file_servers(rig)[-1]}")
    status = dict(line.split(":\t", 1) for line in (proc / "status").read_text().splitlines())
    assert status["Uid"].split() == [str(rig.app.stat().st_uid)] * 4
    assert status["Seccomp"] == "2" and int(status["CapPrm"], 16) == 0b1010
    assert os.path.samefile(proc / "root", rig.app)
    assert (proc / "uid_map").read_text().split() == ["1000", str(rig.app.stat().st_uid), "1"]


def test_a_start_restores_the_mounts_and_follows_no_swapped_source(rig):
    server = rig.server
    servers = [] if rig.kind == "container" else file_servers(rig)
    killed = rig.kind in ("qemu", "firecracker")
    if killed:
        os.kill(servers[-1], signal.SIGKILL)
        wait_for(lambda: not process_runs(servers[0]), "the file server's end")
    if rig.kind == "firecracker":
        assert "Input/output error" in rig.sh(f"ls ~/{shlex.quote(APP)}", check=False).stderr
    stopped = server.cli("stop", NAME)
    assert ("file server" in stopped.stdout + stopped.stderr) == killed
    assert not any(map(process_runs, servers)) and server.helpers(NAME) == []

    rig.roots.rename(rig.top / "aside")
    assert f"{rig.roots} does not exist" in server.cli("start", NAME, check=False).stderr
    rig.roots.symlink_to(rig.notes)
    assert "replaced by a symlink" in server.cli("start", NAME, check=False).stderr
    assert server.get(NAME)["status"] == "stopped"
    rig.roots.unlink()
    (rig.top / "aside").rename(rig.roots)
    server.cli("start", NAME)
    assert rig.sh("cat file ~/{roots,notes,.config/keys}/file").stdout == "from the host\n" * 4


# Changes a file through a mapping that stays open, so only a flush gets the change to the host.
DIRTY_MAPPING = r"""perl -e 'open F, "+<", "mapped"; $at = syscall(9, 0, 3, 3, 1, fileno F, 0);
pipe R, W; syswrite W, "new"; syscall(0, fileno R, $at, 3) == 3 or die;
$| = 1; print "ready\n"; <STDIN>'"""


@pytest.mark.every_backend
def test_a_delete_flushes_keeps_the_contents_and_outlasts_a_stuck_file_server(server, tmp_path):
    app, stuck = tmp_path / "app", tmp_path / "stuck"
    for folder in (app, stuck):
        folder.mkdir()
        (folder / "mapped").write_text("old")
    server.create(NAME, local_dir=str(app), add_dirs=[str(stuck)])
    with subprocess.Popen(server.ssh_command(NAME, DIRTY_MAPPING), stdin=subprocess.PIPE,
                          stdout=subprocess.PIPE) as writer:
        ready = writer.stdout.readline()
        for record in (server.state / "instances" / NAME).glob("proj-stuck-*.pid"):
            os.killpg(int(record.read_text().split()[0]), signal.SIGSTOP)
        assert server.api("DELETE", f"/api/sheds/{NAME}").status == 204
    assert ready == b"ready\n" and server.helpers(NAME) == []
    assert [(each / "mapped").read_text() for each in (app, stuck)] == ["new", "old"]
