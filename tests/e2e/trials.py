"""What the trials share: a host whose order can be checked, and a ledger of what it must hold.

SHED_TRIAL_SEED chooses the calls, victims and delays. SHED_TRIAL_ROUNDS, which scripts/trials sets,
asks for the long form. The scheduler has a say too, so a seed repeats a run only roughly.
"""
import contextlib
import os
import pathlib
import random
import secrets
import signal
import tempfile
import time

import pytest

import oci
from disks import GIB
from harness import process_runs, run, wait_for
from registries import Standin

SEED = int(os.environ.get("SHED_TRIAL_SEED", 1))
LONG = "SHED_TRIAL_ROUNDS" in os.environ
ROUNDS = int(os.environ.get("SHED_TRIAL_ROUNDS", 9))
vm_too_if_long = pytest.mark.every_backend if LONG else pytest.mark.container

VERBS_WITH_GUEST = ["create", "start", "fork", "stop", "delete"]
VERBS_OF_SHEDS = VERBS_WITH_GUEST + ["snapshot", "restore", "reset", "prune"]
VERBS_OF_IMAGES = ["pull", "tag", "prune-images"]
SMALL = "small"


def long_only(test):
    """Marks a long run, which only scripts/trials collects."""
    test.__test__ = LONG
    return test


def read(path):
    """A file of the kernel's, or nothing if what it describes has gone."""
    try:
        return pathlib.Path(path).read_text()
    except OSError:
        return ""


def request_for(verb, name, other=None, backend="container"):
    """`other` names the snapshot, the fork, or what an image is pulled or tagged from."""
    shed = f"/api/sheds/{name}"
    return {
        "get": ("GET", shed),
        "create": ("POST", "/api/sheds",
                   {"name": name, "backend": backend, "cpus": 1, "upper_size_bytes": GIB}),
        "delete": ("DELETE", shed),
        "snapshot": ("POST", "/api/snapshots", {"name": other, "source_shed": name}),
        "fork": ("POST", f"{shed}/fork", {"name": other}),
        "restore": ("POST", f"{shed}/restore", {"snapshot": other}),
        "prune": ("POST", f"/api/system/prune?scope=instances&until=0s&only={name}"),
        "pull": ("POST", "/api/images/pull", {"docker_ref": other, "tag": name}),
        "tag": ("POST", "/api/images/tag", {"source": other, "target": name}),
        "prune-images": ("POST", "/api/images/prune"),
    }.get(verb, ("POST", f"{shed}/{verb}"))


def settings(backend, **more):
    """The config of a server whose sheds are made from the small image, which has no systemd."""
    return {backend: {"default_image": SMALL, "default_memory_mb": 256, **more}}


def send(pids, number):
    for pid in pids:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, number)


