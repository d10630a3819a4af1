"""`shed tunnels` and `shed ports`."""
import contextlib
import json
import signal
import socket
import subprocess

import pytest

from harness import Server, free_ports, process_runs, wait_for
from service import PATIENCE, Service, dial, finish, read_all


@pytest.fixture(scope="module")
def lab():
    """A server with the shed "web", which a test may stop."""
    with Server() as server:
        server.start().create("web")
        yield server


@pytest.fixture(autouse=True)
def tidy(lab):
    yield
    lab.cli("tunnels", "stop", "--all")
    (lab.home / ".shed/tunnels.yaml").unlink(missing_ok=True)


@pytest.fixture
def service(lab):
    with Service(lab, "web") as running:
        yield running


def listed(lab):
    return json.loads(lab.cli("tunnels", "list", "--json").stdout)


def refusal(lab, *arguments):
    done = lab.cli(*arguments, check=False)
    assert done.returncode == 1
    return done.stderr


def echoes(port):
    try:
        return finish(dial(port, b"echo\nhello")) == b"hello"
    except OSError:
        return False


def background(lab, remote, *flags, shed="web"):
    local, = free_ports(1)
    lab.cli("tunnels", "start", shed, "-d", "-t", f"{local}:{remote}", *flags)
    return local, listed(lab)[shed]["pid"]


