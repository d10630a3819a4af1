"""Cloning, env_file, hooks and logs. The server and a git server each have a network namespace."""
import contextlib
import itertools
import json
import subprocess
import urllib.parse

import pytest

from gitserver import PASSWORD, USER, GitServer
from harness import FAST_BACKEND, Server, Tap, read_events, run, wait_for
from netns import Namespace

HOST, REMOTE, STRANGER = "192.0.2.1", "192.0.2.2", "192.0.2.3"
LOGIN = f"{USER}:{urllib.parse.quote(PASSWORD, safe='')}"
TOKEN = "hush $(id) 'é' \"x\" #y"
YAML = ".shed/provision.yaml"

_numbers = itertools.count(1)


class World:
    def __init__(self, server, git):
        self.server, self.git = server, git
        self.name = None

    def create(self, repo, *flags, **options):
        return self.server.cli("create", self.name, "--repo", repo, *flags, **options)

    def project(self, files, *flags):
        return self.create(self.git.publish(self.name, files), *flags)

    def spawn(self, *arguments):
        return spawned(self.server, *arguments)

    def sh(self, command):
        return self.server.ssh(self.name, command).stdout

    def curl(self, path, *options):
        url = f"http://127.0.0.1:{self.server.http_port}/api/{path}"
        done = run([*self.server.prefix, "curl", "-sS", "--noproxy", "*", "-w", "%{http_code}",
                    *options, url])
        return int(done.stdout[-3:]), json.loads(done.stdout[:-3] or "null")

    def nothing_is_left(self):
        return (self.curl(f"sheds/{self.name}")[0] == 404 and not self.server.helpers(self.name)
                and not list(self.server.state.glob(f"*/{self.name}")))


@contextlib.contextmanager
def spawned(server, *arguments):
    with subprocess.Popen(server.cli_command(*arguments), env=server.env, text=True,
                          stdin=subprocess.DEVNULL, stdout=subprocess.PIPE,
                          stderr=subprocess.STDOUT) as process:
        try:
            yield process
        finally:
            process.kill()


def read_until(process, text):
    lines = []
    for line in process.stdout:
        lines.append(line)
        if text in line:
            return "".join(lines)
    pytest.fail(f"no {text!r} in {lines}")


@pytest.fixture(scope="module")
def shared_world(server_for):
    # A host with no network could not build the base image.
    online = server_for(FAST_BACKEND)
    online.create("image-maker")
    online.api("DELETE", "/api/sheds/image-maker")
    with Namespace() as host, Namespace(host) as remote:
        cable = host.connect(f"{HOST}/24", remote, f"{REMOTE}/24")
        remote.ip(f"address add {STRANGER}/24 dev {cable}")
        host.run("sh", "-c", "echo 1 >/proc/sys/net/ipv4/ip_forward")  # for firecracker
        with GitServer(remote, REMOTE) as git, Server(prefix=host.prefix) as server:
            (server.home / "env").write_text("\r\n".join([
                "# as Notepad saves it", f"TOKEN = {TOKEN}", f"KEY='{git.user_key}'",
                "SHADOWED=server", "GIT_SSH_VARIANT=ssh",
                "GIT_SSH_COMMAND=umask 077; echo $KEY | base64 -d >/tmp/key; ssh -i /tmp/key"]),
                encoding="utf-16")
            server.config.update(env_file="~/env", git={"extra_known_hosts": [git.known_host]})
            yield World(server.start(), git)


@pytest.fixture
def world(shared_world):
    shared_world.name = f"p{next(_numbers)}"
    yield shared_world
    assert shared_world.curl(f"sheds/{shared_world.name}", "-X", "DELETE")[0] in (204, 404)


def test_a_private_clone_keeps_its_secrets(world):
    url = world.git.publish("private/app.git", {
        YAML: "hooks: {install: i.sh}", "i.sh": 'echo "said-by-hook $TOKEN"'})
    tap = Tap(world.server)
    with contextlib.closing(tap.socket):
        copies = []

        def listed():
            world.curl("ssh-host-key")
            while tap.socket.poll(50):
                copies.append(tap.next())
            return any(copy["type"] == "host_key_get" for copy in copies)

        wait_for(listed, "the monitor")
        done = world.create(url.replace("://", f"://{LOGIN}@"))
        copies += tap.until(lambda copy: copy["type"] == "machine_state")
    assert f"Cloning {url}..." in done.stdout and "Receiving objects: 100%" in done.stdout
    assert f"said-by-hook {TOKEN}" in done.stdout
    shed = world.curl(f"sheds/{world.name}")[1]
    assert (shed["repo"], shed["landing_dir"]) == (url, "/home/shed/app")
    assert world.sh('pwd; git remote get-url origin; echo "$TOKEN"').splitlines() == [
        "/home/shed/app", url, TOKEN]
    assert world.sh("grep -rl w0rd ~ /etc/ssh /var/log/shed || true") == ""
    assert "guest_line" in [copy["type"] for copy in copies]
    record = (world.server.state / "instances" / world.name / "metadata.json").read_text()
    for secret in "w0rd", "hush", "said-by-hook":
        assert secret not in repr(copies) + world.server.log() + record