class Host:
    """A server, and what the kernel and the state folder hold for it. Leaving it deletes every
    shed, which must leave nothing behind."""

    def __init__(self, server, backend="container"):
        self.server, self.backend = server, backend
        # Control groups are told from those of other tests by the sheds' names.
        self.prefix = f"t{secrets.token_hex(4)}"
        self.first = f"{self.prefix}-first"
        if server.config[backend].get("default_image") == SMALL:
            self.add_image(SMALL)
        self.do("create", self.first)
        self.cgroup_parents = [pathlib.Path(line).parent for line in
                               read(self.folder(self.first) / "cgroups").splitlines()]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if not self.server.process:
            self.server.start()
        for name in self.sheds():
            self.do("delete", name)
        self.await_order()

    def add_image(self, tag, *files):
        with Standin() as registry:
            self.do("pull", tag, registry.add(oci.Image(oci.busybox(*files), how="")))

    def request(self, *call):
        return request_for(*call, backend=self.backend)

    def do(self, *call):
        response = self.server.api(*self.request(*call))
        assert response.status < 300, (call, response.body)

    def folder(self, name):
        return self.server.state / "instances" / name

    def sheds(self):
        return {each["name"]: each for each in self.server.api("GET", "/api/sheds").json["sheds"]}

    def snapshots(self):
        listing = self.server.api("GET", "/api/snapshots").json
        assert not listing.get("warnings")
        return {each["name"] for each in listing["snapshots"]}

    def cgroups(self, name):
        return [group for parent in self.cgroup_parents for group in parent.glob(f"shed-{name}-*")]

    def images(self):
        """The digest of each tag."""
        return {each["tag"]: each["digest"] for each in oci.listed(self.server).values()
                if "tag" in each and "digest" in each}

    def processes(self, name):
        pids = set(self.server.helpers(name))
        for group in self.cgroups(name):
            for folder, _, _ in os.walk(group):
                pids.update(map(int, read(f"{folder}/cgroup.procs").split()))
        return pids

    def supervisor(self, name):
        pids = map(int, read(self.folder(name) / "vm.pid").split()[:1])
        return next((pid for pid in pids if pid in self.server.helpers(name)), None)

    def kill(self, name, program):
        """Kills the processes of one shed that run this program, and tells if there were any."""
        killed = [pid for pid in self.processes(name)
                  if read(f"/proc/{pid}/comm") == f"{program}\n"]
        send(killed, signal.SIGKILL)
        wait_for(lambda: not any(map(process_runs, killed)), f"{program} to die")
        return bool(killed)

    def discrepancies(self):
        """Where the API's account differs from the host's."""
        sheds, state = self.sheds(), self.server.state.resolve()
        running = {name for name in sheds if sheds[name]["status"] == "running"}
        stopped = {name for name in sheds if sheds[name]["status"] == "stopped"}
        contained = running if self.backend == "container" else ()
        disks = [read(each).strip()
                 for each in pathlib.Path("/sys/block").glob("loop*/loop/backing_file")]
        pairs = {
            "statuses": (running | stopped, sheds),
            "supervisors": ({name for name in sheds if self.supervisor(name)}, running),
            "processes": (set(self.server.helpers()),
                          {pid for name in running for pid in self.server.helpers(name)}),
            "cgroups": ([name[len("shed-"):].rpartition("-")[0]
                         for name in {each.name for each in self.cgroups(self.prefix)}], contained),
            "loop devices": ([each for each in disks if each.startswith(f"{state}/uppers/")],
                             [f"{state}/uppers/{name}/upper.ext4" for name in contained]),
            "instances": ([each.name for each in state.glob("instances/*")], sheds),
            "uppers": ([each.name for each in state.glob("uppers/*")], sheds),
            "snapshots": ([each.name for each in state.glob("snapshots/*")], self.snapshots()),
            "scratch files": ([each for pattern in ("instances/*/*.tmp", "images/**/*.tmp",
                                                    "images/staging/*")
                               for each in state.glob(pattern)], []),
            "files of a run": ([each for name in stopped for each in self.folder(name).glob("*")
                                if each.suffix in (".pid", ".sock") or each.name == "cgroups"], []),
        }
        return {what: (sorted(found), sorted(due)) for what, (found, due) in pairs.items()
                if sorted(found) != sorted(due)}

    def await_order(self):
        """With no help, every status must become true and every leftover go."""
        def in_order():
            with contextlib.suppress(FileNotFoundError):  # a folder went while it was being read
                if not self.discrepancies():
                    return True
            time.sleep(0.1)  # each look costs about as much as that

        try:
            wait_for(in_order, "the host to be in order", timeout=90)
        except AssertionError:
            pytest.fail(f"found, and due: {self.discrepancies()}\n{self.server.log()[-3000:]}")


def work_on_disk(disk):
    """A VM leaves a journal to replay, which is done here on a copy."""
    with tempfile.TemporaryDirectory() as folder:
        if "needs_recovery" in run(["dumpe2fs", "-h", disk]).stdout:
            run(["cp", "--no-preserve=mode", disk, disk := f"{folder}/disk"])
            run(["e2fsck", "-y", "-E", "journal_only", disk])
        run(["e2fsck", "-fn", disk])
        return run(["debugfs", "-R", "cat /data/home/shed/work", disk]).stdout


