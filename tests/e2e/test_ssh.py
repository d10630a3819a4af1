"""The SSH server, with OpenSSH's own clients and a real guest."""
import contextlib
import fcntl
import hashlib
import os
import pathlib
import select
import signal
import socket
import struct
import subprocess
import termios

import pytest

from audit_log import audited
from harness import run, wait_for
from ssh_clients import MIB, PATIENCE, PIPE, first_line, noise, read_until
from ssh_clients import master_fixture, spawn_fixture  # noqa: F401


def runs_in_guest(server, shed, pid):
    return server.ssh(shed, f"kill -0 {pid}", check=False).returncode == 0


@pytest.mark.every_backend
@pytest.mark.parametrize("command, stdout, stderr, status", [
    ("true", "", "", 0),
    ("echo out; echo err >&2; exit 42", "out\n", "err\n", 42),
    ("exit 255", "", "", 255),
    ("kill -TERM $$", "", "", 143),
    ("cat; printf 'no newline'", "no newline", "", 0),
    ("(sleep 0.3; echo late) & echo early", "early\nlate\n", "", 0),
    ("exec >&-; sleep 0.3; echo late >&2; exit 3", "", "late\n", 3),
    ("sleep 1000 >/dev/null 2>&1 </dev/null & exit 4", "", "", 4),
    ("test -t 0 || test -t 1 || test -t 2", "", "", 1),
])
def test_streams_and_status(server, shed, command, stdout, stderr, status):
    done = server.ssh(shed, command, check=False)
    assert (done.stdout, done.stderr, done.returncode) == (stdout, stderr, status)


def test_a_command_keeps_bytes_that_are_not_utf8(server, shed):
    done = server.ssh(shed, os.fsdecode(b"printf %s '\xff\xfe \xc3\xa9'"), text=False)
    assert done.stdout == b"\xff\xfe \xc3\xa9"


def test_a_shell_without_a_terminal_reads_its_input(server, shed):
    done = server.ssh(shed, options=["-T"], input="echo hi; exit 6\n", check=False)
    assert (done.stdout, done.returncode) == ("hi\n", 6)


def test_environment(server, shed):
    sent = ["-o", "SetEnv=LANG=POSIX LC_PAPER=C.UTF-8 OTHER=1"]
    lines = server.ssh(shed, "env", options=sent).stdout.splitlines()
    env = dict(line.partition("=")[::2] for line in lines)
    wanted = {"LANG": "POSIX", "LC_PAPER": "C.UTF-8", "OTHER": None, "SHED_NAME": shed,
              "SHED_WORKSPACE": "/home/shed", "PWD": "/home/shed", "USER": "shed"}
    assert {name: env.get(name) for name in wanted} == wanted
    assert env["SSH_CONNECTION"].endswith(f" 127.0.0.1 {server.ssh_port}")


@pytest.mark.every_backend
def test_every_byte_arrives_on_all_three_streams(server, shed):
    assert_copied_to_both_streams(server, shed, [])


@pytest.mark.parametrize("options", [["-o", "RekeyLimit=256K"], ["-C"], ["-c", "aes128-ctr"]],
                         ids=["rekeying", "compressed", "ctr"])
def test_every_byte_arrives_whatever_the_transport_does(server, shed, options):
    assert_copied_to_both_streams(server, shed, options)


def assert_copied_to_both_streams(server, shed, options):
    data = noise(6 * MIB)
    done = server.ssh(shed, "tee >(cat >&2)", input=data, text=False, options=options)
    assert done.stdout == data
    assert done.stderr == data


@pytest.mark.every_backend
def test_output_survives_input_that_is_never_read(server, shed):
    done = server.ssh(shed, "head -c 3000000 /dev/zero; exit 7", input=noise(8 * MIB), text=False,
                      check=False)
    assert (len(done.stdout), done.returncode) == (3000000, 7)


def test_output_ends_while_input_goes_on(server, shed, spawn):
    client = spawn("echo bye; exec >&- 2>&-; read -r word; exit ${#word}")
    assert first_line(client) == "bye"
    assert select.select([client.stdout], [], [], PATIENCE)[0] and client.stdout.read() == b""
    client.stdin.write(b"four\n")
    assert client.wait(PATIENCE) == 4


@pytest.mark.parametrize("stdin", [PIPE, subprocess.DEVNULL], ids=["open", "ended"])
def test_a_closed_stdout_breaks_the_pipe(spawn, stdin):
    client = spawn("yes; exit $(($? - 100))", stdin=stdin)
    assert first_line(client) == "y"
    client.stdout.close()
    assert client.wait(PATIENCE) == 128 + signal.SIGPIPE - 100


