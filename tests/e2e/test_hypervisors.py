"""What is particular to the firecracker and vz backends. Only hypervisors.py runs these, since they
change the network of the namespace that they are in."""
import http.client
import json
import os
import random
import signal
import socket
import subprocess

import pytest

from harness import HYPERVISORS, ROOT, run, wait_for
from netns import Namespace
from oci import Image, busybox

STANDINS = ROOT / "tests/standins"
GATEWAY = "172.30.0.1"

pytestmark = [pytest.mark.hypervisors,
              pytest.mark.skipif(not HYPERVISORS, reason="run tests/e2e/hypervisors.py")]


def on(*backends):
    return pytest.mark.parametrize("backend", [each for each in backends if each in HYPERVISORS],
                                   indirect=True)


def links(prefix=()):
    return {each["ifname"]: each for each in json.loads(run([*prefix, "ip", "-j", "link"]).stdout)}


def record_of(server, name):
    return json.loads((server.state / "instances" / name / "metadata.json").read_text())


def refusal(server, status=400, **fields):
    response = server.api("POST", "/api/sheds", {"name": "refused", **fields})
    assert response.status == status, response.body
    assert not (server.state / "instances/refused").exists()
    return response.json["error"]


def await_stop(server, name):
    wait_for(lambda: server.get(name)["status"] == "stopped", "the machine to end")
    assert server.helpers(name) == []


@pytest.mark.every_backend
def test_a_life_with_a_mount_across_servers(make_server, backend, tmp_path):
    project, notes = tmp_path / "my app", tmp_path / "notes"
    data = random.Random(1).randbytes(3 << 20)
    for folder in project, notes:
        folder.mkdir()
        (folder / "big").write_bytes(data)
    owner = 41001 if "4294967295" in open("/proc/self/uid_map").read() else 0
    os.chown(project, owner, owner)
    # Too long for a socket's address, and no URL.
    state = tmp_path / ("state é " + "x" * 80)
    server = make_server({"state_dir": str(state), "mounts": {
        "notes": {"source": str(notes), "target": "/home/shed/notes", "readonly": True}}})
    (project / "big").chmod(0o644)
    made = server.create("life", cpus=1, local_dir=str(project))

    shown = server.ssh("life", "cp big copy && mkdir d && stat -c %U . copy && nproc").stdout
    assert shown.split() == ["shed", "shed", "1"]
    assert (project / "copy").read_bytes() == data and (project / "d").stat().st_uid == owner
    if backend == "vz":
        assert "'notes' is left out: the vz backend cannot keep" in server.log()
    else:
        done = server.ssh("life", "cmp big ~/notes/big && sudo mount -i -o remount,rw ~/notes && "
                          "sudo touch ~/notes/new", check=False)
        assert "Read-only file system" in done.stderr and not (notes / "new").exists()
        # Its kernel is not the image's, and brings its own modules.
        server.ssh("life", "sudo modprobe veth && test -d /sys/module/veth")
        # The mounts outlast the guest's leave to call for them.
        run(["nft", "flush", "set", "inet", "shed-shed-br0", "shares"])

    server.kill()
    server.start()
    assert server.get("life")["pid"] == made["pid"]
    # Each hypervisor would outlive one of these, were it not turned into the other.
    ending = "poweroff" if backend == "firecracker" else "reboot"
    server.ssh("life", f"echo kept > ~/work; echo adopted > copy; sudo {ending}", check=False)
    await_stop(server, "life")
    assert (project / "copy").read_text() == "adopted\n"
    if backend == "firecracker":
        assert server.get("life")["ip_address"] == made["ip_address"]
        tap = record_of(server, "life")["tap_device"]
        run(["ip", "link", "delete", "dev", tap])  # as the host's reboot would

    assert server.ssh("life", "cat ~/work copy").stdout == "kept\nadopted\n"
    assert server.get("life")["ip_address"] == made["ip_address"]
    assert server.api("POST", "/api/sheds/life/stop").json["status"] == "stopped"
    assert "being powered off" not in server.log() and server.helpers() == []
    assert server.api("DELETE", "/api/sheds/life").status == 204
    if backend == "firecracker":
        assert tap not in links() and f"shed-{tap}\n" not in run(["nft", "list", "tables"]).stdout
    else:
        assert list((server.home / ".shed/vz/sockets").iterdir()) == []