class Ledger:
    """The model. `work` has the synced text that each shed and snapshot must hold, and `images`
    the digest of each tag. It begins with a running shed and a snapshot, which nothing may harm."""

    def __init__(self, host, registry=None):
        self.host, self.server, self.registry = host, host.server, registry
        self.random = random.Random(SEED)
        self.work, self.images, self.checked = {}, host.images(), {}
        self.shed, self.copy, self.snapshot, self.kept = (
            f"{host.prefix}-{role}" for role in ("shed", "copy", "snapshot", "kept"))
        self.write(host.first)
        host.do("stop", host.first)
        host.do("snapshot", host.first, self.kept)
        self.work[self.kept] = self.work[host.first]
        self.write(host.first)
        self.bystander = host.supervisor(host.first)

    def write(self, name):
        self.work[name] = self.random.randbytes(16).hex() * 256
        self.server.ssh(name, "cat >work && sync work .", input=self.work[name])

    def work_on(self, disk):
        status = os.stat(disk)
        key = disk, status.st_ino, status.st_ctime_ns
        if key not in self.checked:
            self.checked[key] = work_on_disk(disk)
        return self.checked[key]

    def work_in(self, name):
        """What a shed or a snapshot holds, or None if there is none."""
        if name in self.host.snapshots():
            return self.work_on(self.server.state / "snapshots" / name / "rootfs.ext4")
        shed = self.server.get(name)
        if not shed or shed["status"] == "stopped":
            return shed and self.work_on(shed["rootfs_path"])

        def answer():  # a killed agent takes a moment to come back
            done = self.server.ssh(name, "test ! -e work || cat work", check=False)
            return done.returncode == 0 and done

        return wait_for(answer, f"{name} to answer", timeout=60).stdout

    def publish(self):
        self.image = oci.Image(*(oci.layer(oci.file(name, self.random.randbytes(9000)))
                                 for name in "ab"))
        self.ref = self.registry.add(self.image)

    def prepare_images(self, verb):
        """A prune must leave only the files of those in use. Then one is pulled."""
        self.host.do("prune-images", None)
        self.images = self.host.images()
        assert not {"pulled", "alias"} & set(self.images)
        blobs = {name for name in oci.store_files(self.server) if name.startswith("blobs/")}
        assert blobs == self.checked.setdefault("blobs", blobs)
        self.publish()
        self.host.do("pull", "pulled", self.ref)
        self.images["pulled"] = self.image.digest
        if verb == "pull":  # a later edition, which may cost the tag nothing
            self.publish()

    def prepare(self, verb, running=None):
        """Brings the shed into a state that allows the call, with fresh work in it."""
        if verb in VERBS_OF_IMAGES:
            return self.prepare_images(verb)
        for name in {self.copy, self.shed if verb == "create" else None} & set(self.work):
            self.host.do("delete", name)
            del self.work[name]
        if self.work.pop(self.snapshot, None) is not None:
            assert self.server.api("DELETE", f"/api/snapshots/{self.snapshot}").status == 204
        if verb == "create":
            return
        if self.shed not in self.work:
            self.host.do("create", self.shed)
        if running is None:
            running = self.random.random() > 0.3
        running = verb == "stop" or verb in ("fork", "delete") and running
        # Fresh work is not worth the boot of a VM.
        if (self.host.backend == "qemu" and self.work.get(self.shed) and not running
                and not self.host.supervisor(self.shed)):
            return
        self.write(self.shed)
        if not running:
            self.host.do("stop", self.shed)

    def effect(self, verb):
        """The call, the shed, snapshot or tag that it changes, and what that holds afterwards."""
        if verb in VERBS_OF_IMAGES:
            tag, source = ("alias", "pulled") if verb == "tag" else ("pulled", self.ref)
            return (verb, tag, source), tag, None if verb == "prune-images" else self.image.digest
        other = {"fork": self.copy, "snapshot": self.snapshot, "restore": self.kept}.get(verb)
        after = {"create": "", "reset": "", "restore": self.work[self.kept],
                 "delete": None, "prune": None}.get(verb, self.work.get(self.shed))
        return (verb, self.shed, other), other if verb in ("fork", "snapshot") else self.shed, after

    def held(self, name):
        return self.images.get(name, self.work.get(name))

    def check_images(self):
        root = self.server.state / "images"
        for entry in oci.listed(self.server).values():
            assert entry["cached"] or entry["source"] != "user", entry
        for blob in root.glob("blobs/sha256/*"):
            assert oci.digest(blob.read_bytes()) == f"sha256:{blob.name}"

    def check(self, changed=None, allowed=(None,)):
        """Everything is as it was, except that `changed` holds one of `allowed`."""
        if changed in ("pulled", "alias"):
            book, found = self.images, self.host.images().get(changed)
            self.check_images()
        else:
            book, found = self.work, changed and self.work_in(changed)
        assert found in allowed
        book[changed] = found
        if found is None:
            del book[changed]
        assert self.host.images() == self.images
        assert set(self.host.sheds()) | self.host.snapshots() == set(self.work)
        assert self.host.supervisor(self.host.first) == self.bystander
        for name in self.work.keys() - {changed}:
            assert self.work_in(name) == self.work[name], name
