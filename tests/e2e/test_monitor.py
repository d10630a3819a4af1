"""The monitor, read by a plain ZeroMQ client and by `shed-server monitor`."""
import json
import re
import subprocess

import pytest

from harness import Tap, run, wait_for


def test_request_is_followed_from_actor_to_actor(server, shed):
    with Tap(server) as tap:
        server.ssh(shed, "echo hunter2", options=["-o", "SetEnv=LC_SECRET=hunter2"])
        copies = tap.until(lambda copy: copy["type"] == "guest_stream")
    assert "hunter2" not in repr(copies)
    numbers = [copy["seq"] for copy in copies]
    assert numbers == list(range(numbers[0], numbers[0] + len(numbers)))
    login, *story = [copy for copy in copies if copy["trace"] == copies[-1]["trace"]]
    assert (login["to"], login["fields"]["action"]) == ("audit", "login")
    assert [(c["from"].split("/")[0], c["to"].split("/")[0], c["type"]) for c in story] == [
        ("sshd", "sheds", "shed_wake"), ("sheds", "sshd", "shed_info"),
        ("sshd", "edge", "guest_exec"), ("edge", "sshd", "guest_stream")]
    assert story[2]["fields"]["argv"] == story[2]["fields"]["env"] == "[redacted]"
    assert story[2]["fields"]["name"] == shed and story[3]["elapsed_us"] > 0
    assert story[3]["topic"] == "guest_exec"


def test_reader_that_stalls_holds_up_nobody(make_server):
    server = make_server()
    with Tap(server, queue=1) as tap:
        connection = server.open("GET", "/api/info")
        connection.getresponse().read()
        for _ in range(6000):
            connection.request("GET", "/api/sheds/" + "x" * 200)
            assert connection.getresponse().read()
        numbers = [copy["seq"] for copy in tap.settle()]
    assert numbers[-1] - numbers[0] >= len(numbers), "the reader should see a gap"


@pytest.mark.parametrize("flags", [[], ["--json"]])
def test_command(make_server, tmp_path, flags):
    server = make_server()
    output = tmp_path / "output"
    with open(output, "w") as file:
        monitor = subprocess.Popen(server.command("monitor", *flags, "shed_get"), stdout=file,
                                   env=server.env)
    try:
        wait_for(lambda: server.api("GET", "/api/sheds") and not server.get("%1B[2Jabsent")
                 and output.read_text().count("\n") >= 4, "the monitor")
    finally:
        monitor.terminate()
        monitor.wait()
    text = output.read_text()
    assert "shed_list" not in text and "\x1b" not in text
    if flags:
        copies = [json.loads(line) for line in text.splitlines()]
        assert all({"seq", "time", "from", "to", "type"} <= set(copy) for copy in copies)
    else:
        assert re.search(r"ms  api -> sheds +shed_get name=absent", text)
        assert re.search(r"sheds -> api +failure \(took [\d.]+ ms\) code=SHED_NOT_FOUND", text)


def test_command_without_a_server(make_server):
    server = make_server(start=False)
    done = run(server.command("monitor"), env=server.env, check=False)
    assert done.returncode == 1 and "is the server running" in done.stderr