@pytest.mark.every_backend
def test_the_console_reaches_its_log(server, shed):
    server.ssh(shed, "echo 'to the console' | sudo tee /dev/console")
    log = server.state / "instances" / shed / "console.log"
    wait_for(lambda: "to the console" in log.read_text(), "the line")
    assert "cannot" not in log.read_text()


@on("vz")
def test_the_guest_takes_its_network_from_dhcp(server, shed):
    def routes():
        return json.loads(server.ssh(shed, "ip -j route show default").stdout)

    gateway = wait_for(routes, "a lease")[0]["gateway"]
    shown = server.ssh(shed, f"ping -c1 {gateway} && cat /etc/resolv.conf").stdout
    assert "nameserver " + gateway.rpartition(".")[0] in shown


@on("vz")
def test_a_path_that_vfkit_would_split_is_refused(make_server, tmp_path):
    server = make_server({"state_dir": str(tmp_path / "a,readonly")})
    assert "whose path has a comma" in refusal(server, 500)["message"]


@pytest.fixture
def remote():
    """Another machine, at 192.0.2.2 and on a link-local address, with no route to the sheds."""
    with Namespace() as other:
        run(["ip", "link", "add", "name", "uplink", "type", "veth", "peer", "name", "uplink",
             "netns", other.pid])
        for ours, theirs in [("192.0.2.1", "192.0.2.2"), ("169.254.77.1", "169.254.77.2")]:
            run(["ip", "address", "add", f"{ours}/24", "dev", "uplink"])
            other.ip(f"address add {theirs}/24 dev uplink")
        run(["ip", "link", "set", "uplink", "up"])
        other.ip("link set uplink up")
        yield other
        run(["ip", "link", "delete", "dev", "uplink"])


@on("firecracker")
def test_a_guest_reaches_other_machines_and_nothing_else(server, shed, remote):
    listener = remote.listen(("0.0.0.0", 80))
    with socket.create_server(("0.0.0.0", 0)) as own:
        port = own.getsockname()[1]
        targets = ["192.0.2.2 80", "169.254.77.2 80", f"{GATEWAY} {port}", f"192.0.2.1 {port}"]
        said = server.ssh(shed, "; ".join(f"nc -nvz {each} 2>&1" for each in targets), check=False)
    assert ["succeeded" in line or line.rpartition(": ")[2] for line in said.stdout.splitlines()] \
        == [True] + ["Connection refused"] * 3
    assert listener.accept()[1][0] == "192.0.2.1"

    datagrams = remote.listen(("192.0.2.2", 81), socket.SOCK_DGRAM)
    server.ssh(shed, "sudo ip address add 172.30.0.200/32 dev eth0; "
               "echo forged | nc -nuq0 -s 172.30.0.200 192.0.2.2 81; "
               "sudo ip address del 172.30.0.200/32 dev eth0; echo true | nc -nuq0 192.0.2.2 81")
    assert datagrams.recv(100) == b"true\n"

    address = server.get(shed)["ip_address"]
    assert server.ssh(shed, f"ping -c1 {GATEWAY} >/dev/null; ip -br -4 a show eth0") \
        .stdout.split()[-1] == f"{address}/24"
    remote.ip("route add 172.30.0.0/24 via 192.0.2.1")
    for source, answered in [(socket.socket(), True), (remote.socket(), False)]:
        with source, pytest.raises(ConnectionRefusedError if answered else TimeoutError):
            source.settimeout(60 if answered else 1)
            source.connect((address, 9))


@pytest.fixture
def mounted(server, new_shed, tmp_path):
    """A shed of a plain image, with `tmp_path` as its directory."""
    server.cli("--config", server.config_file, "image", "load", "-i", "-",
               input=Image(busybox()).archive("plain"), text=False)
    return new_shed(image="plain", cpus=1, local_dir=str(tmp_path))