def test_an_ssh_clone_trusts_github_and_the_configured_hosts(world):
    world.git.publish("it's $(x) é", {"file": "content"})
    world.create(world.git.ssh_url("it's $(x) é"))
    assert world.sh("pwd; cat file") == "/home/shed/it's $(x) é\ncontent"
    # As GitHub publishes them.
    known = world.sh("ssh-keygen -lF github.com -f /etc/ssh/ssh_known_hosts")
    for fingerprint in ["uNiVztksCsDhcc0u9e8BujQXVUpKZIDTMczCvj3tD2s",
                        "p2QAMXNIC1TJYWeIOttrVc98/R1BUFWu3/LiyKgUfQM",
                        "+DiY3wvvV6TuJJhbpZisF/zLDA0zPMSvHdkr4UvCOqU"]:
        assert f"SHA256:{fingerprint}" in known


@pytest.mark.parametrize("repo, reason", [
    (f"http://{REMOTE}/private/x", "terminal prompts disabled"),
    (f"http://{USER}:wrong-w0rd@{REMOTE}/private/x", "Authentication failed"),
    (f"http://{LOGIN}@{REMOTE}/echo/x", "remote: no ***"),
    (f"http://{REMOTE}/absent", "not found"),
    (f"ssh://{STRANGER}/x", "git.extra_known_hosts"),
    (f"ssh://nobody-here@{REMOTE}/x", "Permission denied"),
])
def test_a_failed_clone_gives_the_reason_and_leaves_nothing(world, repo, reason):
    status, body = world.curl("sheds", "-d", json.dumps({"name": world.name, "repo": repo}))
    assert (status, body["error"]["code"]) == (500, "CLONE_FAILED")
    assert reason in body["error"]["message"]
    assert "w0rd" not in json.dumps(body)
    assert "cannot clone" in world.server.log() and reason not in world.server.log()
    assert world.nothing_is_left()


@pytest.mark.parametrize("repo", ["--upload-pack=x/y", "file:///etc/x", "https://u:w0rd@host/"])
def test_a_bad_repo_is_refused_without_being_quoted(server, repo):
    answer = server.api("POST", "/api/sheds", {"name": "bad-repo", "repo": repo})
    assert (answer.status, answer.json["error"]["code"]) == (400, "INVALID_REPO_URL")
    done = server.cli("create", "bad-repo", f"--repo={repo}", check=False)
    assert done.returncode == 1 and "invalid repository" in done.stderr
    assert repo not in done.stderr + answer.json["error"]["message"]


def test_a_missing_git_is_named_to_the_client_alone(make_server, tmp_path):
    (tmp_path / "env").write_text("PATH=/nowhere")
    server = make_server({"env_file": str(tmp_path / "env")})
    with Tap(server) as tap:
        done = server.cli("create", "bare", "--repo", "git://127.0.0.1/x", check=False)
        copies = repr(tap.settle())
    assert done.returncode == 1 and "this image has no git" in done.stderr
    assert "CLONE_FAILED" in copies and "no git" not in copies + server.log()


def test_no_provision_skips_the_clone(world):
    done = world.create(f"http://{REMOTE}/absent", "--no-provision")
    assert "Not cloning" in done.stdout and world.sh("pwd; ls") == "/home/shed\n"


