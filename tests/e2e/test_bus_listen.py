"""`shed bus listen`, with curl in a real shed at the other end."""
import itertools
import json
import shlex
import subprocess

import pytest

from harness import process_runs, wait_for

URL = "http://127.0.0.1:498/v1/publish"
EXACT = '{"z":1e999,"a":[0.10,-0,18446744073709551616,"\\u0000\\/$(touch pwned)"]}'
PING = '{"operation":"ping"}'

_numbers = itertools.count(1)


class Listener:
    """A running `shed bus listen` in a folder of its own."""

    def __init__(self, server, folder, options, namespace):
        self.server, self.folder, self.namespace = server, folder, namespace
        with open(folder / "out", "w") as out, open(folder / "err", "w") as err:
            self.process = subprocess.Popen(
                server.cli_command("bus", "listen", namespace, *options), cwd=folder, stdout=out,
                stderr=err, stdin=subprocess.DEVNULL, env={**server.env, "SHED_NAME": "stale"})

    def read(self, name):
        path = self.folder / name
        return path.read_text() if path.exists() else ""

    def await_connections(self, count):
        def connected():
            assert self.process.poll() is None, self.read("err")
            return self.read("err").count("Listening to") == count
        wait_for(connected, "the listener")

    def body(self, payload, kind="request"):
        return f'{{"namespace":{json.dumps(self.namespace)},"type":"{kind}","payload":{payload}}}'

    def curl(self, payload, kind="request"):
        return f"curl -sS {URL} -d {shlex.quote(self.body(payload, kind))}"

    def ask_text(self, shed, payload):
        return self.server.ssh(shed, f"curl -sS {URL} --data-binary @-",
                               input=self.body(payload)).stdout

    def ask(self, shed, payload="null"):
        return json.loads(self.ask_text(shed, payload))["payload"]

    def ask_later(self, shed, *payloads):
        """Asks all at once. The result is a function that waits for the answers."""
        script = "".join(f'echo "$({self.curl(each)})" & ' for each in payloads) + "wait"
        ssh = subprocess.Popen(self.server.ssh_command(shed, script), env=self.server.env,
                               stdin=subprocess.DEVNULL, stdout=subprocess.PIPE)
        return lambda: [json.loads(line)["payload"]
                        for line in ssh.communicate(timeout=120)[0].splitlines()]

    def tell(self, shed, *payloads):
        self.server.ssh(shed, " --next ".join(
            self.curl(each, "event").removeprefix("curl" * bool(index))
            for index, each in enumerate(payloads)))

    def stop(self):
        self.process.terminate()
        assert self.process.wait(60) == 0, self.read("err")


@pytest.fixture
def listen(server, tmp_path):
    made = []

    def start(*options, on=server, namespace=None):
        made.append(Listener(on, tmp_path, options, namespace or f"listen-{next(_numbers)}"))
        made[-1].await_connections(1)
        return made[-1]

    yield start
    for each in made:
        each.stop()


def test_each_envelope_is_a_line_and_the_ping_is_answered(listen, shed):
    listener = listen(namespace='odd/"name"%20?#')
    listener.tell(shed, EXACT)
    assert listener.ask(shed, PING) == {"status": "ok"}
    wait_for(lambda: listener.read("out").count("\n") == 2, "two lines")
    event, ping = listener.read("out").splitlines()
    assert f'"payload":{EXACT}' in event and f'"payload":{PING}' in ping
    assert json.loads(event)["shed"]["name"] == shed
    assert json.loads(event)["namespace"] == listener.namespace


def test_the_command_gets_the_message_as_data(listen, shed):
    listener = listen("--exec", 'cat; echo "$SHED_NAME $SHED_NAMESPACE $SHED_MESSAGE_ID '
                      '$SHED_MESSAGE_TYPE" >>seen; echo private >&2', namespace="$(>pwned)")
    assert listener.ask(shed, PING) == {"status": "ok"}
    answer = listener.ask_text(shed, EXACT)
    assert f'"payload":{EXACT}' in answer
    request = json.loads(answer)["in_reply_to"]
    assert listener.read("seen") == f"{shed} $(>pwned) {request} request\n"
    assert "private" in listener.read("err") and not (listener.folder / "pwned").exists()
    large = "x" * 900_000
    assert listener.ask(shed, json.dumps(large)) == large