def test_a_closed_stdout_ends_a_command_that_ignores_its_input(spawn):
    with open("/dev/zero") as endless:
        client = spawn("yes", stdin=endless)
    assert len(read_until(client.stdout.fileno(), b"y\n" * 1000)) == 2000
    client.stdout.close()
    assert client.wait(PATIENCE) == 128 + signal.SIGPIPE


def test_a_flood_on_one_stream_does_not_starve_the_other(spawn):
    for flood, other in (1, 2), (2, 1):
        client = spawn(f"yes >&{flood} & read -r _; echo through >&{other}; wait")
        streams = {1: client.stdout, 2: client.stderr}
        assert streams[flood].read(1) == b"y"
        client.stdin.write(b"\n")
        seen = 0
        while not select.select([streams[other]], [], [], 0)[0]:
            seen += len(streams[flood].read(MIB))
            assert seen < 1024 * MIB
        assert streams[other].read(8) == b"through\n"
        client.kill()


def test_input_goes_on_while_the_client_takes_no_output(server, shed, spawn):
    client = spawn("yes & head -c 20000000 >/dev/null; kill $!; touch /tmp/all-read")
    subprocess.run(["head", "-c", "20000000", "/dev/zero"], stdout=client.stdin, timeout=PATIENCE)
    wait_for(lambda: server.ssh(shed, "rm /tmp/all-read", check=False).returncode == 0, "the end")


def test_a_client_that_reads_late_is_sent_its_whole_window(server, shed, spawn):
    """That is 2 MiB, more than the short lead and all the buffers on the way."""
    client = spawn(f"head -c {2 * MIB} /dev/zero; touch /tmp/all-written")
    wait_for(lambda: server.ssh(shed, "rm /tmp/all-written", check=False).returncode == 0,
             "the command to end")
    assert len(client.communicate(timeout=PATIENCE)[0]) == 2 * MIB


@pytest.mark.every_backend
def test_a_stalled_reader_holds_up_only_its_own_channel(server, shed, spawn, master):
    size = 24 * MIB
    stalled = spawn(f"echo $$; exec head -c {size} /dev/zero", options=master)
    pid = first_line(stalled)
    counts = []

    def blocked():
        counts.append(server.ssh(shed, f"grep wchar /proc/{pid}/io", options=master).stdout)
        return counts[-3:] == counts[-1:] * 3

    wait_for(blocked, "the writer to block")
    assert int(counts[-1].split()[1]) < size / 2
    assert len(stalled.communicate(timeout=PATIENCE)[0]) == size


def test_many_channels_share_a_connection(spawn, master):
    clients = [spawn(f"echo up; cat; exit {i}", options=master) for i in range(20)]
    assert [first_line(each) for each in clients] == ["up"] * 20
    for i, each in enumerate(clients):
        assert each.communicate(noise(100000 + i), PATIENCE)[0] == noise(100000 + i)
        assert each.returncode == i


def test_a_terminal(server, spawn):
    outer, inner = os.openpty()

    def resize(rows, cols):
        fcntl.ioctl(outer, termios.TIOCSWINSZ, struct.pack("4H", rows, cols, 0, 0))

    resize(31, 97)
    client = spawn(stdin=inner, stdout=inner, stderr=inner,
                   env={**server.env, "TERM": "xterm-ghostty"})
    read_until(outer, b"$ ")
    os.write(outer, b"echo $TERM $(stty size)\n")
    read_until(outer, b"xterm-256color 31 97\r\n")
    os.write(outer, b"until [ \"$(stty size)\" = '40 120' ]; do :; done; echo re''sized; cat\n")
    resize(40, 120)
    client.send_signal(signal.SIGWINCH)
    read_until(outer, b"resized\r\n")
    os.write(outer, b"ping\n")
    read_until(outer, b"ping\r\nping\r\n")
    os.write(outer, b"\x03")
    read_until(outer, b"$ ")
    os.write(outer, b"exit\n")
    assert client.wait(PATIENCE) == 128 + signal.SIGINT
    os.close(outer)
    os.close(inner)