def admitted():
    """Each address that may call a file server, with that one's port."""
    [listed] = [each["set"] for each in json.loads(
        run(["nft", "-j", "list", "set", "inet", "shed-shed-br0", "shares"]).stdout)["nftables"]
        if "set" in each]
    return [each["elem"]["val"]["concat"] for each in listed["elem"]]


def check_only_its_owner_reaches_a_file_server(server, owner, neighbour):
    address = server.get(owner)["ip_address"]
    listening = run(["ss", "-Hltn", "src", GATEWAY]).stdout
    [port] = [port for guest, port in admitted() if guest == address and f":{port} " in listening]
    run(["nft", f"""table inet calls {{ chain input {{ type filter hook input priority -100
        ip saddr {address} tcp dport {port} tcp flags & (syn | ack) == syn counter; }}; }}"""])
    try:
        said = server.ssh(neighbour, f"""nc -nvz {GATEWAY} {port} 2>&1
            sudo ip address add {address}/32 dev eth0; nc -nvzw1 -s {address} {GATEWAY} {port} 2>&1
            sudo ip address del {address}/32 dev eth0""").stdout.splitlines()
        assert "refused" in said[0] and "timed out" in said[1]
        assert "packets 0 " in run(["nft", "list", "table", "inet", "calls"]).stdout
        server.ssh(owner, f"nc {GATEWAY} {port}", check=False)
        assert "packets 0 " not in run(["nft", "list", "table", "inet", "calls"]).stdout
    finally:
        run(["nft", "delete", "table", "inet", "calls"])


@on("firecracker")
def test_sheds_have_places_of_their_own_and_cannot_reach_each_other(server, shed, mounted,
                                                                    tmp_path):
    check_only_its_owner_reaches_a_file_server(server, mounted, shed)
    server.ssh(mounted, "echo from a plain image >made")
    assert (tmp_path / "made").read_text() == "from a plain image\n"
    one, two = record_of(server, mounted), record_of(server, shed)
    assert all(one[key] != two[key] for key in ("cid", "ip_address", "tap_device"))
    assert two["tap_device"] == f"shed-tap-{int(two['ip_address'].split('.')[3]) - 2}"
    mac = f"02:fc:00:00:00:{one['cid']:02x}"
    said = server.ssh(shed, f"""ping -c1 {GATEWAY} >/dev/null && echo online
        sudo ip neighbour replace {one['ip_address']} lladdr {mac} dev eth0
        nc -nvzw1 {one['ip_address']} 9 2>&1
        sudo ip route add {one['ip_address']} via {GATEWAY}; ping -c1 -W1 {one['ip_address']}
        sudo ip route del {one['ip_address']}
        sudo ip neighbour del {one['ip_address']} dev eth0""",
                      check=False).stdout
    assert "online" in said and "timed out" in said and " 0 received" in said


@on("firecracker")
def test_without_the_9p_kernel_a_project_fails_and_the_servers_mounts_are_left_out(
        make_server, tmp_path):
    (tmp_path / "app").mkdir()
    server = make_server(
        {"firecracker": {"firecracker_path": str(tmp_path / "exits")},
         "mounts": {"notes": {"source": str(tmp_path / "app"), "target": "/notes"}}},
        env={"SHED_9P_KERNEL_DIR": "/nowhere"})
    (tmp_path / "exits").write_text("#!/bin/sh\necho Firecracker v1.8.0\n")
    (tmp_path / "exits").chmod(0o755)
    said = refusal(server, 500, local_dir=str(tmp_path / "app"))["message"]
    assert "cannot mount" in said and "SHED_9P_KERNEL_DIR must name" in said
    assert "firecracker exited" in refusal(server, 500)["message"]
    assert "mount 'notes' is left out: SHED_9P_KERNEL_DIR" in server.log()


def deaf_firecracker(tmp_path):
    """Config for one that never opens its API, which holds a create or a start in its launch."""
    program = tmp_path / "firecracker"
    program.write_text('#!/bin/sh\n[ "$1" != --version ] || exec echo Firecracker v1.8.0\n'
                       "exec sleep 999\n")
    program.chmod(0o755)
    return {"firecracker_path": str(program), "bridge_name": "small", "tap_prefix": "small",
            "bridge_cidr": "10.9.0.1/30"}


