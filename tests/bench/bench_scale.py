"""CPU time and memory at ten times the usual size, over those at the usual size."""
import contextlib
import json
import os
import pathlib
import resource
import shlex
import subprocess
import tarfile
import tempfile

from bus_clients import Listener, route
from census import agents, cpu_seconds, family_cpu_seconds, holdings, settled_census, status
from chores import SMALL, add_small_image
from crowd import crowd, each, exchange_on_all, start_service
from disks import GIB, act, take
from harness import BIN, CONTAINERS_RUN, Server, run, wait_for
from oci import MANIFEST, Image, describe, file, layer
from registries import Standin
from secure import SecureServer

LONG = True
# Linear growth gives at most 10, and quadratic growth 100. The rest is for noise and for sorting.
RATIO_MAX = 15
# Less than this at the usual size is mostly noise, and is counted as this.
FLOORS = {"ms": 2, "MB": 1}
# Makes its argument's number of requests at once, and prints how many were answered.
PUBLISHER = r"""
use IO::Socket::IP;
my $body = '{"namespace":"scale","timeout_ms":600000}';
my @peers = map { IO::Socket::IP->new("127.0.0.1:498") or die $@ } 1 .. $ARGV[0];
printf $_ "POST /v1/publish HTTP/1.1\r\nContent-Length: %d\r\n\r\n$body", length $body for @peers;
print scalar grep { readline($_) =~ / 200 / } @peers;
"""


class Meter:
    """Gathers the figures of one size, by their name and unit."""

    def __init__(self):
        self.figures = {}

    @contextlib.contextmanager
    def cpu(self, what, clock):
        start = clock()
        yield
        self.figures[what, "ms"] = 1000 * (clock() - start)

    def server_cpu(self, what, server):
        return self.cpu(what, lambda: cpu_seconds(server.process.pid))

    def call(self, what, server, method, path, body=None, times=1):
        """Keeps the cheapest of several calls, and returns the last answer."""
        costs = []
        for _ in range(times):
            # Not api(), whose check of a long answer takes longer than the answer.
            with self.server_cpu(what, server), \
                    contextlib.closing(server.open(method, path, body)) as connection:
                response = connection.getresponse()
                content = response.read()
            assert response.status < 300, content
            costs.append(self.figures[what, "ms"])
        self.figures[what, "ms"] = min(costs)
        return content

    def get(self, what, server, path):
        return self.call(what, server, "GET", path, times=3)

    def count(self, what, server, path):
        """The length of a listing."""
        return len(json.loads(self.get(what, server, path))[path.rpartition("/")[2]])

    @contextlib.contextmanager
    def memory(self, server):
        """How far the server's peak rises above what it has now."""
        pid = server.process.pid
        pathlib.Path(f"/proc/{pid}/clear_refs").write_text("5")
        start = status(pid, "VmRSS")
        yield
        self.figures["memory", "MB"] = (status(pid, "VmHWM") - start) / 1024

    def command(self, what, argv, **options):
        user, system, peak = run(["time", "-f%U %S %M", *argv], **options).stderr.split()[-3:]
        self.figures[what, "ms"] = 1000 * (float(user) + float(system))
        self.figures["memory", "MB"] = int(peak) / 1024


@contextlib.contextmanager
def serving(kind=Server):
    with kind({"default_backend": "container"}) as server:
        yield server.start()


@contextlib.contextmanager
def serving_small_sheds():
    with serving() as server, Standin() as standin:
        add_small_image(server, standin)
        yield server, lambda name: server.create(name, image=SMALL, upper_size_bytes=GIB)["name"]


def sheds(meter, count):
    with serving_small_sheds() as (server, create):
        with meter.memory(server):
            with meter.server_cpu("create all", server):
                names = each(create, [f"scale-{number}" for number in range(count)])
            assert meter.count("list", server, "/api/sheds") == count
            meter.get("df", server, "/api/system/df")
            meter.get("metrics", server, "/metrics")
            meter.call("tmux sessions", server, "GET", "/api/sessions")
        server.stop()
        server.start()
        settled_census(server)
        meter.figures["restart", "ms"] = 1000 * cpu_seconds(server.process.pid)
        with meter.server_cpu("stop all", server):
            each(lambda name: act(server, name, "stop"), names)
        meter.call("prune all", server, "POST", "/api/system/prune?until=0s")
        assert not server.api("GET", "/api/sheds").json["sheds"]


def snapshots(meter, count):
    with serving_small_sheds() as (server, create):
        act(server, create("source"), "stop")
        names = [f"scale-{number}" for number in range(count)]
        with meter.memory(server):
            with meter.server_cpu("take all", server):
                assert all(take(server, "source", name).status == 201 for name in names)
            assert meter.count("list", server, "/api/snapshots") == count
            meter.get("df", server, "/api/system/df")
            meter.call("preview a prune", server, "POST", "/api/system/prune?dry_run=1", times=3)
            with meter.server_cpu("delete all", server):
                assert all(server.api("DELETE", f"/api/snapshots/{name}").status == 204
                           for name in names)


