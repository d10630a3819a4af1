"""scripts/quickstart, from where it has built the programs."""
import json
import os
import signal

import pytest

from harness import BIN, ROOT, free_ports, process_runs, run, wait_for


@pytest.fixture
def user(make_server):
    """A Server that only quickstart starts, with its config where a user's would be."""
    server = make_server(start=False)
    server.env["SHED_BIN_DIR"] = str(BIN)
    (server.home / ".config/shed").mkdir(parents=True)
    (server.home / ".config/shed/server.yaml").symlink_to(server.config_file)
    yield server
    if (server.state / "server.lock").exists():
        run([BIN / "shed", "delete", "--force", "demo"], env=server.env, check=False)
        end_server(server)


def server_pid(server):
    return int((server.state / "server.lock").read_text())


def end_server(server):
    pid = server_pid(server)
    os.kill(pid, signal.SIGTERM)
    wait_for(lambda: not process_runs(pid), "the server to end")


def quickstart(server):
    output = run([ROOT / "scripts/quickstart"], env=server.env).stdout
    assert "\nLinux demo " in output and "\n  shed console demo " in output
    entries = json.loads(run([BIN / "shed", "--json", "server", "list"], env=server.env).stdout)
    assert [(each["name"], each["status"]) for each in entries] == [("local", "online")]
    return output


def test_it_can_be_run_again_and_again(user):
    assert "Creating the shed demo" in quickstart(user)
    pids = server_pid(user), user.get("demo")["pid"]
    assert "Creating" not in quickstart(user)
    assert (server_pid(user), user.get("demo")["pid"]) == pids

    end_server(user)
    user.config["http_port"], user.config["ssh_port"] = free_ports(2)
    user.write_config()
    assert "Creating" not in quickstart(user)