@on("firecracker")
def test_the_last_address_is_reclaimed_after_a_crash(make_server, tmp_path):
    server = make_server({"default_backend": "qemu", "firecracker": deaf_firecracker(tmp_path)})
    for name in ("first", "second"):
        pending = server.open("POST", "/api/sheds", {"name": name, "backend": "firecracker"})
        wait_for(lambda: (server.state / "instances" / name / "vm.pid").exists(), "the launch")
        assert links()["small-0"]["ifalias"].endswith(name)
        assert "user root" in run(["ip", "-details", "link", "show", "small-0"]).stdout
        assert "no address is free" in refusal(server, 500, backend="firecracker")["message"]
        server.kill()
        pending.close()
        if name == "first":  # a sweep that cannot tell the backend leaves it to the next create
            (server.state / "instances/first/backend").unlink()
        server.start()
        wait_for(lambda: not (server.state / "instances" / name).exists(), "the sweep")
        assert ("small-0" in links()) == (name == "first")


@on("firecracker")
def test_a_machine_that_was_never_started_is_not_adopted(make_server):
    server = make_server(start=False)
    folder = server.state / "instances/halfway"
    folder.mkdir(parents=True)
    record = json.loads((ROOT / "tests/e2e/formats/metadata-v3.json").read_text())
    (folder / "metadata.json").write_text(
        json.dumps({**record, "name": "halfway", "backend": "firecracker", "status": "running"}))
    with subprocess.Popen(["firecracker", "--api-sock", "api.sock"], cwd=folder) as idle:
        try:
            wait_for((folder / "api.sock").exists, "its API")
            with open(f"/proc/{idle.pid}/stat") as stat, \
                    open("/proc/sys/kernel/random/boot_id") as boot:
                birth = f"{stat.read().rpartition(')')[2].split()[19]}@{boot.read().strip()}"
            (folder / "vm.pid").write_text(f"{idle.pid} {birth}\n")
            server.start()
            assert idle.wait(60) == -signal.SIGTERM
        finally:
            idle.kill()
    await_stop(server, "halfway")


@on("firecracker")
def test_setup_prepares_a_host_and_doctor_sees_what_it_lacks(make_server):
    with Namespace() as host:
        host.run("mount", "-t", "tmpfs", "none", "/etc/sysctl.d")
        host.run("sh", "-c", "echo 0 > /proc/sys/net/ipv4/ip_forward")
        for chain in "FORWARD", "INPUT":
            host.run("iptables", "-P", chain, "DROP")
        server = make_server(prefix=host.prefix, start=False)

        def call(command, **config):
            server.config["firecracker"] = config
            server.write_config()
            return run(server.command(command), env=server.env, check=False)

        assert "FAIL  firecracker  this host does not forward" in call("doctor").stdout
        assert call("setup").returncode == 0
        host.run("nft", "add element inet shed-shed-br0 shares { 172.30.0.2 . 4000 }")
        assert call("setup").returncode == 0
        assert "172.30.0.2 . 4000" in host.run("nft", "list", "ruleset").stdout
        assert host.run("iptables", "-S", "INPUT").stdout.count("shed-br0 -p tcp -j ACCEPT") == 1
        assert "does not forward" not in call("doctor").stdout
        assert "ip_forward = 1" in host.run("cat", "/etc/sysctl.d/60-shed.conf").stdout
        assert host.run("iptables", "-S", "FORWARD").stdout.count("shed-br0 -j ACCEPT") == 2
        assert host.run("nft", "list", "ruleset").stdout.count("masquerade") == 1

        assert "overlaps 172.30.0.0/24 on shed-br0" in call("setup", bridge_name="second").stderr
        host.ip("link add name lan type bridge", "link add name wire master lan type veth")
        for name in ("lan", "wire"):
            assert "not a bridge for sheds alone" in call("setup", bridge_name=name).stderr
        assert "second" not in links(host.prefix)

        # FAIL is for a fault that makes `detect` pass the backend over, with or without KVM.
        assert "FAIL  firecracker  firecracker.bridge_cidr 172.30.0.1/24 overlaps" in \
            call("doctor", bridge_name="second").stdout
        server.config.update(default_backend="detect", vz={"vfkit_path": "/nowhere"})
        assert "backend: qemu" in call("config-validate", bridge_name="second").stdout


