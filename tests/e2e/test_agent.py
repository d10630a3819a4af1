"""The real shed-agent, serving its protocol on Unix sockets of this machine."""
import datetime
import json
import os
import random
import select
import signal
import socket
import struct
import subprocess
import threading
import time
import uuid
from pathlib import Path

import pytest

EXEC, RESIZE, SIGNAL, EXIT, DATA, STDIN_EOF, STDERR, STDOUT_CLOSED, OUTPUT_EOF = range(1, 10)
MESSAGE = 0x20
MIB = 1 << 20
PATIENCE = 60


def program():
    default = Path(__file__).resolve().parents[2] / "build" / "bin"
    return Path(os.environ.get("SHED_BIN_DIR", default)) / "shed-agent"


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.005)


def frame(kind, payload=b""):
    if not isinstance(payload, bytes):
        payload = json.dumps(payload).encode()
    return struct.pack(">BI", kind, len(payload)) + payload


class Link:
    """The host's end of one connection."""

    def __init__(self, path):
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.settimeout(PATIENCE)
        self.socket.connect(str(path))
        self.reader = self.socket.makefile("rb")
        self.output, self.errors = bytearray(), bytearray()

    def close(self):
        self.reader.close()
        self.socket.close()

    def send(self, kind, payload=b""):
        self.socket.sendall(frame(kind, payload))

    def receive(self):
        """The next frame, or None at the end."""
        header = self.reader.read(5)
        if not header:
            return None
        kind, length = struct.unpack(">BI", header)
        payload = self.reader.read(length)
        if kind in (DATA, STDERR):
            (self.output if kind == DATA else self.errors).extend(payload)
        return kind, payload

    def expect(self, text):
        while text not in self.output:
            assert self.receive()[0] in (DATA, STDERR), self.output

    def finish(self):
        """The exit code, which must be the last thing sent."""
        while (received := self.receive())[0] != EXIT:
            assert received[0] in (DATA, STDERR, OUTPUT_EOF)
        assert self.receive() is None
        return json.loads(received[1])["code"]

    def fill(self):
        """Sends the start of a huge Data frame, until the agent takes no more."""
        self.socket.sendall(struct.pack(">BI", DATA, 16 * MIB))
        sent = 0
        while select.select([], [self.socket], [], 0.2)[1]:
            sent += self.socket.send(bytes(4096))
            assert sent < 4 * MIB
        return sent

    def envelope(self):
        kind, payload = self.receive()
        assert kind == MESSAGE
        return json.loads(payload)

    def ask(self, namespace, payload):
        request = {"id": str(uuid.uuid4()), "namespace": namespace, "type": "request",
                   "final": True, "timestamp": "2026-01-01T00:00:00Z", "payload": payload}
        self.send(MESSAGE, request)
        reply = self.envelope()
        assert (reply["namespace"], reply["type"]) == (namespace, "response")
        assert reply["in_reply_to"] == request["id"] and reply["final"] is True
        return reply["payload"]


class Agent:
    def __init__(self, folder):
        self.folder, self.home, self.etc = folder, folder / "home", folder / "etc"
        self.home.mkdir()
        (self.etc / "environment.d").mkdir(parents=True)
        (self.etc / "passwd").write_text(f"tester:x:{os.getuid()}:1::{self.home}:/bin/sh\n")
        self.links = []
        # It starts in poor surroundings, none of which may reach a command.
        self.process = subprocess.Popen(
            ["/bin/sh", "-c", 'trap "" HUP QUIT; umask 077; exec "$@" 7</dev/null', "sh", program(),
             "serve", "--listen-dir", folder, "--etc", self.etc], env={"INHERITED": "agent"})
        until(self.listening)

    def listening(self):
        assert self.process.poll() is None
        with socket.socket(socket.AF_UNIX) as probe:
            return probe.connect_ex(str(self.folder / "1026.sock")) == 0

    def dial(self, port):
        self.links.append(Link(self.folder / f"{port}.sock"))
        return self.links[-1]

    def start(self, cmd, **fields):
        link = self.dial(1024)
        argv = ["sh", "-c", cmd] if isinstance(cmd, str) else cmd
        link.send(EXEC, {"cmd": argv, "tty": False, **fields})
        return link

    def run(self, cmd, **fields):
        link = self.start(cmd, **fields)
        link.send(STDIN_EOF)
        result = link.finish(), bytes(link.output), bytes(link.errors)
        link.close()
        return result

    def environment(self, **fields):
        code, output, _ = self.run(["env", "-0"], **fields)
        assert code == 0
        return dict(entry.split("=", 1) for entry in output.decode().split("\0")[:-1])

    def channel(self):
        link = self.dial(1026)
        assert link.ask("system:health", {"extensions": []}) is None
        return link, link.envelope(), link.envelope()

    def kilobytes(self, field):
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.split(field + ":")[1].split()[0])

    def descriptors(self):
        return len(os.listdir(f"/proc/{self.process.pid}/fd"))


