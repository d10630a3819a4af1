"""A server whose host, hypervisor or stored files let it down."""
import json
import os
import signal
import socket
import subprocess

import pytest

from harness import ROOT, process_runs, read_events, run, wait_for

SSE = {"Accept": "text/event-stream"}


def hypervisor(tmp_path, script):
    """The config of a server whose QEMU is this shell script."""
    path = tmp_path / "qemu"
    path.write_text('#!/bin/sh\n[ "$1" != -help ] || exec qemu-system-x86_64 -help\n' + script)
    path.chmod(0o755)
    return {"default_backend": "qemu", "qemu": {"qemu_path": str(path)}}


def create_fails(server):
    response = server.api("POST", "/api/sheds", {"name": "failed"})
    assert (response.status, response.json["error"]["code"]) == (500, "BACKEND_ERROR")
    assert server.api("GET", "/api/sheds").json == {"sheds": []}
    assert server.helpers() == []
    assert [*server.state.glob("instances/*"), *server.state.glob("uppers/*")] == []
    return response.json["error"]["message"]


def plant(server, name, record):
    """Stores a stopped shed by hand, and returns its disk."""
    (server.state / "instances" / name).mkdir(parents=True)
    (server.state / "instances" / name / "metadata.json").write_text(record)
    disk = server.state / "uppers" / name / "upper.ext4"
    disk.parent.mkdir(parents=True)
    disk.write_text("precious")
    return disk


RELEASED_RECORD = (ROOT / "tests/e2e/formats/metadata-v3.json").read_text()


@pytest.mark.parametrize("key", ["http_port", "ssh_port"])
def test_port_in_use(make_server, key):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        server = make_server({key: port}, start=False)
        done = run(server.command("serve"), env=server.env, check=False)
    assert done.returncode == 1
    assert f"127.0.0.1:{port}: Address already in use" in done.stderr and key in done.stderr


def test_second_server_on_one_state_directory(make_server):
    first = make_server()
    second = make_server({"state_dir": str(first.state)}, start=False)
    done = run(second.command("serve"), env=second.env, check=False)
    assert done.returncode == 1
    assert f"(pid {first.process.pid}) is using the state directory {first.state}" in done.stderr
    assert (first.state / "monitor.sock").exists() and first.api("GET", "/api/info").status == 200


def test_missing_hypervisor(make_server):
    server = make_server({"default_backend": "qemu", "qemu": {"qemu_path": "/nowhere/qemu"}})
    assert "/nowhere/qemu" in create_fails(server) and "sheds cannot start" in server.log()
    doctor = run(server.command("doctor"), env=server.env, check=False)
    assert doctor.returncode == 1 and "FAIL  qemu" in doctor.stdout


def test_doctor_passes_here(server):
    report = run(server.command("doctor"), env=server.env).stdout
    assert "PASS  qemu" in report and "PASS  server" in report and "FAIL" not in report


def test_guest_that_dies_at_boot(make_server, tmp_path):
    server = make_server(hypervisor(tmp_path, r"printf 'last \033[31mwords\377\r\n'; exit 1"))
    message = create_fails(server)
    assert "exited before its agent answered" in message and message.endswith("last words\ufffd")


def test_guest_that_never_boots(make_server, tmp_path):
    config = hypervisor(tmp_path, "seq 10000; exec sleep 999")
    config["qemu"]["start_timeout"] = "2s"
    message = create_fails(make_server(config))
    assert "within 2s (qemu.start_timeout)" in message and message.endswith("9999\n10000")


def test_a_silent_boot_is_begun_again_once(make_server, tmp_path):
    # Only a second launch finds the log of a first.
    config = hypervisor(tmp_path, "[ -e console.log.1 ] && echo again; exec sleep 999")
    config["qemu"]["start_timeout"] = "4s"
    server = make_server(config)
    assert create_fails(server).endswith("The console log ends:\nagain")
    assert server.log().count("booting it again") == 1


def test_slow_creates_delay_nothing(make_server, tmp_path):
    config = hypervisor(tmp_path, "exec sleep 999")
    config["qemu"]["start_timeout"] = "30m"
    server = make_server(config)
    names = [f"slow-{number}" for number in range(8)]
    creates = [server.open("POST", "/api/sheds", {"name": name}, SSE) for name in names]
    wait_for(lambda: len([*server.state.glob("instances/*/vm.pid")]) == 8, "the boots", 600)
    listed = server.api("GET", "/api/sheds").json["sheds"]
    assert [(each["name"], each["status"]) for each in listed] == [(n, "starting") for n in names]
    assert server.api("DELETE", "/api/sheds/slow-0").status == 204
    server.stop()
    endings = [list(read_events(each.getresponse()))[-1][1]["code"] for each in creates]
    assert endings == ["CANCELLED"] + ["SHUTTING_DOWN"] * 7
    assert server.helpers() == [] and [*server.state.glob("instances/*")] == []


