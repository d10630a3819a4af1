"""Taking over from the Go shed: its files, written here as it writes them, are used in place."""
import json
import os
import pathlib
import shutil
import subprocess

import pytest
import yaml

from harness import BIN, HYPERVISORS, Server, run
from oci import Image, digest, file, layer
from test_any_image import GO_INIT

SERVER_YAML = """\
name: lab
http_port: 8080
ssh_port: 2222
log_level: info
default_backend: {backend}
terminal: {{term_mappings: {{xterm-ghostty: xterm-256color}}}}
mounts:
  claude: {{source: ~/.shed/mounts/claude, target: /home/shed/.claude, exclude: ["*.log"]}}
firecracker:
  default_image: ghcr.io/charliek/shed-fc-full:${{shed.version}}
  image_aliases: {{base: "ghcr.io/charliek/shed-fc-base:v0.7.0"}}
  pull_policy: missing
  instance_dir: /var/lib/shed/firecracker/instances
  socket_dir: /var/run/shed/firecracker
  default_cpus: 2
  default_memory_mb: 4096
  default_disk_gb: 20
  vsock_base_cid: 100
  console_port: 1024
  notify_port: 1026
  start_timeout: 30s
  bridge_name: shed-br0
  bridge_cidr: 172.30.0.1/24
  tap_prefix: shed-tap
vz:
  vfkit_path: vfkit
  images_dir: ~/Library/Application Support/shed/vz
  instance_dir: ~/Library/Application Support/shed/vz/instances
  socket_dir: ~/.shed/vz/sockets
  default_disk_gb: 20
  tcp_proxy_port: 1028
"""
CLIENT_YAML = """\
servers:
    lab:
        host: 127.0.0.1
        http_port: {0.http_port}
        ssh_port: {0.ssh_port}
        added_at: 2026-06-15T09:00:00.123456-05:00
default_server: lab
sheds:
    web:
        server: lab
        status: stopped
        updated_at: 2026-06-15T09:05:00Z
create_timeout: 20m0s
"""
CREATED = "2026-06-15T09:00:00.123456789-05:00"
# The Go shed keeps an ordinary user's key in their home, where root's would be in /etc.
AS_USER = ["unshare", "--user", "--map-user=1000", "--map-group=1000"]


