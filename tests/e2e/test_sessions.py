"""tmux sessions in a real guest: the three routes, and attach, sessions and exec --session."""
import contextlib
import datetime
import json
import os
import pty
import shlex
import subprocess

import pytest

from harness import PATIENCE, Tap, wait_for


class Guest:
    def __init__(self, server, name):
        self.server, self.name = server, name
        self.path = f"/api/sheds/{name}/sessions"

    def sh(self, script, **options):
        return self.server.ssh(self.name, script, **options).stdout

    def make(self, *names, command="cat"):
        self.sh(" && ".join(f"tmux -u new -d -s {shlex.quote(name)} {command}" for name in names))

    def sessions(self):
        response = self.server.api("GET", self.path)
        assert response.status == 200, response.body
        return {each["name"]: each for each in response.json["sessions"]}

    @contextlib.contextmanager
    def attach(self, *arguments):
        """Yields the process, and the terminal to type on."""
        terminal, its = pty.openpty()
        process = subprocess.Popen(self.server.cli_command("attach", self.name, *arguments),
                                   stdin=its, stdout=subprocess.PIPE, stderr=subprocess.STDOUT,
                                   env={**self.server.env, "TERM": "xterm"})
        try:
            yield process, terminal
        finally:
            process.kill()
            process.communicate()
            os.close(its)
            os.close(terminal)


@pytest.fixture(scope="module")
def own_guest(server):
    """Not the shared shed, since these tests break its tmux."""
    yield Guest(server, server.create("tmux")["name"])
    assert server.api("DELETE", "/api/sheds/tmux").status == 204


@pytest.fixture
def guest(own_guest):
    yield own_guest
    own_guest.sh("sudo rm -f /etc/profile.d/test.sh")
    own_guest.sh("tmux kill-server; while tmux has; do :; done", check=False)


def refusal(response):
    return response.status, response.json["error"]["code"]


def add_profile(guest, script):
    guest.sh("sudo tee /etc/profile.d/test.sh", input=script)


def test_list_and_kill_match_exactly(server, guest):
    assert server.api("GET", guest.path).json == {"sessions": []}
    assert refusal(server.api("DELETE", f"{guest.path}/build")) == (404, "SESSION_NOT_FOUND")
    guest.make("build-all", "1")
    guest.sh("tmux neww -d -t build-all: -n build cat")
    session = guest.sessions()["build-all"]
    assert datetime.datetime.fromisoformat(session.pop("created_at")).year >= 2024
    assert session == {"name": "build-all", "shed_name": guest.name, "attached": False,
                       "window_count": 2}
    for near in ("build", "0", "BUILD-ALL"):
        assert refusal(server.api("DELETE", f"{guest.path}/{near}")) == (404, "SESSION_NOT_FOUND")
    for bad in ("b*", "-a", "a%3Ab", "%240", "a'b", "x" * 64):
        assert refusal(server.api("DELETE", f"{guest.path}/{bad}")) == (400, "INVALID_SESSION_NAME")
    assert server.api("DELETE", f"{guest.path}/1").status == 204
    assert list(guest.sessions()) == ["build-all"]
    assert server.api("DELETE", f"{guest.path}/build-all").status == 204
    assert guest.sessions() == {}


def test_odd_names_and_a_talkative_profile(server, guest):
    add_profile(guest, "export TMUX_TMPDIR=/var/tmp LANG=C; printf 'hello\\n1:2:3'; echo oh >&2")
    plain = [" a  b ", "café 日本", "it's \"x\"", "a|b,c"]
    guest.make(*plain, "a:b", "two\nlines\x1b[2J")
    assert set(guest.sessions()) == {*plain, "a_b", "two\\nlines\\033[2J"}
    assert "café 日本" in server.cli("sessions", guest.name).stdout
    guest.sh("tmux kill-server")


def test_commands(server, guest):
    assert "No sessions" in server.cli("sessions", guest.name).stdout
    guest.make("work")
    heading, row = server.cli("sessions", guest.name).stdout.splitlines()
    assert heading.split() == ["SHED", "SESSION", "STATUS", "CREATED", "WINDOWS"]
    assert row.split()[:3] == [guest.name, "work", "detached"]
    listed = json.loads(server.cli("sessions", "--all", "--json").stdout)
    assert {**guest.sessions()["work"], "server_name": "test"} in listed
    assert json.loads(server.cli("sessions", "kill", guest.name, "work", "--json").stdout) == {
        "status": "ok", "action": "killed", "name": "work", "server": "test",
        "details": {"shed": guest.name}}
    for arguments, complaint in [
        (["sessions", "kill", guest.name, "work"], "session 'work' not found"),
        (["sessions", "kill", guest.name, "../stop"], "invalid session name"),
        (["sessions", "--", "kill"], "shed 'kill' not found"),
        (["exec", guest.name, "-S", "", "ls"], "invalid session name"),
        (["attach", guest.name], "needs a terminal"),
    ]:
        done = server.cli(*arguments, check=False)
        assert done.returncode == 1 and complaint in done.stderr