@pytest.mark.parametrize("backend_name, config, env, advice", [
    ("firecracker", {"firecracker_path": "/nowhere"}, {}, "1.8 or later, on PATH"),
    ("firecracker", {"firecracker_path": str(STANDINS / "firecracker")},
     {"STANDIN_FIRECRACKER_VERSION": "1.7.0"}, "version 1.7, under which"),
    ("vz", {"vfkit_path": "/nowhere"}, {}, "brew install vfkit"),
    ("vz", {"vfkit_path": "true", "socket_dir": "/a b"}, {}, "set vz.socket_dir"),
    ("vz", {"vfkit_path": "true", "socket_dir": "/" + "x" * 71}, {}, "at most 71")])
def test_a_backend_that_cannot_run_says_what_to_do(make_server, backend_name, config, env, advice):
    error = refusal(make_server({backend_name: config}, env=env), backend=backend_name)
    assert error["code"] == "BACKEND_NOT_ENABLED" and advice in error["message"]


def test_detect_takes_the_first_that_works(make_server):
    def detected(**config):
        server = make_server({"default_backend": "detect", **config}, start=False)
        report = run(server.command("doctor"), env=server.env, check=False).stdout
        chosen = run(server.command("config-validate"), env=server.env).stdout
        return chosen.split("backend: ")[1].split()[0], "firecracker needs KVM" not in report

    no_vz = {"vfkit_path": "/nowhere"}
    assert detected(vz={"vfkit_path": "true"})[0] == "vz"
    assert detected(vz=no_vz, firecracker={"firecracker_path": str(STANDINS / "firecracker")}) \
        in [("firecracker", True), ("qemu", False)]
    assert detected(vz=no_vz, firecracker={"firecracker_path": "/nowhere"})[0] == "qemu"


@on("firecracker")
def test_firecracker_refuses_what_its_definition_does(backend, tmp_path):
    """Against the real program, this checks the stand-in's rules."""
    drive = {"drive_id": "a", "path_on_host": __file__, "is_root_device": False,
             "is_read_only": True}
    cases = [("/drives/a", drive, 204), ("/drives/b", drive, 400),
             ("/drives/a", {**drive, "cache_type": "writeback"}, 400),
             ("/drives/a", {**drive, "path_on_host": "/nowhere"}, 400),
             ("/machine-config", {"vcpu_count": 3, "mem_size_mib": 128}, 204),
             ("/machine-config", {"vcpu_count": 33, "mem_size_mib": 128}, 400),
             ("/machine-config", {"vcpu_count": 1}, 400),
             ("/machine-config", {"vcpu_count": 1, "mem_size_mib": 128, "ht_enabled": True}, 400),
             ("/vsock", {"guest_cid": 3, "uds_path": "x" * 108}, 400),
             ("/actions", {"action_type": "InstanceStart"}, 400)]
    with subprocess.Popen(["firecracker", "--api-sock", "api"], cwd=tmp_path) as program:
        try:
            client = http.client.HTTPConnection("localhost")
            client.sock = socket.socket(socket.AF_UNIX)
            wait_for(lambda: client.sock.connect_ex(str(tmp_path / "api")) == 0, "its API")
            for path, body, status in cases:
                client.request("PUT", path, json.dumps(body))
                response = client.getresponse()
                assert (response.status, path, body) == (status, path, body), response.read()
                response.read()
            client.close()
        finally:
            program.kill()


@on("vz")
@pytest.mark.parametrize("device, fault", [
    ("virtio-blk,path=/a,b", "unknown option"),
    ("virtio-fs,sharedDir=/,readonly", "unknown option"),
    ("virtio-net", "must be set"), ("virtio-serial,stdio", "inappropriate ioctl")])
def test_vfkit_refuses_what_its_parser_does(backend, device, fault):
    done = run(["vfkit", "--kernel", "/bin/sh", "--initrd", "/bin/sh", "--kernel-cmdline", "quiet",
                "--device", device], check=False)
    assert done.returncode == 1 and fault in done.stderr