def put(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(content if isinstance(content, str) else json.dumps(content, indent=2))
    return path


class GoServer(Server):
    """Its four folders lie apart, and none under state_dir."""

    def __init__(self, backend, **options):
        super().__init__({"default_backend": backend}, **options)
        self.folders = {key: self.dir / "go" / f"my {key}"
                        for key in ("images_dir", "instance_dir", "uppers_dir", "snapshots_dir")}
        self.config[backend] = {**self.config.get(backend, {}),
                                **{key: str(path) for key, path in self.folders.items()}}

    def add_shed(self, name, lower, **more):
        upper = put(self.folders["uppers_dir"] / name / "upper.ext4", "")
        lease = {"cid": 107, "ip_address": "172.30.0.9", "tap_device": "shed-tap-7"}
        put(self.folders["instance_dir"] / name / "metadata.json", {
            "version": 3, "name": name, "status": "stopped", "created_at": CREATED,
            "backend": self.backend, "cpus": 1, "memory_mb": 512, "rootfs_path": str(upper),
            "upper_path": str(upper), "upper_size_bytes": 1 << 30, "image": "full",
            "lower_digest": lower, "lower_image_tag": "full",
            **(lease if self.backend == "firecracker" else {}), **more})
        return upper

    def add_snapshot(self, name, lower, upper):
        folder = self.folders["snapshots_dir"] / name
        put(folder / "snapshot.json", {
            "version": 2, "name": name, "backend": self.backend, "source_shed": "web",
            "source_image": "full", "created_at": CREATED, "size_bytes": upper.stat().st_size,
            "lower_digest": lower})
        run(["cp", "--sparse=always", upper, folder / "rootfs.ext4"])
        (folder / "rootfs.ext4").chmod(0o444)

    def add_image(self, image):
        root = image.write(self.folders["images_dir"])
        put(root / "tags/full.json", {"digest": image.digest, "updated_at": CREATED})

    def helpers(self, name=""):
        return super().helpers(self.folders["instance_dir"] / name)


@pytest.mark.parametrize("chosen, root", [("firecracker", "/var/lib/shed/firecracker"),
                                          ("vz", "{}/Library/Application Support/shed/vz")])
def test_its_server_yaml_selects_its_folders(tmp_path, chosen, root):
    config = put(tmp_path / "server.yaml", SERVER_YAML.format(backend=chosen))
    done = run([BIN / "shed-server", "config-validate", "--config", config],
               env={**os.environ, "HOME": str(tmp_path)})
    assert "unknown" not in done.stderr
    shown, root = yaml.safe_load(done.stdout.partition("\n")[2]), root.format(tmp_path)
    assert shown["images"] == (root if chosen == "vz" else f"{root}/images")
    for kind in "instances", "uppers", "snapshots":
        assert shown[kind] == f"{root}/{kind}"


def test_its_sheds_are_listed_and_safe_and_its_clients_still_trust_the_server(tmp_path):
    image = Image(layer(file("a")))
    pretender = shutil.copy(shutil.which("cat"), tmp_path / "vfkit")
    with GoServer("vz", prefix=AS_USER) as server, \
            subprocess.Popen([pretender], stdin=subprocess.PIPE) as machine:
        server.add_image(image)
        server.add_snapshot("before", image.digest, server.add_shed("web", image.digest))
        put(server.folders["instance_dir"] / "web/.creating", image.digest)
        server.add_shed("later", image.digest)
        server.add_shed("older", image.digest, version=2)
        put(server.folders["instance_dir"] / "older/.creating", image.digest)
        server.add_shed("damaged", image.digest)
        put(server.folders["instance_dir"] / "damaged/.creating", image.digest)
        put(server.folders["instance_dir"] / "damaged/metadata.json", "{")
        server.add_shed("left-running", image.digest, status="running", pid=machine.pid)
        server.add_shed("rebooted", image.digest, status="running", pid=os.getpid())
        config = put(server.home / ".shed/config.yaml", CLIENT_YAML.format(server))
        run(["ssh-keygen", "-t", "ed25519", "-N", "", "-f", config.with_name("host_key")])
        server.registered = True
        server.start()

        key = config.with_name("host_key.pub").read_text().split()[1]
        assert key in run(["ssh-keyscan", "-ted25519", "-p", server.ssh_port, "127.0.0.1"]).stdout
        listed = {each["name"]: each["status"]
                  for each in json.loads(server.cli("list", "--json").stdout)}
        assert listed == {"web": "stopped", "left-running": "error", "rebooted": "stopped",
                          "later": "stopped", "older": "error", "damaged": "error"}
        refused = server.api("POST", "/api/sheds/left-running/start").json["error"]["message"]
        assert f"left it running as process {machine.pid}" in refused
        # As a Go server that is still running would.
        disk = server.add_shed("later", image.digest, status="running", pid=machine.pid)
        put(disk, "in use")
        for verb in "start", "reset":
            refused = server.api("POST", f"/api/sheds/later/{verb}").json["error"]["message"]
            assert f"left it running as process {machine.pid}" in refused
        assert disk.read_text() == "in use"
        second = put(tmp_path / "second.yaml", {**server.config, "state_dir": str(tmp_path / "2")})
        done = run([BIN / "shed-server", "serve", "--config", second], env=server.env, check=False)
        assert "another shed-server is using the sheds in" in done.stderr
        assert "before" in server.cli("snapshot", "list").stdout
        assert server.api("DELETE", f"/api/images/{image.digest}").status == 409
        exposed = server.api("POST", "/api/sheds", {
            "name": "peek", "local_dir": str(server.folders["uppers_dir"])})
        assert exposed.status == 400, exposed.body
        assert server.api("DELETE", "/api/sheds/web").status == 204
        assert set(os.listdir(server.folders["uppers_dir"])) == set(listed) - {"web"}
        assert not {"images", "instances", "uppers", "host_key"} & set(os.listdir(server.state))


@pytest.mark.hypervisors
@pytest.mark.skipif("firecracker" not in HYPERVISORS, reason="run tests/e2e/hypervisors.py")
def test_no_two_sheds_get_one_cid_wherever_their_records_lie(tmp_path):
    """A lease is saved before the launch, which here fails at once."""
    program = put(tmp_path / "firecracker", "#!/bin/sh\necho Firecracker v1.8.0\n")
    program.chmod(0o755)
    parts = {"rootfs.erofs": b"root", "kernel": b"\x7fELF", "initrd": b"initrd"}
    image = Image(layer(), extra=parts.values(), annotations={
        f"io.shed.{name}.digest": digest(blob) for name, blob in parts.items()})
    with GoServer("firecracker") as go:
        go.config["firecracker"].update(firecracker_path=str(program), bridge_name="leases",
                                        tap_prefix="leases", bridge_cidr="10.9.1.1/24")
        go.add_image(image)
        for name, cid in ("holder", 100), ("twin", 100), ("alone", 107), ("without", 0):
            go.add_shed(name, image.digest, cid=cid)
        go.start()
        cids = {}
        for name in "twin", "alone", "without", "holder":
            refused = go.api("POST", f"/api/sheds/{name}/start").json["error"]["message"]
            assert "firecracker exited" in refused
            record = go.folders["instance_dir"] / name / "metadata.json"
            cids[name] = json.loads(record.read_text())["cid"]
        assert cids == {"holder": 100, "twin": 101, "alone": 107, "without": 102}


# Its kernel has what these modules are, and configures eth0 from ip= by itself.
GO_9P_INIT = GO_INIT.replace(b"*.ko;", b"*.ko /modules/late/*.ko /modules/shares/*.ko;").replace(
    b"cp /agent.pl", b"""ifconfig eth0 $(grep -o ' ip=[0-9.]*' /proc/cmdline | cut -d= -f2)
cp /mount.pl /new/usr/local/bin/shed-agent
cp /agent.pl""")


@pytest.mark.hypervisors
@pytest.mark.skipif(not HYPERVISORS, reason="run tests/e2e/hypervisors.py")
@pytest.mark.every_backend
def test_its_shed_and_its_snapshot_start(server, shed, backend, tmp_path):
    """The image has the base's root, and an initrd and an agent of its own. Under firecracker its
    kernel has 9P, and the shed has a directory."""
    blobs = server.state / "images/blobs/sha256"
    base = json.loads((blobs / server.get(shed)["image_digest"][7:]).read_text())["annotations"]
    (tmp_path / "bin").mkdir()
    shutil.copy(shutil.which("busybox"), tmp_path / "bin")
    shutil.copy(pathlib.Path(__file__).with_name("go_agent.pl"), tmp_path / "agent.pl")
    shutil.copy(pathlib.Path(__file__).with_name("go_mount.pl"), tmp_path / "mount.pl")
    borrowed = {key: base[key] for key in ("io.shed.kernel.digest", "io.shed.rootfs.erofs.digest")}
    init = GO_INIT.replace(b"*.ko;", b"*.ko /modules/pci/*.ko;")
    modules, own, mounts = blobs / base["io.shed.modules.digest"][7:], {}, []
    if backend == "firecracker":
        kernel = pathlib.Path(os.environ["SHED_9P_KERNEL_DIR"], "vmlinux")
        init, modules = GO_9P_INIT, kernel.with_name("modules.cpio")
        own["io.shed.kernel.digest"] = kernel.read_bytes()
        del borrowed["io.shed.kernel.digest"]
        mounts = [{"source": str(put(tmp_path / name / "file", name).parent),
                   "target": f"/home/shed/{name}", "readonly": name == "notes"}
                  for name in ("app", "notes")]
    (tmp_path / "init").write_bytes(init)
    for name in "init", "mount.pl":
        (tmp_path / name).chmod(0o755)
    own["io.shed.initrd.digest"] = modules.read_bytes() + run(
        ["cpio", "-o", "-Hnewc"], input=b"bin\nbin/busybox\ninit\nagent.pl\nmount.pl\n",
        cwd=tmp_path, text=False).stdout
    image = Image(layer(), extra=own.values(),
                  annotations={**borrowed, **{key: digest(blob) for key, blob in own.items()}})
    with GoServer(backend) as go:
        go.add_image(image)
        for each in borrowed.values():
            os.link(blobs / each[7:], go.folders["images_dir"] / "blobs/sha256" / each[7:])
        upper = go.add_shed("web", image.digest, project_mounts=mounts)
        put(tmp_path / "disk/data/work", "unpushed\n")
        run(["mkfs.ext4", "-q", "-d", tmp_path / "disk", upper, "1G"])
        go.add_snapshot("before", image.digest, upper)
        go.start()
        assert go.ssh("web", "cat /work").stdout == "unpushed\n"
        assert backend == "vz" or go.get("web")["ip_address"] == "172.30.0.9"
        if mounts:
            said = go.ssh("web", "cd /home/shed; stat -c %u app; cp notes/file app/copy; "
                          "findmnt -no OPTIONS notes").stdout
            assert said.startswith("1000\nro,") and (tmp_path / "app/copy").read_text() == "notes"
        assert go.api("DELETE", "/api/sheds/web").status == 204
        go.create("again", from_snapshot="before", cpus=1)
        assert go.ssh("again", "cat /work").stdout == "unpushed\n"
        assert go.api("DELETE", "/api/sheds/again").status == 204