@pytest.fixture
def agent(tmp_path_factory):
    started = Agent(tmp_path_factory.mktemp("agent"))
    yield started
    for link in started.links:
        link.close()
    started.process.terminate()
    assert started.process.wait(PATIENCE) == 0


def ended(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rsplit(") ", 1)[1][0] == "Z"
    except (FileNotFoundError, ProcessLookupError):
        return True


def test_output_has_the_documented_bytes(agent):
    link = agent.start(["printf", "hi"])
    assert link.reader.read() == b'\x05\0\0\0\x02hi\x04\0\0\0\x0a{"code":0}'


def test_stderr_is_merged_in_order_unless_asked_for(agent):
    script = "echo 1; echo 2 >&2; echo 3 >/dev/stdout; exit 7"
    assert agent.run(script) == (7, b"1\n2\n3\n", b"")
    assert agent.run(script, stderr=True) == (7, b"1\n3\n", b"2\n")


@pytest.mark.parametrize("tty", [False, True])
def test_a_program_that_cannot_start(agent, tty):
    assert agent.run(["no-such-program"], tty=tty) == (1, b"", b"")
    code, output, errors = agent.run(["no-such-program"], tty=tty, stderr=True)
    assert (code, output) == (1, b"")
    assert b"'no-such-program': No such file" in errors


def test_a_bad_start(agent):
    bad_json, wrong_type, too_large = (agent.dial(1024) for _ in range(3))
    bad_json.send(EXEC, b"{")
    assert (bad_json.finish(), bad_json.output, bad_json.errors) == (1, b"", b"")
    wrong_type.send(DATA, b"x")
    assert wrong_type.receive() is None
    too_large.socket.sendall(struct.pack(">BI", EXEC, 16 * MIB + 1))
    assert too_large.receive() is None


def test_senseless_frames_are_skipped(agent):
    link = agent.start(["cat"])
    frames = [frame(0x7F, b"no"), frame(DATA), frame(SIGNAL, {"signal": 65}), frame(SIGNAL, b"{"),
              frame(RESIZE, {"rows": 1, "cols": 1}), frame(EXEC, {"cmd": ["id"]}),
              frame(DATA, b"yes"), frame(STDIN_EOF), frame(DATA, b"late")]
    for byte in b"".join(frames):
        link.socket.send(bytes([byte]))
    assert (link.finish(), link.output) == (0, b"yes")


def test_bytes_that_are_not_utf8_arrive_exactly(agent):
    argv = [b"sh", b"-c", b'printf %s "$0$V"', b"\xff\xe9"]
    result = agent.run(["false"], cmd_hex=[word.hex() for word in argv], env_hex=[b"V=\x80".hex()])
    assert result == (0, b"\xff\xe9\x80", b"")


def test_the_largest_frames_stream_through_in_little_memory(agent):
    data = random.Random(1).randbytes(16 * MIB)
    link = agent.start(["cat"])
    sender = threading.Thread(
        target=link.socket.sendall, args=[frame(DATA, data) * 2 + frame(STDIN_EOF)])
    sender.start()
    assert link.finish() == 0
    sender.join()
    assert link.output == data * 2
    assert agent.kilobytes("VmHWM") < 3000


def test_unread_input_holds_back_only_its_sender(agent):
    os.mkfifo(agent.home / "gate")
    link = agent.start("cat gate; head -c 3000000 /dev/zero")
    link.fill()
    assert agent.run("echo other") == (0, b"other\n", b"")
    (agent.home / "gate").write_text("")
    assert (link.finish(), len(link.output)) == (0, 3000000)
    assert agent.kilobytes("VmHWM") < 3000


def test_input_is_dropped_once_the_command_closes_it(agent):
    link = agent.start("exec <&-; echo ready; exec sleep 1000")
    link.expect(b"ready")
    link.send(DATA, bytes(8 * MIB))
    link.send(SIGNAL, {"signal": signal.SIGTERM})
    assert link.finish() == 128 + signal.SIGTERM


@pytest.mark.parametrize("tty", [False, True])
def test_unread_output_holds_back_the_command_and_loses_nothing(agent, tty):
    link = agent.start("seq 500000; touch finished", tty=tty)
    link.expect(b"1")
    for _ in range(20):
        assert agent.run(["true"])[0] == 0
    assert not (agent.home / "finished").exists()
    assert link.finish() == 0
    assert link.output.split() == [b"%d" % number for number in range(1, 500001)]
    assert agent.kilobytes("VmHWM") < 3000


def test_the_exit_code_waits_for_output_of_the_background(agent):
    script = "(while kill -0 $$ 2>/dev/null; do :; done; echo late) & exit 3"
    assert agent.run(script) == (3, b"late\n", b"")


def test_a_closed_stdout_breaks_the_pipe(agent):
    link = agent.start("yes; echo $? >&2", stderr=True)
    link.expect(b"y")
    link.send(STDOUT_CLOSED)
    assert (link.finish(), link.errors) == (0, b"141\n")


def test_the_end_of_output_is_told_while_the_command_runs(agent):
    link = agent.start("exec >&- 2>&-; read code; exit $code", stderr=True)
    assert link.receive() == (OUTPUT_EOF, b"")
    link.send(DATA, b"5\n")
    assert link.finish() == 5


def test_a_signal_sent_with_the_request_reaches_the_command(agent):
    link = agent.dial(1024)
    link.socket.sendall(frame(EXEC, {"cmd": ["sleep", "1000"]}) + frame(SIGNAL, {"signal": 15}))
    assert link.finish() == 143
    assert agent.run("kill -9 $$")[0] == 137


@pytest.mark.parametrize("tty", [False, True])
@pytest.mark.parametrize("backed_up", [False, True])
def test_a_lost_host_hangs_up_the_process_group(agent, tty, backed_up):
    link = agent.start("stty raw -echo 2>/dev/null; sleep 1000 & echo $$ $! .; wait", tty=tty)
    link.expect(b".")
    if backed_up:
        link.fill()
    link.close()
    for pid in link.output.split()[:2]:
        until(lambda: ended(int(pid)))


def test_a_terminal_is_controlling_and_follows_resizes(agent):
    link = agent.start("stty size </dev/tty; read line; stty size; exec cat",
                       tty=True, rows=24, cols=80)
    link.expect(b"24 80\r\n")
    link.send(STDIN_EOF)
    link.send(RESIZE, {"rows": 50, "cols": 132})
    link.send(DATA, b"\n")
    link.expect(b"50 132\r\n")
    link.send(DATA, b"\x03")
    assert link.finish() == 128 + signal.SIGINT


def test_a_terminal_keeps_its_last_output(agent):
    for _ in range(50):
        assert agent.run(["head", "-c", "30000", "/dev/zero"], tty=True) == (0, bytes(30000), b"")


def test_a_terminal_ends_with_its_process(agent):
    code, output, _ = agent.run("trap '' HUP; yes & echo last; exit 4", tty=True, stderr=True)
    assert code == 4 and b"last" in output


def test_a_terminal_can_be_closed_and_reopened(agent):
    script = "exec <&- >&- 2>&-; /bin/true; echo back >/dev/tty"
    assert agent.run(script, tty=True) == (0, b"back\r\n", b"")


def test_no_command_is_the_login_shell(agent):
    link = agent.start(None)
    link.send(DATA, b"shopt -q login_shell && echo $0\nexit 9\n")
    assert link.finish() == 9
    assert link.output.endswith(b"/bin/bash\n")


def test_sh_stands_in_for_a_missing_bash(agent):
    code, output, _ = agent.run(["bash", "-lc", "echo $0"], env=["PATH=/nowhere"], stderr=True)
    assert code == 0 and output.endswith(b"/bin/sh\n")


def test_the_working_directory(agent):
    assert agent.run(["pwd"])[1] == b"%s\n" % bytes(agent.home)
    assert agent.run(["pwd"], working_dir="/usr")[1] == b"/usr\n"
    assert agent.run(["pwd"], working_dir="/no/such/place")[1] == b"/\n"
    assert agent.run(["pwd"], working_dir=f"{agent.home}/gone")[1] == b"%s\n" % bytes(agent.home)
    assert agent.run(["pwd"], working_dir=f"{agent.home}-gone")[1] == b"/\n"


def test_a_command_inherits_nothing_odd(agent):
    status = agent.run(["cat", "/proc/self/status"])[1].decode()
    for line in ["SigBlk:\t" + "0" * 16, "SigIgn:\t" + "0" * 16, "Umask:\t0022"]:
        assert line in status
    assert agent.run(["ls", "/proc/self/fd"], stderr=True)[1] == b"0\n1\n2\n3\n"
    assert int(agent.run("ulimit -n")[1]) <= 1024


def test_the_environment_has_defaults(agent):
    found = agent.environment()
    assert found["PATH"] == "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
    assert (found["SHELL"], found["LANG"]) == ("/bin/bash", "C.UTF-8")
    assert (found["TERM"], found["INHERITED"]) == ("xterm-256color", "agent")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_later_sources_of_the_environment_win(agent, encoding):
    folder = agent.etc / "environment.d"
    (folder / "10-a.conf").write_text("A=é\r\nB=1\r\nC=1\r\nINHERITED=file\r\n", encoding)
    (folder / "20-b.conf").write_text("B=${B}2\nUSER=other\nPATH=$HOME/bin:$PATH\n")
    (folder / "30-c.txt").write_text("A=ignored\n")
    found = agent.environment(env=["C=a=b", "HOME=/elsewhere", "TERM=vt100", "nonsense"])
    assert [found[name] for name in ("A", "B", "C", "INHERITED")] == ["é", "12", "a=b", "file"]
    assert (found["HOME"], found["USER"], found["TERM"]) == (str(agent.home), "tester", "vt100")
    assert found["PATH"].startswith(f"{agent.home}/bin:/usr/local/sbin:")


def test_an_unreadable_environment_file_is_named_and_skipped(agent):
    (agent.etc / "environment.d" / "a.conf").write_bytes(b"A=1\nB=caf\xe9\n")
    (agent.etc / "environment.d" / "b.conf").write_bytes(b"C=3\n")
    code, output, errors = agent.run("echo $A$C", stderr=True)
    assert (code, output) == (0, b"3\n")
    assert b"a.conf" in errors


def test_many_sessions_leave_nothing_behind(agent):
    agent.channel()
    before = agent.descriptors()
    links = [agent.start(["cat"], stderr=True) for _ in range(150)]
    for number, link in enumerate(links):
        link.send(DATA, b"%d" % number * 10000)
        link.send(STDIN_EOF)
    for number, link in enumerate(links):
        assert (link.finish(), link.output) == (0, b"%d" % number * 10000)
        link.close()
    until(lambda: agent.descriptors() <= before)
    assert agent.kilobytes("VmRSS") < 3000


def test_quiet_connections_are_kept_alive(agent):
    channel, first, _ = agent.channel()
    assert agent.start(["cat"]).receive() == (DATA, b"")
    assert channel.envelope()["payload"] == first["payload"]
    assert channel.envelope()["namespace"] == "system:clock"


def test_the_channel_opens_with_a_heartbeat_and_a_clock_request(agent):
    _, heartbeat, clock = agent.channel()
    assert (heartbeat["namespace"], heartbeat["type"]) == ("system:health", "event")
    assert list(heartbeat["payload"]) == ["started_at"]
    assert datetime.date.fromisoformat(heartbeat["payload"]["started_at"][:10]).year >= 2025
    assert uuid.UUID(heartbeat["id"]).version == 7
    assert (clock["namespace"], clock["type"]) == ("system:clock", "request")


def test_a_silent_host_makes_it_flush(capfd, request):
    # Only a process started from here writes to what capfd reads.
    request.getfixturevalue("agent").channel()
    until(lambda: "flushing the disks" in capfd.readouterr().err)


def test_only_a_new_channel_displaces_the_channel(agent):
    channel = agent.channel()[0]
    check = agent.dial(1026)
    assert check.ask("system:health", None) is None
    assert check.ask("system:health", None) is None
    check.close()
    assert channel.ask("system:control", {"op": "sync"}) == {}
    agent.channel()
    assert channel.receive() is None


def test_a_bad_envelope_closes_only_its_connection(agent):
    channel, stranger = agent.channel()[0], agent.dial(1026)
    stranger.send(MESSAGE, b'{"id":')
    assert stranger.receive() is None
    channel.send(0x10, b"retired")
    channel.send(MESSAGE, {"namespace": "other", "type": "event", "payload": "x" * (15 * MIB)})
    assert "'dance'" in channel.ask("system:control", {"op": "dance"})["error"]
    assert "'op'" in channel.ask("system:control", None)["error"]
    assert agent.kilobytes("VmRSS") < 3000


def test_a_host_that_asks_and_never_reads_costs_little_memory(agent):
    link = agent.dial(1026)
    link.socket.settimeout(0.5)
    with pytest.raises(socket.timeout):
        for _ in range(10000):
            link.socket.sendall(
                frame(MESSAGE, {"id": "1", "namespace": "system:health", "type": "request"}) * 100)
    assert agent.kilobytes("VmHWM") < 3000
    assert agent.dial(1026).ask("system:health", None) is None


def test_poweroff_answers_and_hangs_up_without_an_exit_code(agent):
    shell = agent.start("echo $$ .; exec sleep 1000", tty=True)
    shell.expect(b".")
    assert agent.channel()[0].ask("system:control", {"op": "poweroff"}) == {}
    assert shell.receive() is None
    assert agent.process.wait(PATIENCE) == 0
    until(lambda: ended(int(shell.output.split()[0])))


@pytest.mark.parametrize("arguments, reason", [
    ([], "Usage"), (["serve"], "--listen-dir"), (["serve", "--what"], "--what"),
    (["serve", "--listen-dir", "/no/such/place"], "/no/such/place")])
def test_bad_usage_is_explained(arguments, reason):
    result = subprocess.run([program(), *arguments], capture_output=True, text=True,
                            timeout=PATIENCE)
    assert result.returncode == 2 and reason in result.stderr