@pytest.mark.every_backend
def test_hooks_through_a_sheds_life(world, backend):
    done = world.project({
        YAML: "hooks:\r\n  install: my tools/é'.sh\r\n  startup: up.sh\r\n  shutdown: down.sh\r\n"
              "env: {SHADOWED: '$(project)'}\r\n".encode("utf-16"),
        "my tools/é'.sh": """#!/bin/bash -e
            echo "$USER $PWD $SHED_NAME $SHED_WORKSPACE $SHED_CONTAINER $SHADOWED"
            echo; printf '\\033[31mred\\033]0;title\\a\\n' >/dev/stderr
            sudo systemctl start dbus.socket
            mkdir ~/tools; ln -s /bin/echo ~/tools/tool
            echo '[[ $- == *i* ]] && PATH=$PATH:~/tools' >>~/.bashrc""",
        "up.sh": "echo up >>~/runs; mkfifo /tmp/say; (cat /tmp/say; exec sleep 1d) & echo is-up",
        "down.sh": "echo down >>~/runs; echo is-down",
    }, "--backend", backend)
    folder = f"/home/shed/{world.name}"
    assert done.stderr == ""
    assert f"shed {folder} {world.name} {folder} true $(project)\n\n    red" in done.stdout
    assert "\033" not in done.stdout and "is-up" in done.stdout
    assert world.sh("tool $SHADOWED; cat /var/log/shed/.provision_state; echo later >/tmp/say") \
        == "server\ninstall_ran=true\n"
    wait_for(lambda: world.sh("cat /var/log/shed/startup.log") == "is-up\nlater\n", "the daemon")

    assert "is-down" in world.server.cli("stop", world.name).stdout
    logs = world.server.cli("logs", world.name).stdout
    for part in "==> install <==", "red", "==> startup <==", "is-up", "==> shutdown <==", "is-down":
        assert part in logs
    assert "\033" not in logs and world.curl(f"sheds/{world.name}")[1]["status"] == "stopped"
    if backend == "container":
        assert world.sh("cat ~/runs") == "up\ndown\nup\n"


def test_a_failed_install_warns_skips_startup_and_keeps_its_last_words(world):
    done = world.project({YAML: "hooks: {install: i.sh, startup: s.sh}",
                          "i.sh": "seq 100000; echo last words; exit 124", "s.sh": "touch ~/up"})
    assert "the install hook failed with status 124, so the startup hook is skipped" in done.stderr
    assert "lines not shown)" in done.stdout
    assert "100000\nlast words\n" in world.server.cli("logs", world.name, "install").stdout
    assert world.sh("ls ~/up; wc -l </var/log/shed/install.log; cat /var/log/shed/.prov*") == \
        "100001\nerror=the install hook failed with status 124\n"


def test_a_server_that_dies_during_install_clears_the_shed_away(world):
    url = world.git.publish(world.name, {YAML: "hooks: {install: i.sh}",
                                         "i.sh": "echo begun; sleep 1d"})
    with world.spawn("create", world.name, "--repo", url) as create:
        read_until(create, "begun")
        assert "begun" in world.server.cli("logs", world.name).stdout
        world.server.kill()
        assert create.wait() == 1
    world.server.start()
    wait_for(world.nothing_is_left, "the sweep")
    with world.spawn("create", world.name, "--repo", url) as create:
        read_until(create, "begun")
    wait_for(world.nothing_is_left, "the abandoned create to be undone")


def test_a_mounted_project_is_provisioned_unless_told_not_to(server, new_shed, tmp_path):
    project, library = tmp_path / "my app", tmp_path / "lib"
    (project / ".shed").mkdir(parents=True)
    library.mkdir()
    (project / YAML).write_text("hooks: {install: i.sh}")
    (project / "i.sh").write_text('echo "$PWD|$SHED_ADD_DIRS" >made')
    new_shed(local_dir=str(project), no_provision=True)
    assert not (project / "made").exists()
    new_shed(local_dir=str(project), add_dirs=[str(library)])
    assert (project / "made").read_text() == "/home/shed/my app|/home/shed/lib\n"


# A project in the home directory needs no clone.

def put_hooks(server, name, config, script):
    server.ssh(name, f"mkdir -p .shed && cat >{YAML}", input=config)
    server.ssh(name, "cat >hook", input=script)


def test_a_timed_out_hook_loses_all_its_processes(server, new_shed):
    name = new_shed()
    put_hooks(server, name, "hooks: {startup: hook}\ntimeout: 1s",
              "trap '' TERM; sudo setsid -f sleep 1d; setsid sleep 1d & sleep 1d")
    server.cli("stop", name)
    done = server.cli("start", name)
    assert "the startup hook did not finish within 1s" in done.stderr
    assert server.ssh(name, "pgrep -cx sleep", check=False).stdout == "0\n"


