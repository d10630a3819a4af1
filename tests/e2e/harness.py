"""A shed-server in a scratch folder, and the clients that talk to it."""
import collections
import contextlib
import http.client
import json
import os
import pathlib
import random
import shutil
import signal
import socket
import subprocess
import tempfile
import time

import msgpack
import yaml
import zmq

import openapi

ROOT = pathlib.Path(__file__).resolve().parents[2]
BIN = pathlib.Path(os.environ.get("SHED_BIN_DIR", ROOT / "build/bin")).resolve()
CACHE = os.environ.get("SHED_CACHE_DIR", os.path.expanduser("~/.cache/shed"))

# Generous, since it only bounds a failure: the first create may build the base image.
PATIENCE = 600

CONTAINERS_RUN = (os.geteuid() == 0
                  and all(map(os.path.exists, ["/dev/loop-control", "/dev/net/tun"]))
                  and bool(shutil.which("runc", path=os.environ["PATH"] + ":/usr/sbin")))
FAST_BACKEND = "container" if CONTAINERS_RUN else "qemu"
# Set only by hypervisors.py, in its network namespace.
HYPERVISORS = os.environ.get("SHED_TEST_BACKENDS", "").split()

Response = collections.namedtuple("Response", "status headers body json")


def wait_for(condition, what, timeout=120):
    """Returns the first true value of `condition`."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return value


_port_claims = collections.deque(maxlen=200)


def free_ports(count):
    """Ports that stay free until they are used: they lie below those that the kernel hands out, and
    other test processes see them claimed by the name of an abstract socket."""
    ports = []
    while len(ports) < count:
        port = random.SystemRandom().randrange(12000, 32000)
        claim = socket.socket(socket.AF_UNIX)
        try:
            claim.bind(f"\0shed-test-port-{port}")
            socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            claim.close()
            continue
        if len(_port_claims) == _port_claims.maxlen:
            _port_claims[0].close()
        _port_claims.append(claim)
        ports.append(port)
    return ports


# It refuses every connection, and being bound it cannot become another program's.
[CLOSED_PORT] = free_ports(1)
_closed = socket.socket()
_closed.bind(("127.0.0.1", CLOSED_PORT))
CLOSED = f"127.0.0.1:{CLOSED_PORT}"


def process_runs(pid):
    try:
        return pathlib.Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


def read_events(response):
    """Yields (name, data) for each server-sent event."""
    name = None
    for line in response:
        if line.startswith(b"event: "):
            name = line[7:].strip().decode()
        elif line.startswith(b"data: "):
            yield name, json.loads(line[6:])


def run(argv, check=True, timeout=PATIENCE, text=True, **options):
    """subprocess.run with the output captured, and shown if the command fails."""
    if "input" not in options:
        options.setdefault("stdin", subprocess.DEVNULL)
    done = subprocess.run([str(each) for each in argv], capture_output=True, text=text,
                          timeout=timeout, **options)
    assert not check or done.returncode == 0, f"{argv}: {done.returncode}: {done.stderr}"
    return done


class Server:
    """`config` is added to server.yaml. `prefix` is a command to run the server and its clients
    under, such as nsenter; api() and what uses it do not work from outside such a namespace."""

    living = []

    def __init__(self, config=None, prefix=(), env=None):
        self.dir = pathlib.Path(tempfile.mkdtemp(prefix="shed-test-"))
        self.home = self.dir / "home"
        self.home.mkdir()
        self.prefix = list(prefix)
        self.process = None
        self.registered = False
        http_port, ssh_port = free_ports(2)
        self.config = {"name": "test", "state_dir": str(self.dir / "state"),
                       "default_backend": FAST_BACKEND,
                       "http_port": http_port, "ssh_port": ssh_port, **(config or {})}
        for block in ("qemu", "container"):
            self.config[block] = {"default_memory_mb": 1024, **self.config.get(block, {})}
        for block in HYPERVISORS:  # whose own timeouts are for guests that are not emulated
            self.config[block] = {"default_memory_mb": 1024, "start_timeout": "120s",
                                  "stop_timeout": "60s", **self.config.get(block, {})}
        self.http_port, self.ssh_port = self.config["http_port"], self.config["ssh_port"]
        self.backend = self.config["default_backend"]
        self.state = pathlib.Path(self.config["state_dir"])
        self.config_file = self.dir / "server.yaml"
        self.log_file = self.dir / "server.log"
        # An unknown image is looked for on Docker Hub, which a closed port stands in for.
        self.env = {**os.environ, "HOME": str(self.home), "SHED_CACHE_DIR": CACHE,
                    "SHED_DOCKER_HUB": CLOSED, **(env or {})}
        self.env.pop("DOCKER_CONFIG", None)
        self.env.pop("SSH_AUTH_SOCK", None)
        self.write_config()
        Server.living.append(self)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def write_config(self):
        self.config_file.write_text(yaml.safe_dump(self.config))

    def command(self, *arguments):
        """The argv of a shed-server command with this config."""
        return [*self.prefix, str(BIN / "shed-server"), "--config", str(self.config_file),
                *arguments]

    def log(self):
        return self.log_file.read_text() if self.log_file.exists() else ""

    def start(self):
        self.write_config()
        starts = self.log().count(" is ready: ")
        with open(self.log_file, "ab") as log:
            self.process = subprocess.Popen(self.command("serve"), env=self.env, stdout=log,
                                            stderr=log, stdin=subprocess.DEVNULL)

        def ready():
            assert self.process.poll() is None, self.log()
            return self.log().count(" is ready: ") > starts

        wait_for(ready, "the server")
        return self

    def stop(self):
        """Ends the server in good order. Under the sanitizers, a leak fails this."""
        process, self.process = self.process, None
        process.terminate()
        assert process.wait(90) == 0, self.log()

    def kill(self):
        process, self.process = self.process, None
        process.kill()
        process.wait()

    def helpers(self, name=""):
        """The pids of the processes that work in the folder of one shed, or of any."""
        folder = self.state.resolve() / "instances" / name
        found = []
        for entry in pathlib.Path("/proc").glob("[0-9]*"):
            try:
                cwd = os.readlink(entry / "cwd").removesuffix(" (deleted)")
            except OSError:
                continue
            if pathlib.Path(cwd).is_relative_to(folder):
                found.append(int(entry.name))
        return found

    def last_words(self):
        """The end of the server's log and of each console's, to explain a failure."""
        for path in [self.log_file, *self.state.glob("instances/*/console.log")]:
            with contextlib.suppress(OSError):
                if text := path.read_bytes()[-1500:]:
                    yield str(path), text.decode(errors="replace")

    def close(self):
        Server.living = [each for each in Server.living if each is not self]
        try:
            if self.process:
                self.stop()
        finally:
            for pid in self.helpers():
                try:
                    # A container's supervisor has its control groups to remove.
                    tidy = pathlib.Path(f"/proc/{pid}/comm").read_text() == "shed-container\n"
                    os.kill(pid, signal.SIGTERM if tidy else signal.SIGKILL)
                except (FileNotFoundError, ProcessLookupError):
                    pass
            wait_for(lambda: not self.helpers(), "the sheds' processes to end")
            shutil.rmtree(self.dir)

    def open(self, method, path, body=None, headers=None):
        """Sends a request; returns the connection, to read from or to close."""
        connection = http.client.HTTPConnection("127.0.0.1", self.http_port, timeout=PATIENCE)
        if isinstance(body, dict):
            body = json.dumps(body)
        connection.request(method, path, body, headers or {})
        return connection

    def api(self, method, path, body=None, headers=None):
        """Fails on a response that docs/openapi.yaml does not allow."""
        connection = self.open(method, path, body, headers)
        try:
            response = connection.getresponse()
            content = response.read()
        finally:
            connection.close()
        openapi.check(method, path, response.status, response.headers["Content-Type"], content)
        is_json = response.headers["Content-Type"] == "application/json"
        return Response(response.status, response.headers, content,
                        json.loads(content) if is_json else None)

    def create(self, name, **fields):
        response = self.api("POST", "/api/sheds", {"name": name, **fields})
        assert response.status == 201, response.body
        return response.json

    def get(self, name):
        """The shed's object, or None."""
        response = self.api("GET", f"/api/sheds/{name}")
        return response.json if response.status == 200 else None

    def ssh_options(self):
        """Options for ssh, scp and sftp that pin this server's key and use no file of the user."""
        known = self.dir / "known_hosts"
        key = (self.state / "host_key.pub").read_text()
        if not known.exists():
            known.write_text(f"[127.0.0.1]:{self.ssh_port} {key}")
        settings = [f"Port={self.ssh_port}", f"UserKnownHostsFile={known}", "BatchMode=yes",
                    "StrictHostKeyChecking=yes", "KexAlgorithms=curve25519-sha256"]
        return ["-F", "/dev/null", *(word for each in settings for word in ("-o", each))]

    def ssh_command(self, name, *command, options=()):
        return [*self.prefix, "ssh", *options, *self.ssh_options(), f"{name}@127.0.0.1", *command]

    def ssh(self, name, *command, options=(), **run_options):
        return run(self.ssh_command(name, *command, options=options), env=self.env, **run_options)

    def cli_command(self, *arguments):
        """The argv of a `shed` command, to run with self.env. Registers the server first."""
        program = [*self.prefix, str(BIN / "shed")]
        if not self.registered:
            run([*program, "server", "add", "127.0.0.1", "--port", self.http_port,
                 "--trust-on-first-use"], env=self.env)
            self.registered = True
        return [*program, *arguments]

    def cli(self, *arguments, **run_options):
        return run(self.cli_command(*arguments), env=self.env, **run_options)


class Tap:
    """A reader of a server's monitor. Every actor is copying by the time it is entered."""

    def __init__(self, server, queue=0):
        self.server = server
        self.socket = zmq.Context.instance().socket(zmq.SUB)
        self.socket.rcvhwm = queue
        self.socket.rcvtimeo = 60_000
        self.socket.subscribe("")
        self.socket.connect(f"ipc://{server.state}/monitor.sock")

    def __enter__(self):
        self.settle()
        return self

    def __exit__(self, *_):
        self.socket.close(linger=0)

    def next(self):
        topic, body = self.socket.recv_multipart()
        return {"topic": topic.decode(), **msgpack.unpackb(body)}

    def until(self, condition):
        """The copies up to and including the first that meets the condition."""
        copies = [self.next()]
        while not condition(copies[-1]):
            copies.append(self.next())
        return copies

    def settle(self):
        """Reads until a request made now shows up, and returns all that was read. The API is the
        last actor to be told of a reader."""
        copies = []

        def seen():
            self.server.api("GET", "/api/ssh-host-key")
            while self.socket.poll(50):
                copies.append(self.next())
            return any(copy["type"] == "host_key_get" for copy in copies)

        wait_for(seen, "the monitor")
        return copies