def fill_store(root, count):
    """Writes images with a tag each, and as many tags again for the first, whose digest it returns.
    Pulling them would take most of the run."""
    images = [Image(layer(file(f"file-{number}")), how="") for number in range(count)]
    tags = {f"tag-{number}": image for number, image in enumerate(images + images[:1] * count)}
    for image in images:
        image.write(root)
    (root / "index.json").write_text(json.dumps({"schemaVersion": 2, "manifests": [
        describe(MANIFEST, image.manifest, annotations={"org.opencontainers.image.ref.name": tag})
        for tag, image in tags.items()]}))
    (root / "tags").mkdir()
    for tag, image in tags.items():
        (root / f"tags/{tag}.json").write_text(json.dumps({"digest": image.digest}))
    return images[0].digest


def images(meter, count):
    with serving() as server:
        first = fill_store(server.state / "images", count)
        with meter.memory(server):
            assert meter.count("list", server, "/api/images") >= 2 * count
            meter.get("inspect one", server, "/api/images/inspect/tag-1")
            meter.get("df", server, "/api/system/df")
            meter.call("tag one", server, "POST", "/api/images/tag",
                       {"source": "tag-1", "target": "more"}, times=3)
            meter.call("delete one with many tags", server, "DELETE", f"/api/images/{first}")
            meter.call("preview a prune", server, "POST", "/api/images/prune?dry_run=1", times=3)
            pruned = meter.call("prune all", server, "POST", "/api/images/prune")
            assert len(json.loads(pruned)["deleted"]) == count


def clients(meter, tunnels=0, sessions=0):
    with serving() as server:
        ports = {server.create("scale")["name"]: start_service(server, "scale")}
        pids, before = agents(server), settled_census(server)["server"].descriptors
        with meter.memory(server), meter.server_cpu("open, use and close", server), \
                meter.cpu("the same, in the agent", lambda: sum(map(cpu_seconds, pids))):
            with crowd(server, ports, tunnels, sessions, 0) as opened:
                exchange_on_all(opened)
            wait_for(lambda: holdings([server.process.pid]).descriptors <= before, "all to close")


def pending_requests(meter, count):
    """In secure mode, where the server keeps them. The newest is answered first."""
    with serving(SecureServer) as server:
        server.create("scale")
        pids = agents(server)
        script = "ulimit -n hard; " + shlex.join(["perl", "-e", PUBLISHER, str(count)])
        with Listener(server, "scale") as listener, meter.memory(server), \
                meter.server_cpu("ask and answer", server), \
                meter.cpu("the same, in the agent", lambda: sum(map(cpu_seconds, pids))), \
                contextlib.closing(server.open("GET", "/api/info")) as answers, \
                subprocess.Popen(server.ssh_command("scale", script), env=server.env,
                                 stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as guest:
            for request in [listener.next() for _ in range(count)][::-1]:
                answers.getresponse().read()
                answer = {"in_reply_to": request["id"], "final": True, "shed": request["shed"]}
                answers.request("POST", route("scale", "respond"), json.dumps(answer).encode(),
                                {"Authorization": f"Bearer {server.token('credentials')}"})
            assert int(guest.stdout.read()) == count


def layer_files(meter, count):
    """All in one folder, which is the hardest for a tree."""
    image = Image(layer(*(file(f"all/{number}") for number in range(count)),
                        form=tarfile.USTAR_FORMAT))
    with Standin() as standin, tempfile.TemporaryDirectory() as store:
        meter.command("pull", [BIN / "shed-image", "--store", store, "pull", standin.add(image)])


def synced_files(meter, count):
    with serving() as server:
        server.create("scale")
        server.ssh("scale", "systemctl is-system-running --wait", check=False)
        (server.home / "all").mkdir()
        for number in range(count):
            (server.home / f"all/{number}.txt").write_bytes(os.urandom(64))
        argv = server.cli_command("sync", "scale", "--feature", "all")
        (server.home / ".shed/sync.yaml").write_text(json.dumps({"features": {"all": {"paths": [
            {"source": "~/all", "target": "~/all", "include": "*.txt"}]}}}))
        with meter.cpu("the server and the shed", lambda: family_cpu_seconds(server.process.pid)):
            meter.command("the client", argv, env=server.env)
        assert int(server.ssh("scale", "ls all | wc -l").stdout) == count


# With the usual size of each.
CASES = {
    "sheds": (sheds, 10),
    "snapshots": (snapshots, 30),
    "images": (images, 100),
    "tunnels": (lambda meter, count: clients(meter, tunnels=count), 100),
    "sessions": (lambda meter, count: clients(meter, sessions=count), 20),
    "requests": (pending_requests, 400),
    "layer": (layer_files, 10_000),
    "sync": (synced_files, 2000),
}


def measure(report):
    if not CONTAINERS_RUN:
        print("  skipped: the container backend needs root and runc")
        return
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    for name in os.environ.get("SHED_SCALE_CASES", "").split() or CASES:
        case, size = CASES[name]
        usual, large = Meter(), Meter()
        case(usual, size)
        case(large, 10 * size)
        print(f"  {name}, {size} and {10 * size}")
        for (what, unit), little in usual.figures.items():
            much = large.figures[what, unit]
            report.figure(f"{name}: {what}, {little:.1f} and {much:.1f} {unit}",
                          much / max(little, FLOORS[unit]), "x", at_most=RATIO_MAX)