def test_a_slow_startup_hook_can_be_followed_and_keeps_nobody_out(server, new_shed):
    name = new_shed()
    put_hooks(server, name, "hooks: {startup: hook}",
              "mkfifo /tmp/go; echo waiting; cat /tmp/go")
    server.cli("stop", name)
    with spawned(server, "logs", "-f", name) as logs, spawned(server, "start", name) as start:
        assert "==> startup <==" in read_until(logs, "waiting")
        server.ssh(name, "echo released >/tmp/go")
        read_until(logs, "released")
        assert start.wait() == 0
        server.cli("delete", "-f", name)
        assert logs.wait() == 1 and "is gone" in logs.stdout.read()


def test_a_hung_startup_hook_holds_up_neither_a_forward_nor_a_stop(server, new_shed):
    name = new_shed()
    put_hooks(server, name, "hooks: {startup: hook}", "echo waiting; sleep 1d")
    server.cli("stop", name)
    with spawned(server, "start", name) as start, Tap(server) as tap:
        read_until(start, "waiting")
        with subprocess.Popen(server.ssh_command(name, options=["-N"]), env=server.env,
                              stdin=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as ssh:
            try:
                for _ in range(2):
                    tap.until(lambda copy: copy["type"] == "shed_get"
                              and copy["from"].startswith("sshd"))
                server.cli("stop", name)
                assert f"shed '{name}' stopped" in ssh.communicate(timeout=60)[1]
            finally:
                ssh.kill()
        assert start.wait() == 0


def test_mistakes_are_named_and_never_hold_up_a_stop(server, new_shed):
    name = new_shed()
    for config, script, complaint in [
        ("hooks:\n  shutdown: [a]", "", f"/home/shed/{YAML}:2: hooks.shutdown"),
        ("hooks: {shutdown: absent.sh}", "", "cannot find the script /home/shed/absent.sh"),
        ("hooks: {shutdown: hook}", "#!/bin/sh\r\n", "Windows line ends"),
        ("hooks: {shutdown: hook}", "#!/bin/zsh\n", "needs /bin/zsh"),
    ]:
        put_hooks(server, name, config, script)
        done = server.cli("stop", name)
        assert "Warning" in done.stderr and complaint in done.stdout + done.stderr
        assert complaint in server.cli("logs", name, "shutdown").stdout


def test_a_login_that_starts_the_shed_hears_of_a_failed_hook(server, new_shed):
    name = new_shed()
    put_hooks(server, name, "hooks: {startup: hook}", "echo noise; exit 3")
    server.cli("stop", name)
    done = server.ssh(name, "echo in")
    assert done.stdout == "in\n" and "noise" not in done.stderr
    assert "the startup hook failed with status 3" in done.stderr


def test_a_failed_boot_can_be_read_afterwards(server, new_shed):
    name = new_shed()
    server.cli("stop", name)
    with open(server.state / "uppers" / name / "upper.ext4", "r+b") as disk:
        disk.write(bytes(8192))
    failure = server.cli("start", name, check=False).stderr
    last = server.cli("logs", name, "console").stdout.splitlines()[-1]
    assert "did not boot" in failure and last and last in failure


def test_a_hook_runs_without_bash_or_sudo(server, new_shed):
    name = new_shed()
    put_hooks(server, name, "hooks: {startup: hook}", "echo ran as $(id -un)")
    server.ssh(name, "sudo rm /bin/bash /usr/bin/sudo")
    server.cli("stop", name)
    connection = server.open("POST", f"/api/sheds/{name}/start",
                             headers={"Accept": "text/event-stream"})
    with contextlib.closing(connection):
        events = list(read_events(connection.getresponse()))
    assert ("progress", {"phase": "", "message": "ran as shed", "output": True}) in events


def test_the_console_log_is_cleaned_and_a_plain_shed_starts_no_process(server, new_shed):
    with Tap(server) as tap:
        name = new_shed()
        server.cli("stop", name)
        copies = tap.until(lambda copy: copy["type"] == "guest_detach")
    assert "guest_run" not in [copy["type"] for copy in copies]
    with open(server.state / "instances" / name / "console.log", "ab") as console:
        console.write(b"\033[2Jpanic \xff\r\n")
    logs = server.api("GET", f"/api/sheds/{name}/logs").json["logs"]
    assert [log["name"] for log in logs] == ["console"]
    assert logs[0]["text"].endswith("panic \ufffd\n")
    assert json.loads(server.cli("--json", "logs", name).stdout) == {"logs": logs}
    assert server.api("GET", f"/api/sheds/{name}/logs/..%2Fmetadata").status == 400
    assert server.api("GET", "/api/sheds/absent/logs").status == 404