def test_released_record_loads_and_a_reused_pid_is_left_alone(make_server):
    server = make_server(start=False)
    plant(server, "stored", RELEASED_RECORD)
    with subprocess.Popen(["sleep", "999"]) as bystander:
        (server.state / "instances/stored/vm.pid").write_text(f"{bystander.pid} 1@another-boot\n")
        shed = server.start().get("stored")
        deleted = server.api("DELETE", "/api/sheds/stored").status
        survived = process_runs(bystander.pid)
        bystander.send_signal(signal.SIGKILL)
    assert (shed["status"], shed["cpus"], shed["memory_mb"]) == ("stopped", 3, 2048)
    assert shed["created_at"] == "2026-12-20T09:00:00Z" and "pid" not in shed
    assert deleted == 204 and survived


@pytest.mark.parametrize("record, reason", [
    ("", "invalid JSON"), (RELEASED_RECORD[:90], "invalid JSON"),
    (json.dumps({**json.loads(RELEASED_RECORD), "version": 4}), "upgrade shed-server"),
    (json.dumps({**json.loads(RELEASED_RECORD), "cpus": "many"}), "'cpus'"),
    (json.dumps({**json.loads(RELEASED_RECORD), "name": "other"}), "the shed 'other'"),
    (json.dumps({**json.loads(RELEASED_RECORD), "backend": "xen"}), "no backend 'xen'")],
    ids=["empty", "cut", "newer", "type", "name", "backend"])
def test_unusable_record_keeps_its_disk(make_server, record, reason):
    server = make_server(start=False)
    disk = plant(server, "stored", record)
    shed = server.start().get("stored")
    assert shed["status"] == "error" and reason in shed["error"] and str(disk) in shed["error"]
    assert reason in server.api("POST", "/api/sheds/stored/start").json["error"]["message"]
    assert server.api("POST", "/api/sheds", {"name": "stored"}).status == 409
    assert disk.read_text() == "precious"
    assert (server.state / "instances/stored/metadata.json").read_text() == record
    assert server.api("DELETE", "/api/sheds/stored").status == 204 and not disk.exists()


def test_create_never_takes_over_an_orphaned_disk(make_server):
    server = make_server()
    disk = server.state / "uppers/orphan/upper.ext4"
    disk.parent.mkdir(parents=True)
    disk.write_text("precious")
    response = server.api("POST", "/api/sheds", {"name": "orphan"})
    assert response.status == 409 and str(disk.parent) in response.json["error"]["message"]
    assert disk.read_text() == "precious"


def test_create_clears_what_an_earlier_one_could_not_undo(make_server, tmp_path):
    server = make_server(hypervisor(tmp_path, "echo reached; exit 1"))
    plant(server, "failed", "")
    (server.state / "instances/failed/.creating").touch()
    (server.state / "instances/failed/backend").write_text("qemu")  # as each of our creates notes
    assert create_fails(server).endswith("reached")


def test_interrupted_delete_is_finished(make_server):
    server = make_server(start=False)
    disk = plant(server, "stored", RELEASED_RECORD)
    folder = server.state / "instances/stored"
    (folder / "metadata.json").rename(folder / ".deleting")
    assert server.start().get("stored") is None
    wait_for(lambda: not disk.exists() and not folder.exists(), "the delete to be finished")


@pytest.mark.every_backend
def test_awkward_state_directory(make_server, tmp_path):
    state = tmp_path / ("a, b's \"é\" $HOME " + "deep" * 30)
    server = make_server({"state_dir": str(state)})
    server.create("awkward")
    assert server.ssh("awkward", "echo ok").stdout == "ok\n"
    assert state.stat().st_mode & 0o077 == 0 and (state / "monitor.sock").is_socket()


def test_a_lost_helper_is_reported_and_stops_nothing(server, new_shed):
    name = new_shed()
    pid_file = server.state / "instances" / name / "console.pid"
    os.kill(int(pid_file.read_text().split()[0]), signal.SIGKILL)
    assert "shed-console has ended" in wait_for(lambda: server.get(name).get("error"), "the news")
    assert "shed-console has ended" in server.cli("list").stdout
    assert server.ssh(name, "echo alive").stdout == "alive\n"
    server.cli("stop", name)
    assert "error" not in server.get(name)
