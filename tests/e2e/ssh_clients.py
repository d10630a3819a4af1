"""What the SSH tests share. A test file imports the fixtures that it uses."""
import contextlib
import os
import random
import select
import subprocess

import pytest

from harness import wait_for

MIB = 1024 * 1024
PATIENCE = 120
PIPE = subprocess.PIPE


def noise(size):
    return random.Random(size).randbytes(size)


def read_until(fd, marker):
    seen = b""
    while marker not in seen:
        assert select.select([fd], [], [], PATIENCE)[0], seen
        piece = os.read(fd, 1)
        assert piece, seen
        seen += piece
    return seen


def first_line(client):
    return read_until(client.stdout.fileno(), b"\n").decode().strip()


@pytest.fixture(name="spawn")
def spawn_fixture(server, shed):
    """Starts ssh in the background, and ends it after the test."""
    with contextlib.ExitStack() as stack:
        def start(*command, options=(), name=shed, via=server, **streams):
            streams = {"stdin": PIPE, "stdout": PIPE, "stderr": PIPE, "env": via.env, **streams}
            client = stack.enter_context(subprocess.Popen(
                via.ssh_command(name, *command, options=options), bufsize=0, **streams))
            stack.callback(client.kill)
            return client

        yield start


@pytest.fixture(name="master")
def master_fixture(server, spawn):
    """The options that make ssh share one connection."""
    path = server.dir / "master"
    client = spawn(options=["-M", "-N", "-S", str(path)])
    wait_for(path.exists, "the control socket")
    yield ["-S", str(path), "-o", "ProxyCommand=false"]
    # ssh sleeps through a SIGTERM that comes just before it waits for input.
    client.kill()
    client.wait(PATIENCE)
    path.unlink(missing_ok=True)