@contextlib.contextmanager
def foreground(lab, *flags):
    with subprocess.Popen(lab.cli_command("tunnels", "start", "web", *flags), env=lab.env,
                          text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            assert any(line.startswith("✓ Started") for line in process.stdout)
            yield process
        finally:
            process.kill()


def test_a_tunnel_carries_streams_reports_a_closed_port_and_ends_on_ctrl_c(lab, service):
    good, bad = free_ports(2)
    with foreground(lab, "-t", f"{good}:{service.port}", "-t", f"{bad}:9") as tunnel:
        assert finish(dial(good, b"count\n" + bytes(3_000_000))) == b"3000000"
        assert len(finish(dial(good, b"send 3000000\n"))) == 3_000_000
        for _ in range(3):
            with dial(bad) as peer:
                assert read_all(peer) == b""
        tunnel.send_signal(signal.SIGINT)
        assert tunnel.wait(PATIENCE) == 0
        assert tunnel.stderr.read().count("127.0.0.1:9: connection refused") == 1


def test_a_tunnel_ends_with_its_shed_and_the_next_starts_it(lab):
    local, = free_ports(1)
    with foreground(lab, "-t", f"{local}:80") as tunnel:
        lab.api("POST", "/api/sheds/web/stop")
        assert tunnel.wait(PATIENCE) == 1
        assert "shed 'web' has stopped" in tunnel.stderr.read()
    assert "shed start web" in refusal(lab, "ports", "web")
    background(lab, 80)
    assert lab.get("web")["status"] == "running"


def test_a_background_tunnel_is_listed_replaced_and_stopped(lab, service):
    local, pid = background(lab, service.port)
    assert echoes(local)
    entry = json.loads((lab.home / ".shed/tunnel-state.json").read_text())["tunnels"]["web"]
    assert entry == listed(lab)["web"] == {
        "shed_name": "web", "profile": "explicit", "pid": pid, "server_name": "test",
        "ports": [{"local": local, "remote": service.port}], "started_at": entry["started_at"]}
    heading, row = lab.cli("tunnels", "list", "-v").stdout.splitlines()
    assert heading.split() == ["SHED", "PROFILE", "PID", "PORTS", "STARTED", "SERVER"]
    assert row.split()[:4] == ["web", "explicit", str(pid), f"{local}:{service.port}"]
    assert lab.cli("ports", "web").stdout.split()[2:] == [str(service.port), f"127.0.0.1:{local}"]

    again = ["tunnels", "start", "web", "-d", "-t", f"{local}:{service.port}"]
    assert "--replace" in refusal(lab, *again)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = str(taken.getsockname()[1])
        assert f"port {port} is already in use" in refusal(lab, *again, "--replace", "-t", port)
    assert process_runs(pid)
    lab.cli(*again, "--replace")
    assert not process_runs(pid) and echoes(local)

    assert "on that server" in refusal(lab, "tunnels", "stop", "web", "-s", "elsewhere")
    lab.cli("tunnels", "stop", "--all", "-s", "elsewhere")
    for server, sheds in ("elsewhere", []), ("test", ["web"]):
        assert list(json.loads(lab.cli("tunnels", "list", "--json", "-s", server).stdout)) == sheds

    assert json.loads(lab.cli("tunnels", "stop", "web", "--json").stdout)["action"] == "stopped"
    assert listed(lab) == {} and not echoes(local)
    assert "has no background tunnel" in refusal(lab, "tunnels", "stop", "web")


def test_stop_and_delete_end_the_background_tunnel(lab):
    lab.create("brief")
    for command in [["stop"], ["delete", "-f"]]:
        _, pid = background(lab, 80, shed="brief")
        lab.cli(*command, "brief")
        assert not process_runs(pid) and listed(lab) == {}


def test_a_background_tunnel_survives_a_restart_of_the_server(lab):
    local, pid = background(lab, 4000, "--auto")
    lab.kill()
    assert not echoes(local)
    wait_for(lambda: "waits for it" in (lab.home / ".shed/logs/tunnel-web.log").read_text(), "it")
    lab.start()
    later, = free_ports(1)
    with Service(lab, "web", port=4000), Service(lab, "web", port=later):
        assert echoes(local) and listed(lab)["web"]["pid"] == pid
        wait_for(lambda: echoes(later), "the watch to be opened again")


def test_auto_follows_the_sheds_ports(lab):
    def forwarded():
        return {each["remote"]: each["local"] for each in listed(lab)["web"]["ports"]}

    lab.cli("tunnels", "start", "web", "-d", "--auto")
    with contextlib.ExitStack() as stack:
        taken = stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
        free, = free_ports(1)
        for port in [free, taken]:
            stack.enter_context(Service(lab, "web", port=port))
        wait_for(lambda: forwarded().keys() == {free, taken}, "both ports")
        assert forwarded()[free] == free and echoes(free) and echoes(forwarded()[taken])
        ports = json.loads(lab.cli("ports", "web", "--json").stdout)
        assert ports == [{"port": port} for port in sorted([free, taken])]
    wait_for(lambda: not forwarded(), "the ports to be dropped")
    with pytest.raises(ConnectionRefusedError):
        dial(free)


@pytest.mark.parametrize("pid_file", [True, False])
def test_a_pid_that_another_program_has_is_never_signalled(lab, pid_file):
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as bystander:
        lab.cli("tunnels", "stop", "--all")
        state = {"tunnels": {"web": {"shed_name": "web", "pid": bystander.pid}, "odd": {"pid": -1}}}
        (lab.home / ".shed/tunnel-state.json").write_text(json.dumps(state))
        if pid_file:
            (lab.home / ".shed/tunnels").mkdir(exist_ok=True)
            (lab.home / ".shed/tunnels/web.pid").write_text(f"{bystander.pid} born-earlier\n")
        assert list(listed(lab)) == ([] if pid_file else ["web"])
        assert ("left running" in lab.cli("tunnels", "stop", "--all").stderr) != pid_file
        assert listed(lab) == {}
    assert bystander.returncode == 0


def test_config_shows_the_merged_profiles(lab):
    lab.cli("tunnels", "list")
    (lab.home / ".shed/tunnels.yaml").write_text(
        "sheds: {web: {profiles: {dev: [3000, '80:8080'], db: ['15432:5432']}}}", "utf-16")
    shown = lab.cli("tunnels", "config", "web", "-p", "dev", "-p", "db", "-t", "80", "--json")
    assert json.loads(shown.stdout) == {
        "shed": "web", "server": "test", "server_addr": f"127.0.0.1:{lab.http_port}", "tls": False,
        "profile": "dev+db+explicit",
        "ports": [{"local": 3000, "remote": 3000}, {"local": 80, "remote": 80},
                  {"local": 15432, "remote": 5432}]}


@pytest.mark.parametrize("arguments, cause", [
    ("tunnels start absent -t 80", "shed 'absent' not found"),
    ("ports absent", "shed 'absent' not found"),
    ("tunnels start web -t 70000", "from 1 to 65535"),
    ("tunnels start web -t 80:example.com:80", "cannot name a host"),
    ("tunnels start web", "no tunnel profile 'default'"),
    ("tunnels start web -t 80 --json", "has no --json"),
    ("tunnels stop", "name or --all"),
])
def test_a_mistake_is_named(lab, arguments, cause):
    assert cause in refusal(lab, *arguments.split())
