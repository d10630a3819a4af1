"""A shed's life on real guests: create, stop, start, delete, and a server that dies meanwhile."""
import concurrent.futures
import json
import os
import signal
import time

import pytest

from harness import process_runs, read_events, wait_for

SSE = {"Accept": "text/event-stream"}


def assert_no_trace(server, name):
    assert server.get(name) is None
    wait_for(lambda: not [*server.state.glob(f"instances/*{name}"),
                          *server.state.glob(f"uppers/{name}")], "the files to go")
    assert server.helpers(name) == []


def create_until_booting(server, name):
    """Returns the connection and the remaining events of a create whose machine has started."""
    connection = server.open("POST", "/api/sheds", {"name": name}, SSE)
    response = connection.getresponse()
    wait_for((server.state / "instances" / name / "metadata.json").exists, "the boot", 600)
    return connection, response


def status(server, name):
    return server.get(name)["status"]


@pytest.mark.every_backend
def test_whole_life(server):
    logged = len(server.log())  # other tests share the server, and cause warnings
    name = "a" + "-long" * 12 + "63"
    fields = {"name": name, "cpus": 1, "memory_mb": 512, "upper_size_bytes": 2**30 + 1}
    response = server.open("POST", "/api/sheds", fields, SSE).getresponse()
    assert response.headers["Cache-Control"] == "no-cache"
    *progress, (last, shed) = read_events(response)
    assert progress and all(kind == "progress" and data["message"] for kind, data in progress)
    assert (last, shed["status"]) == ("complete", "running")
    assert (shed["cpus"], shed["memory_mb"]) == (1, 512)
    assert os.stat(shed["rootfs_path"]).st_size == 2**30
    assert server.ssh(name, "hostname; id -un").stdout.split() == [name, "shed"]
    if server.backend != "container":  # which gets a share of every processor
        assert server.ssh(name, "nproc").stdout == "1\n"
    record = json.loads((server.state / "instances" / name / "metadata.json").read_text())
    assert (record["version"], record["lower_digest"]) == (3, shed["image_digest"])

    server.ssh(name, "echo unflushed > work")
    stopped = server.api("POST", f"/api/sheds/{name}/stop")
    assert (stopped.status, stopped.json["status"]) == (200, "stopped")
    assert "pid" not in stopped.json and server.helpers(name) == []
    assert f"warning: vmm.{server.backend}" not in server.log()[logged:]
    again = server.api("POST", f"/api/sheds/{name}/stop")
    assert (again.status, again.json["error"]["code"]) == (409, "SHED_ALREADY_STOPPED")

    with concurrent.futures.ThreadPoolExecutor() as pool:
        starts = pool.map(lambda _: server.api("POST", f"/api/sheds/{name}/start"), range(3))
    assert sorted(each.status for each in starts) == [200, 409, 409]
    assert server.ssh(name, "cat work").stdout == "unflushed\n"

    deleted = server.api("DELETE", f"/api/sheds/{name}")
    assert (deleted.status, deleted.body) == (204, b"")
    assert_no_trace(server, name)


@pytest.mark.vm
def test_guest_has_its_own_kernel(server, shed):
    with open("/proc/sys/kernel/random/boot_id") as ours:
        assert server.ssh(shed, "cat /proc/sys/kernel/random/boot_id").stdout != ours.read()


@pytest.mark.vm
def test_a_kernel_that_rewrites_the_code_it_is_running_goes_on(server, shed):
    # Each switch patches the scheduler, through which the other processor keeps passing.
    script = """taskset -c 1 sh -c 'while echo; do :; done | cat >/dev/null' & busy=$!
        taskset -pc 0 $$ >/dev/null
        until [[ $(</proc/$busy/task/$busy/children) == *' '*' ' ]]; do sleep 0.1; done
        for i in {1..40}; do echo $((i % 2)) >/proc/sys/kernel/sched_schedstats; done
        kill $(cat /proc/$busy/task/$busy/children); echo $i"""
    assert server.ssh(shed, "sudo bash", input=script).stdout == "40\n"


@pytest.mark.vm
def test_guest_clock_is_right_and_is_put_right(server, shed):
    def agrees():
        before = time.time()
        guest = float(server.ssh(shed, "date +%s.%N").stdout)
        return before - 0.5 < guest < time.time() + 0.5

    assert agrees()
    server.ssh(shed, "sudo date -s '-1 hour'")
    wait_for(agrees, "the clock to be corrected")


@pytest.mark.every_backend
def test_stop_flushes_even_if_the_guest_will_not_shut_down(make_server, backend):
    server = make_server({backend: {"stop_timeout": "2s" if backend == "container" else "5s"}})
    server.create("stubborn")
    server.ssh("stubborn",
               "sudo systemd-run -p ExecStop='/bin/sleep 999' -p TimeoutStopSec=999 sleep 999; "
               "echo kept > work")
    events = list(read_events(server.open("POST", "/api/sheds/stubborn/stop", None, SSE)
                              .getresponse()))
    assert any(data.get("warning") and "stop_timeout" in data["message"] for _, data in events)
    assert events[-1][1]["status"] == "stopped"
    assert server.ssh("stubborn", "cat work").stdout == "kept\n"


@pytest.mark.every_backend
def test_status_follows_the_machine(server, new_shed):
    name = new_shed()
    server.ssh(name, "echo kept > work; sudo poweroff", check=False)
    wait_for(lambda: status(server, name) == "stopped", "the power-off to be noticed")
    assert server.helpers(name) == []
    assert server.ssh(name, "cat work").stdout == "kept\n"

    os.kill(server.get(name)["pid"], signal.SIGKILL)
    wait_for(lambda: status(server, name) == "stopped", "the kill to be noticed")
    assert server.helpers(name) == []


@pytest.mark.every_backend
def test_sheds_outlive_the_server(make_server):
    server = make_server()
    pid = server.create("survivor")["pid"]
    identity = "cat /proc/sys/kernel/random/boot_id /etc/machine-id"
    before = server.ssh("survivor", identity).stdout
    for end in (server.kill, server.stop):
        end()
        assert process_runs(pid)
        server.start()
        assert (status(server, "survivor"), server.get("survivor")["pid"]) == ("running", pid)
        assert server.ssh("survivor", identity).stdout == before
        wait_for(lambda: "last_healthy" in server.get("survivor"), "a heartbeat")
    assert server.api("POST", "/api/sheds/survivor/stop").json["status"] == "stopped"
    assert server.helpers() == [] and "warning" not in server.log()


@pytest.mark.vm
def test_create_is_undone_when_its_client_leaves(server):
    connection, response = create_until_booting(server, "left")
    assert status(server, "left") == "starting"
    response.close()
    connection.close()
    wait_for(lambda: server.get("left") is None, "the create to be undone")
    assert_no_trace(server, "left")


@pytest.mark.vm
def test_delete_ends_a_create(server):
    _, response = create_until_booting(server, "doomed")
    assert server.api("POST", "/api/sheds", {"name": "doomed"}).status == 409
    assert server.api("DELETE", "/api/sheds/doomed").status == 204
    kind, data = list(read_events(response))[-1]
    assert kind == "error" and "was deleted" in data["message"]
    assert_no_trace(server, "doomed")


@pytest.mark.vm
def test_create_is_undone_when_the_server_ends(make_server):
    server = make_server()
    for end in (server.kill, server.stop):
        _, response = create_until_booting(server, "cut")
        end()
        response.close()
        server.start()
        assert_no_trace(server, "cut")
