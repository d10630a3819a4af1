"""The host's programs with the POSIX twins in place of Linux's calls (tests/twins), and the rule
that nothing else in them needs Linux."""
import contextlib
import hashlib
import json
import pathlib
import random
import runpy
import subprocess

import pytest

import credentials
import harness
import web_proxy
from harness import BIN, ROOT, Server, free_ports, run, wait_for
from mac import TWINS
from oci import Image, busybox

pytestmark = pytest.mark.skipif(not (TWINS / "posix").exists(),
                                reason="they are built with the tests")

ADVICE = ("macOS lacks these. Put the call behind base/os.h or base/compat.h; or, if macOS does "
          "have it, add its name to tests/twins/portable.yaml")
DATA = random.Random(1).randbytes(2 << 20)


@pytest.fixture(scope="module")
def twins():
    """A server with the shed "twin". While it lasts, the helpers start twins."""
    with pytest.MonkeyPatch.context() as patch:
        for module in harness, credentials:
            patch.setattr(module, "BIN", TWINS / "posix")
        patch.setattr(web_proxy, "PROGRAM", TWINS / "posix/shed-ext-proxy-host")
        with Server({"extensions": {"enabled": [credentials.SSH, "proxy"]}}) as server:
            server.start().cli("create", "twin")
            yield server


def assert_is_twin(process):
    assert pathlib.Path(f"/proc/{process.pid}/exe").resolve().parent == TWINS / "posix"


@contextlib.contextmanager
def running(server, *arguments):
    with subprocess.Popen(server.cli_command(*arguments), env=server.env,
                          stdin=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.terminate()


def test_a_life_across_servers(twins):
    assert_is_twin(twins.process)
    made = twins.get("twin")
    assert twins.cli("exec", "twin", "sh", "-c", "echo kept | tee note").stdout == "kept\n"
    twins.kill()
    assert twins.start().get("twin")["pid"] == made["pid"]
    twins.ssh("twin", "sudo poweroff", check=False)
    wait_for(lambda: twins.get("twin")["status"] == "stopped", "the end to be noticed")
    twins.cli("fork", "twin", "copy")
    assert twins.ssh("copy", "cat note").stdout == "kept\n"
    twins.cli("delete", "--force", "copy")
    assert twins.helpers() == []
    twins.cli("start", "twin")


def test_a_tunnel_and_the_proxy_carry_a_request(twins):
    [port] = free_ports(1)
    with web_proxy.Site() as site, web_proxy.offered(twins, "twin", {3000: site.port}):
        twins.cli("tunnels", "start", "twin", "--background", "-t", f"{port}:3000")
        try:
            by_tunnel = run(["curl", "-sS", "--noproxy", "*", "-HExpect:", "--data-binary", "@-",
                             f"http://127.0.0.1:{port}/"], input=DATA, text=False).stdout
        finally:
            twins.cli("tunnels", "stop", "twin")
        with web_proxy.Proxy(twins) as proxy:
            assert_is_twin(proxy.process)
            by_proxy = proxy.ask("3000.twin.localhost", method="POST", body=DATA).body
    for answer in by_tunnel, by_proxy:
        assert json.loads(answer)["sha256"] == hashlib.sha256(DATA).hexdigest()


def test_the_host_agent_asks_a_program_and_signs(twins):
    with credentials.HostAgent(twins) as agent:
        key = agent.make_key("id_ed25519")
        agent.start(ssh={"approval": {"policy": "ask",
                                      "command": agent.script("ask", "touch asked")}})
        assert_is_twin(agent.process)
        request = {"operation": "sign", "public_key": key.split()[1], "data": "", "flags": 0}
        done = twins.ssh("twin", f"shed-agent publish {credentials.SSH} -",
                         input=json.dumps(request))
        assert json.loads(done.stdout)["format"] == "ssh-ed25519"
        assert (agent.home / "asked").exists()


def test_the_sdk_answers_on_the_bus(twins):
    with running(twins, "bus", "listen", "echo", "--exec", "cat") as listener:
        wait_for(lambda: b'"echo"' in twins.api("GET", "/api/plugins/listeners").body, "it")
        assert_is_twin(listener)
        done = twins.ssh("twin", "shed-agent publish echo -", input='{"n":1}')
    assert json.loads(done.stdout) == {"n": 1}


def test_an_image_is_unpacked(twins, tmp_path):
    (tmp_path / "image.tar").write_bytes(Image(busybox()).archive())
    twins.cli("--config", twins.config_file, "image", "load", "-i", tmp_path / "image.tar",
              "-t", "small")
    twins.cli("create", "small", "--image", "small")
    assert twins.ssh("small", "echo unpacked").stdout == "unpacked\n"
    twins.cli("delete", "--force", "small")


@pytest.fixture(scope="module")
def portable():
    module = runpy.run_path(ROOT / "tests/twins/portable.py")
    return module["System"](), module["breaches"]


def test_what_a_mac_compiles_needs_nothing_of_linux(portable):
    system, breaches = portable
    found = breaches(BIN.parent, system)
    assert not found, f"{ADVICE}: {found}"


def test_that_check_sees_each_kind_of_breach(portable):
    system, _ = portable
    assert system.in_text("""#include <sys/epoll.h>
        #include <poll.h>
#ifdef __linux__
        open("/proc/self", O_PATH | O_RDONLY | MSG_MORE | SO_PEERCRED); // O_TMPFILE
        puts("O_DIRECT");""") \
        == {"<sys/epoll.h>", "__linux__", '"/proc/self"', "O_PATH", "MSG_MORE", "SO_PEERCRED"}
    assert system.in_symbols({"eventfd", "__ppoll_chk", "clock_nanosleep", "__read_chk", "pipe2",
                              "strsep", "zmq_send"}) \
        == {"eventfd()", "ppoll()", "clock_nanosleep()"}