def test_a_resize_overtakes_input_that_is_not_read(spawn):
    outer, inner = os.openpty()
    client = spawn("stty raw -echo; echo ready; until [ \"$(stty size)\" = '40 120' ]; do "
                   "sleep 0.02; done; exit 9", options=["-tt", "-e", "none"], stdin=inner)
    assert first_line(client) == "ready"
    with open(outer, "wb") as keyboard:
        keyboard.write(b"x" * MIB)
        keyboard.flush()
        fcntl.ioctl(outer, termios.TIOCSWINSZ, struct.pack("4H", 40, 120, 0, 0))
        client.send_signal(signal.SIGWINCH)
        assert client.wait(PATIENCE) == 9
    os.close(inner)


def test_a_terminal_loses_no_output_at_exit(server, shed):
    done = server.ssh(shed, "seq 50000", options=["-tt", "-q"], text=False)
    assert done.stdout == b"".join(b"%d\r\n" % n for n in range(1, 50001))


@pytest.mark.parametrize("terminal", ["-T", "-tt"])
@pytest.mark.parametrize("shared", [False, True], ids=["alone", "shared"])
def test_a_lost_client_hangs_up_its_processes(request, server, shed, spawn, terminal, shared):
    options = [terminal, *(request.getfixturevalue("master") if shared else [])]
    client = spawn("sh -c 'echo $$; exec sleep 1000'; true", options=options)
    pid = first_line(client)
    assert runs_in_guest(server, shed, pid)
    client.kill()
    wait_for(lambda: not runs_in_guest(server, shed, pid), "the hang-up")


@pytest.mark.every_backend
def test_a_client_lost_with_unread_input_hangs_up_too(server, shed, spawn):
    client = spawn("echo $$; exec sleep 1000")
    pid = first_line(client)
    client.stdin.write(bytes(MIB))
    client.kill()
    wait_for(lambda: not runs_in_guest(server, shed, pid), "the hang-up")


@pytest.mark.parametrize("terminal", ["-T", "-tt"])
def test_a_job_under_nohup_outlives_its_client(server, shed, spawn, terminal):
    client = spawn("nohup sh -c 'echo $$ $PPID >&3; exec sleep 1000 3>&-' 3>&1 >/dev/null 2>&1 & "
                   "sleep 1000", options=[terminal])
    job, shell = first_line(client).split()
    client.kill()
    wait_for(lambda: not runs_in_guest(server, shed, shell), "the hang-up")
    server.ssh(shed, f"kill {job}")


def test_tmux_outlives_its_client(server, shed, spawn):
    client = spawn("tmux new -s kept", options=["-tt"], env={**server.env, "TERM": "xterm"})

    def attached():
        return server.ssh(shed, "tmux ls -F '#{session_attached}'", check=False).stdout

    wait_for(lambda: attached() == "1\n", "tmux")
    client.kill()
    wait_for(lambda: attached() == "0\n", "tmux to detach")
    server.ssh(shed, "tmux kill-server")


def test_keep_alives_are_answered(spawn):
    options = ["-o", "ServerAliveInterval=1", "-o", "ServerAliveCountMax=2", "-vvv"]
    client = spawn("cat", options=options)
    for _ in range(3):
        read_until(client.stderr.fileno(), b"receive packet: type 81")
    assert client.communicate(b"alive", PATIENCE)[0] == b"alive"


def test_copying_tools_agree_on_bytes_and_directory(server, shed, tmp_path):
    data = noise(3 * MIB)
    (tmp_path / "data").write_bytes(data)
    options, host = server.ssh_options(), f"{shed}@127.0.0.1"
    transport = " ".join(["ssh", *options])
    copiers = {"scp": ["scp", *options], "old-scp": ["scp", "-O", *options],
               "rsync": ["rsync", "-e", transport]}
    here = {"cwd": tmp_path, "env": server.env}
    for name, copier in copiers.items():
        run([*copier, "data", f"{host}:by-{name}"], **here)
        run([*copier, f"{host}:by-{name}", name], **here)
    run(["sftp", *options, "-b", "-", host], input="put data by-sftp\nget by-sftp sftp\n", **here)
    assert all((tmp_path / name).read_bytes() == data for name in [*copiers, "sftp"])
    sums = server.ssh(shed, "sha256sum by-* && rm by-*").stdout.split()[::2]
    assert sums == [hashlib.sha256(data).hexdigest()] * 4


def test_git_pushes_and_clones(server, shed, tmp_path):
    server.ssh(shed, "git init -q --bare -b main pushed.git")
    remote = f"{shed}@127.0.0.1:pushed.git"
    here = {"cwd": tmp_path,
            "env": {**server.env, "GIT_SSH_COMMAND": " ".join(["ssh", *server.ssh_options()])}}
    (tmp_path / "data").write_bytes(noise(MIB))
    for step in ["init -b main", "add data", "-c user.name=t -c user.email=t@test commit -m data",
                 f"push {remote} main", f"clone {remote} copy"]:
        run(["git", *step.split()], **here)
    assert (tmp_path / "copy/data").read_bytes() == noise(MIB)