def test_output_and_failures_become_payloads(listen, shed):
    listener = listen("--exec", r"""
        case $(head -c 1) in
        1) printf ' [1,\n 2]\n';;
        2) printf 'a\0\033"\377\n\n';;
        3) echo partial; exit 3;;
        4) kill -9 $$;;
        5) yes;;
        6) head -c 1000000 /dev/zero;;
        7) tail -f /dev/null --pid $PPID & echo left;;
        esac""")
    assert listener.ask(shed, 1) == [1, 2]
    assert listener.ask(shed, 2) == 'a\0\033"\ufffd\n'
    assert listener.ask(shed, 3) == {"error": "the command failed with status 3",
                                     "code": "COMMAND_FAILED"}
    assert listener.ask(shed, 4)["error"] == "the command was killed by signal 9"
    assert listener.ask(shed, 5)["code"] == "OUTPUT_TOO_LARGE"
    assert listener.ask(shed, 6)["code"] == "OUTPUT_TOO_LARGE"
    assert listener.ask(shed, 7) == "left"
    assert listener.ask(shed, json.dumps("unread" * 100_000)) == ""


def test_requests_run_together_up_to_the_limit_and_block_no_other_shed(listen, shed, new_shed):
    other = new_shed()
    listener = listen("--jobs", "2", "--exec", f"""
        [ $SHED_NAME = {other} ] || {{ echo >>started; until [ -e go ]; do sleep 0.02; done; }}
        cat""")
    answers = listener.ask_later(shed, 1, 2, 3, 4)
    wait_for(lambda: len(listener.read("started")) >= 2, "two commands")
    assert listener.ask(other, 5) == 5
    assert listener.ask(shed, PING) == {"status": "ok"}
    assert len(listener.read("started")) == 2
    (listener.folder / "go").touch()
    assert sorted(answers()) == [1, 2, 3, 4]


def test_events_run_one_at_a_time_in_order_and_block_no_request(listen, shed):
    listener = listen("--exec", """
        [ $SHED_MESSAGE_TYPE = request ] || until [ -e go ]; do sleep 0.02; done; cat""")
    listener.tell(shed, *range(40))
    assert listener.ask(shed, 1) == 1
    (listener.folder / "go").touch()
    wait_for(lambda: listener.read("out").count("\n") == 40, "every event")
    assert listener.read("out").split() == [str(each) for each in range(40)]


def test_a_flood_is_bounded_and_counted(listen, server, shed):
    listener = listen("--timeout", "10m", "--exec", "[ $SHED_MESSAGE_TYPE = request ] || "
                      "{ until [ -e go ]; do sleep 0.02; done; echo ran; }")
    # The pings pace it, or the server would drop events before a slow listener could.
    server.ssh(shed, f"f=$(mktemp); cat >$f; for _ in $(seq 24); do curl -sS {URL} -d @$f; "
               f"{listener.curl(PING)}; done; rm $f",
               input=listener.body(json.dumps("x" * 1_000_000), "event"))
    assert listener.ask(shed) == ""
    (listener.folder / "go").touch()
    wait_for(lambda: "dropped " in listener.read("err"), "the count")
    ran = listener.read("out").count("ran")
    assert 17 <= ran <= 18
    assert f"dropped {24 - ran} events from shed '{shed}'" in listener.read("err")


def test_a_timeout_ends_the_command(listen, shed):
    listener = listen("--timeout", "300ms", "--exec", "exec sleep 600")
    assert listener.ask(shed)["code"] == "COMMAND_TIMEOUT"


def test_stopping_ends_every_process_and_answers_who_waits(listen, shed):
    listener = listen("--exec", "trap '' TERM; sleep 600 & echo $! >pid; wait")
    answers = listener.ask_later(shed, 1)
    pid = int(wait_for(lambda: listener.read("pid"), "the command"))
    listener.stop()
    assert answers()[0]["code"] == "SHUTTING_DOWN"
    wait_for(lambda: not process_runs(pid), "the command's child to end")


def test_it_outlives_a_server_restart(make_server, listen):
    server = make_server()
    shed = server.create("web")["name"]
    listener = listen("--exec", "cat", on=server)
    assert listener.ask(shed, 1) == 1
    server.kill()
    wait_for(lambda: "trying again" in listener.read("err"), "the warning")
    server.start()
    listener.await_connections(2)
    wait_for(lambda: server.api("GET", "/api/plugins/sheds").json["sheds"], "the shed")
    assert listener.ask(shed, 2) == 2


def test_refusals_are_final_and_explained(listen, server):
    taken = listen().namespace
    for arguments, reason in [([taken], taken), (["system:health"], "reserved"),
                              (["a b"], "invalid namespace"), (["n", "--exec", ""], "--exec"),
                              (["n", "--jobs", "2"], "--exec"),
                              (["n", "--exec", "cat", "--jobs", "0"], "--jobs"),
                              (["n", "--exec", "cat", "--timeout", "soon"], "--timeout")]:
        done = server.cli("bus", "listen", *arguments, check=False, timeout=60)
        assert done.returncode == 1 and reason in done.stderr, arguments