def test_exec_types_its_words_as_they_are(server, guest):
    guest.make("typing", command="'cat >/tmp/typed'")
    guest.sh("tmux copy-mode -t typing:")
    missed = server.cli("exec", guest.name, "-S", "typ", "lost", check=False)
    assert missed.returncode == 1 and "session 'typ' not found" in missed.stderr
    lines = [["Enter"], ["-l", "C-c", "it's $HOME #{pid} %s \\ é", "a;"]]
    for words in lines:
        done = server.cli("exec", guest.name, "-S", "typing", "--", *words)
        assert (done.stdout, done.stderr) == ("", "")
    expected = "".join(" ".join(words) + "\n" for words in lines)
    wait_for(lambda: guest.sh("cat /tmp/typed") == expected, "the typed lines")
    assert guest.sh("tmux list-buffers") == ""


def test_attach(guest):
    def attached():
        return {name for name, each in guest.sessions().items() if each["attached"]}

    guest.make("default-2")
    with guest.attach() as (process, terminal):
        wait_for(lambda: attached() == {"default"}, "the new session")
        assert guest.sh("tmux display -p -t =default: '#{session_path}'") == guest.sh("pwd")
        os.write(terminal, b"\x02d")
        assert process.wait(PATIENCE) == 0
    with guest.attach("--new") as (process, _):
        assert b"session 'default' already exists" in process.stdout.read()
        assert process.wait(PATIENCE) == 1
    with guest.attach("-S", "default-2"):
        wait_for(lambda: attached() == {"default-2"}, "the old session")
    wait_for(lambda: not attached(), "the lost client to go")
    assert set(guest.sessions()) == {"default", "default-2"}


def test_a_guest_without_tmux(server, guest):
    add_profile(guest, "sudo() { /usr/bin/sudo \"$@\"; }; PATH=/nowhere")
    assert refusal(server.api("GET", guest.path)) == (503, "TMUX_NOT_AVAILABLE")
    assert refusal(server.api("DELETE", f"{guest.path}/a")) == (503, "TMUX_NOT_AVAILABLE")
    assert f"shed {guest.name}: tmux is not installed" in server.cli("sessions").stderr
    done = server.cli("exec", guest.name, "-S", "a", "ls", check=False)
    assert done.returncode == 1 and "tmux is not installed" in done.stderr


def test_a_hung_guest_costs_a_warning(server, guest, shed):
    healthy = Guest(server, shed)
    healthy.make("healthy")
    guest.make("stuck")
    pid = int(guest.sh("tmux display -p '#{pid}'"))
    guest.sh(f"kill -STOP {pid}")
    try:
        # A client that leaves withdraws the question.
        with Tap(server) as tap:
            connection = server.open("GET", "/api/sessions")
            tap.until(lambda copy: copy["type"] == "guest_result")
            connection.close()
            tap.until(lambda copy: "cancel" in (copy["type"], copy["kind"]))
        body = server.api("GET", "/api/sessions").json
    finally:
        guest.sh(f"kill -CONT {pid}")
        healthy.sh("tmux kill-session -t =healthy")
    assert (shed, "healthy") in [(each["shed_name"], each["name"]) for each in body["sessions"]]
    assert body["warnings"] == [f"shed {guest.name}: tmux did not answer within 5 s"]


def test_sheds_that_do_not_run(server, guest, make_server):
    assert make_server().api("GET", "/api/sessions").json == {"sessions": []}
    assert refusal(server.api("GET", "/api/sheds/nope/sessions")) == (404, "SHED_NOT_FOUND")
    assert refusal(server.api("DELETE", "/api/sheds/nope/sessions/a")) == (404, "SHED_NOT_FOUND")
    server.cli("stop", guest.name)
    assert refusal(server.api("GET", guest.path)) == (409, "SHED_ALREADY_STOPPED")
    assert refusal(server.api("DELETE", f"{guest.path}/a")) == (409, "SHED_ALREADY_STOPPED")
    assert "warnings" not in server.api("GET", "/api/sessions").json
    with guest.attach():
        wait_for(lambda: server.get(guest.name)["status"] == "running", "the shed to start")
        wait_for(lambda: "default" in guest.sessions(), "the session")


@pytest.mark.every_backend
def test_status_and_output_reach_the_server(server, shed):
    guest = Guest(server, shed)
    guest.make("brief")
    assert "brief" in guest.sessions()
    assert server.api("DELETE", f"{guest.path}/brief").status == 204
    assert refusal(server.api("DELETE", f"{guest.path}/brief")) == (404, "SESSION_NOT_FOUND")