@pytest.mark.parametrize("user, message", [
    ("nobody-here", "Error: shed 'nobody-here' not found"),
    ("_api", "Error: invalid shed name '_api'"),
    ("../up", "Error: invalid shed name '../up'"),
    ("x" * 500, "the limit is 63"),
], ids=["unknown", "reserved", "path", "long"])
def test_a_bad_name_is_refused_after_login(server, user, message):
    done = server.ssh(user, "true", check=False)
    assert (done.returncode, done.stdout) == (1, "")
    assert message in done.stderr


@pytest.mark.every_backend
def test_a_stop_ends_the_session_and_a_login_starts_the_shed(server, shed, spawn):
    client = spawn("echo up; sleep 1000")
    assert first_line(client) == "up"
    assert server.api("POST", f"/api/sheds/{shed}/stop").status == 200
    try:
        assert client.wait(PATIENCE) == 1
        assert f"Error: shed '{shed}' stopped" in client.stderr.read().decode()
    finally:
        done = server.ssh(shed, "cat", input="typed ahead")
    assert (done.stdout, done.stderr) == ("typed ahead", f"Starting shed '{shed}'...\n")


def test_a_silent_client_is_probed(server):
    with socket.create_connection(("127.0.0.1", server.ssh_port), timeout=60) as silent:
        assert silent.recv(8, socket.MSG_WAITALL) == b"SSH-2.0-"
        ours = f"( sport = :{server.ssh_port} and dport = :{silent.getsockname()[1]} )"
        wait_for(lambda: "keepalive" in run(["ss", "-Htno", ours]).stdout, "TCP's probes", 8)


def test_garbage_is_dropped_and_leaves_nothing_behind(make_server):
    server = make_server()
    folder = pathlib.Path(f"/proc/{server.process.pid}")

    def held():
        return len(os.listdir(folder / "task")), len(os.listdir(folder / "fd"))

    before = held()
    for garbage in [b"", b"GET / HTTP/1.1\r\n\r\n", noise(5000), b"SSH-2.0-x\r\n" + noise(5000)]:
        with socket.create_connection(("127.0.0.1", server.ssh_port), timeout=60) as client:
            client.sendall(garbage)
            with contextlib.suppress(OSError):
                client.shutdown(socket.SHUT_WR)
                client.makefile("rb").read()
    assert server.ssh("ghost", "true", check=False).returncode == 1
    wait_for(lambda: held() <= before, "threads and descriptors to be released")


def test_connections_beyond_the_limit_are_turned_away(make_server):
    server = make_server(prefix=["prlimit", "--nofile=800"])

    def connect(source):
        return socket.create_connection(("127.0.0.1", server.ssh_port), 60, (source, 0))

    with contextlib.ExitStack() as stack:
        clients = [stack.enter_context(connect("127.0.0.1")) for _ in range(51)]
        assert b"127.0.0.1 is at its limit of 50 connections" in clients[-1].recv(200)
        assert stack.enter_context(connect("127.0.0.2")).recv(200).startswith(b"SSH-2.0")
    audited(server, via="ssh", peer="127.0.0.1", result="refused", reason="SERVER_BUSY")
    wait_for(lambda: "not found" in server.ssh("ghost", "true", check=False).stderr, "room")


def test_a_restart_says_goodbye_and_keeps_the_host_key(make_server):
    server = make_server()
    key = server.api("GET", "/api/ssh-host-key").json["host_key"]
    assert key == (server.state / "host_key.pub").read_text()
    server.create("web")
    with subprocess.Popen(server.ssh_command("web", options=["-N", "-v"]), env=server.env,
                          stdin=subprocess.DEVNULL, stderr=PIPE) as client:
        read_until(client.stderr.fileno(), b"Entering interactive session")
        server.stop()
        assert b"shed-server is shutting down" in client.communicate(timeout=PATIENCE)[1]
    assert server.start().api("GET", "/api/ssh-host-key").json["host_key"] == key


def test_a_port_in_use_names_the_key(make_server):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        server = make_server({"ssh_port": port}, start=False)
        done = run(server.command("serve"), env=server.env, check=False)
    assert done.returncode == 1
    assert "ssh_port" in done.stderr and str(port) in done.stderr
