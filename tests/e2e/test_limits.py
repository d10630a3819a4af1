"""Input at each documented limit is taken, and input past it is refused, under a memory cap.

An attempt takes the Place and a size, and returns what the program said. Where taking the input
would cost a boot or a download, the attempt has a second fault, which is only found afterwards.
"""
import collections
import contextlib
import itertools
import json
import os
import struct
import tarfile

import pytest

from bus_clients import Listener, route
from fake_agent import EXEC_PORT, PROXY_PORT, FakeAgent, message, result, says
from harness import BIN, Server
from memory_cap import check_peak, run_capped, start_capped
from oci import INDEX, Image, compress, describe, digest, file, layer, symlink
from service import dial, read_head, upgrade_request
from standin_server import StandIn, Stream
from test_agent import MESSAGE, MIB, frame

KIB, GIB = 1 << 10, 1 << 30
FINE = "exit status 0"
# More than any limit on a stream and the kernel's buffers together.
PLENTY = 128 * MIB

Limit = collections.namedtuple("Limit", "what size attempt refused taken", defaults=[FINE])
Place = collections.namedtuple("Place", "folder server agent")


def said(place, program, *arguments, **options):
    done = run_capped([BIN / program, *arguments], cwd=place.folder,
                      env={**os.environ, "HOME": str(place.folder)}, **options)
    return done.stderr + f"exit status {done.returncode}"


def written(place, name, content):
    path = place.folder / name
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def padded(text, size):
    """A file of that size, in which the rest is comments."""
    return (text + ("#" * 63 + "\n") * (size // 64 + 1))[:size]


# server.yaml

def config(text):
    """`text` makes the file from the size."""
    return lambda place, size: said(place, "shed-server", "config-validate", "--config",
                                    written(place, "server.yaml", text(size)))


def key(path, value):
    def text(size):
        tree = value(size)
        for name in reversed(path.split(".")):
            tree = {name: tree}
        return json.dumps(tree)

    return config(text)


def entries(path, size, entry):
    return Limit(path, size, key(path, lambda count: [entry(n) for n in range(count)]),
                 f"more than {size} entries")


def members(path, size, value):
    return Limit(path, size, key(path, lambda count: {f"n{n}": value(n) for n in range(count)}),
                 f"more than {size} entries")


def yaml_values(count):
    """The root, its keys and their lists are five values; an alias of `a` is a thousand."""
    aliases, rest = divmod(count - 1004, 1000)
    return f"a: &a [{'0,' * 999}]\nb: [{'*a,' * aliases}{'0,' * rest}]\n"


def yaml_bytes(count):
    copies, rest = divmod(count - 2, 64 * KIB)
    return f"a: &a {'x' * 64 * KIB}\nb: [{'*a,' * (copies - 1)}'{'x' * rest}']\n"


def env_file(place, size):
    written(place, "env", padded("A=b\n", size))
    return key("env_file", lambda _: "env")(place, size)


def alias_bomb(form):
    return config(lambda _: "a0: &a0 {k: v}\n" + "".join(
        f"a{n}: &a{n} {form % ', '.join([f'*a{n - 1}'] * 9)}\n" for n in range(1, 25)))


# The CLI

def client_config(place, size):
    return said(place, "shed", "server", "list", "--config",
                written(place, "config.yaml", padded("servers: {}\n", size)))


def told(replies, *arguments):
    """Runs a command against a stand-in. `replies` makes its replies from the size."""
    def attempt(place, size):
        standin = StandIn("far", "")
        try:
            standin.has({"name": "a", "status": "running"})
            standin.replies.update(replies(size))
            path = written(place, "config.yaml", json.dumps({"default_server": "far", "servers": {
                "far": {"host": "127.0.0.1", "http_port": standin.port, "ssh_port": 1}}}))
            return said(place, "shed", "--config", path, "--server", "far", *arguments)
        finally:
            standin.stop()

    return attempt


def endless_event(_):
    stream = Stream()
    stream.pieces = itertools.chain([b"data: "], itertools.repeat(b"x" * MIB))
    return {"POST /api/sheds/a/stop": stream}


# Images

def flatten(content):
    return lambda place, size: said(place, "shed-flatten", f"image-{size}", "seed",
                                    written(place, "layer", content(size)))


def load(content):
    return lambda place, size: said(
        place, "shed", "image", "load", "--input", written(place, "archive", content(size)),
        "--config", written(place, "server.yaml", "state_dir: state"))


def long_path(size):
    return layer(file(("d" * 199 + "/") * 20 + "f" * (size - 4000)))


def many_holes(size):
    """A file whose map of holes is that long."""
    holes = size // 4
    fields = {"major": "1", "minor": "0", "name": "a", "realsize": "0"}
    content = b"%d\n%s" % (holes, b"0\n0\n" * holes)
    return compress(layer(file("a", content + bytes(-len(content) % 512), pax_headers={
        f"GNU.sparse.{name}": value for name, value in fields.items()})), "gzip")


def zstd_frame(content, window_log):
    """One block, stored as it is."""
    return (b"\x28\xb5\x2f\xfd\0" + bytes([window_log - 10 << 3])
            + (len(content) << 3 | 1).to_bytes(3, "little") + content)


def zstd_in_zstd(_):
    """Each level fills its window with what the next one skips."""
    content = layer(file("a"))
    for _ in range(3):
        skipped = struct.pack("<II", 0x184D2A50, 100 * MIB)
        zeros = (128 * KIB << 3 | 2).to_bytes(3, "little") + b"\0"
        first = (len(skipped) << 3).to_bytes(3, "little") + skipped
        whole = zstd_frame(content, 27)
        content = whole[:6] + first + zeros * 800 + whole[6:]
    return content


def archive(manifest, *blobs):
    kind = json.loads(manifest)["mediaType"]
    listed = json.dumps({"schemaVersion": 2, "manifests": [describe(kind, manifest)]})
    return layer(file("index.json", listed.encode()),
                 *(file(f"blobs/sha256/{digest(each)[7:]}", each) for each in (manifest, *blobs)))


TINY = Image(layer(file("a")))


def nested_indexes(depth):
    blobs = [*TINY.blobs.values()]
    top = TINY.manifest
    for _ in range(depth):
        blobs.append(top)
        top = json.dumps({"schemaVersion": 2, "mediaType": INDEX,
                          "manifests": [describe(json.loads(top)["mediaType"], top)]}).encode()
    return archive(top, *blobs)


def many_layers(count):
    manifest = json.loads(TINY.manifest)
    return archive(json.dumps({**manifest, "layers": manifest["layers"] * count}).encode())


def many_files(count):
    return compress(file("other")[0].tobuf(tarfile.USTAR_FORMAT) * count, "gzip")


# The API

def call(method, path, body=lambda size: None):
    def attempt(place, size):
        answer = place.server.api(method, path(size) if callable(path) else path, body(size))
        return f"{answer.status} {answer.body[:2000].decode()}"

    return attempt


def create(field, value=lambda size: size):
    return call("POST", "/api/sheds", lambda size: {"name": "fake", field: value(size)})


def respond(body):
    return call("POST", route("op", "respond"), body)


def long_head(place, size):
    start = b"GET /api/info HTTP/1.1\r\nHost: 127.0.0.1\r\nPadding: "
    with dial(place.server.http_port, start.ljust(size - 4, b"x") + b"\r\n\r\n") as peer:
        return read_head(peer)


def listeners(place, count):
    with contextlib.ExitStack() as stack:
        for number in range(count):
            connection = place.server.open("GET", route(f"n{number}", "messages"))
            stack.callback(connection.close)
            answer = stack.enter_context(connection.getresponse())
        return f"{answer.status} {answer.read() if answer.status != 200 else ''}"


def endless(port, start, piece):
    def attempt(place, _):
        with dial(getattr(place.server, port), start) as peer:
            with contextlib.suppress(ConnectionError):
                for _ in range(PLENTY // len(piece)):
                    peer.sendall(piece)
                return "all was read"
        return "closed"

    return attempt


def huge_length(place, _):
    with dial(place.server.http_port, b"POST /api/sheds HTTP/1.1\r\nHost: 127.0.0.1\r\n"
              b"Content-Length: %d\r\n\r\n" % 2**62) as peer:
        return read_head(peer)


def ssh_variables(variables):
    def attempt(place, size):
        asked = []
        place.agent.serve(EXEC_PORT, lambda call: (asked.append(call.receive()),
                                                   call.send(result())))
        sent = variables(size)
        place.server.ssh("fake", "true", options=["-o", "SetEnv=" + " ".join(sent)])
        return "passed on" if set(sent) <= set(asked[0]["env"]) else "left out"

    return attempt


# What a guest sends

def guest(port, path, manner):
    def attempt(place, size):
        place.agent.serve(port, manner(size))
        return call("GET", f"/api/sheds/fake/{path}")(place, size)

    return attempt


def sessions(text):
    return guest(EXEC_PORT, "sessions", lambda size: says(result(text(size))))


def answer_line(place, size):
    place.agent.serve(PROXY_PORT, says(b"OK ".ljust(size - 1, b"x") + b"\n"))
    with dial(place.server.http_port, upgrade_request("fake", 80)) as peer:
        return (head := read_head(peer)) + ("" if " 101 " in head else peer.recv(KIB).decode())


def published(content):
    def attempt(place, size):
        with Listener(place.server, "op") as listener:
            place.agent.tell(content(size) + message("op", "next"))
            return "dropped" if listener.next()["payload"] == "next" else "delivered"

    return attempt


def long_envelope(size):
    return frame(MESSAGE, b'{"id":"1","namespace":"op","type":"event"}'.ljust(size))


KEY = "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5"
OF_PROGRAMS = [
    Limit("YAML file", 4 * MIB, config(lambda size: padded("name: a\n", size)), "of 4194304 bytes"),
    Limit("YAML levels", 64, config(lambda n: "a: " + "[" * n + "]" * n), "more than 64 levels"),
    Limit("YAML values", 500_000, config(yaml_values), "limit of 500000 values"),
    Limit("YAML written out", 16 * MIB, config(yaml_bytes), "16777216 bytes"),
    Limit("text", 1024, key("qemu.qemu_path", lambda size: "q" * size), "1024"),
    Limit("bridge_name", 15, key("firecracker.bridge_name", lambda size: "b" * size), "15"),
    Limit("tap_prefix", 10, key("firecracker.tap_prefix", lambda size: "t" * size), "10"),
    Limit("env_file", 512 * KIB, env_file, "limit of 524288 bytes"),
    entries("extensions.enabled", 128, "e{}".format),
    entries("git.extra_known_hosts", 1000, lambda n: f"h{n} {KEY}"),
    entries("container.trusted_images", 1000, "sha256:{:064}".format),
    entries("auth.ssh.authorized_keys", 10_000, lambda n: KEY),
    entries("auth.ssh.github_users", 200, "u{}".format),
    entries("tls_names", 100, "n{}".format),
    entries("http_names", 1000, "n{}".format),
    entries("mount_roots", 1000, "/r{}".format),
    members("terminal.term_mappings", 1000, lambda n: "xterm"),
    members("qemu.image_aliases", 1000, lambda n: "debian:12"),
    members("mounts", 32, lambda n: {"source": ".", "target": f"/m{n}"}),

    Limit("config.yaml", 4 * MIB, client_config, "limit of 4194304 bytes"),
    Limit("a server's answer", 16 * MIB, told(
        lambda size: {"GET /api/sheds": (200, b'{"sheds":[]}'.ljust(size))}, "list"),
        "larger than the limit"),

    Limit("a file's name", 255, flatten(lambda size: layer(file("n" * size))), "of 255 bytes"),
    Limit("a file's path", 4095, flatten(long_path), "limit of 4095 bytes"),
    Limit("its depth", 1024, flatten(lambda n: layer(file("d/" * (n - 1) + "f"))), "1024 folders"),
    Limit("a link's target", 4095, flatten(lambda n: layer(symlink("l", "t" * n))), "4095 bytes"),
    Limit("zstd window", 27, flatten(lambda n: zstd_frame(layer(file("a")), n)), "too much memory"),
    Limit("manifest", 4 * MIB, load(
        lambda size: archive(TINY.manifest.ljust(size), TINY.config, *TINY.layers)), "4194304"),
    Limit("nested indexes", 4, load(nested_indexes), "more than 4 deep"),
    Limit("layers", 512, load(many_layers), "limit of 512 layers", "is missing"),
]
EXISTS = "already exists"
OF_THE_SERVER = [
    Limit("body", 2 * MIB, respond(lambda size: b"{}".ljust(size)), "of 2 MiB", "MISSING_SHED"),
    Limit("a shed's name", 63, call("POST", "/api/sheds", lambda n: {"name": "n" * n, "cpus": 99}),
          "the limit is 63", "cpus must be"),
    Limit("cpus", 32, create("cpus"), "from 1 to 32", EXISTS),
    Limit("memory_mb", 262144, create("memory_mb"), "to 262144", EXISTS),
    Limit("upper_size_bytes", 100 * GIB, create("upper_size_bytes"), f"to {100 * GIB}", EXISTS),
    Limit("repo", 8192, create("repo", lambda size: "https://h/".ljust(size - 2, "p") + "/r"),
          "8192 bytes", EXISTS),
    Limit("local_dir", 1024, create("local_dir", lambda size: "/" * (size - 6) + "absent"),
          "at most 1024 bytes", EXISTS),
    Limit("comment", 64 * KIB, call("POST", "/api/snapshots", lambda size: {
        "name": "s", "source_shed": "absent", "comment": "c" * size}), "65536 bytes", "not found"),
    Limit("tag", 128, call("POST", "/api/images/tag", lambda size: {
        "source": "absent", "target": "t" * size}), "128", "404"),
    Limit("log_tail_bytes", 64 * MIB, call(
        "POST", "/api/system/prune?scope=logs&dry_run=true&log_tail_bytes={}".format),
        f"to {64 * MIB}", "200"),
    Limit("a session's name", 63, call("DELETE", lambda n: "/api/sheds/absent/sessions/" + "s" * n),
          "up to 63", "not found"),
    Limit("port", 65535, call("GET", "/api/sheds/absent/connect/{}".format), "65535", "not found"),
    Limit("namespace", 128, respond(lambda size: {"namespace": "n" * size}), "up to 128",
          "MISSING_SHED"),
    Limit("envelope levels", 10_000, respond(lambda n: b'{"a":' * n + b"1" + b"}" * n),
          "10000 levels", "MISSING_SHED"),
    Limit("envelope field", 64 * KIB, respond(lambda size: {"id": "i" * (size - 2)}),
          "65536 bytes", "MISSING_SHED"),
    Limit("listeners", 256, listeners, "limit of 256 listeners", "200"),
    Limit("SSH variables", 64, ssh_variables(lambda count: [f"LC_{n}=x" for n in range(count)]),
          "left out", "passed on"),
    Limit("an SSH variable", 1024, ssh_variables(lambda size: ["LC_A=" + "x" * (size - 4)]),
          "left out", "passed on"),

    Limit("sessions", 1000, sessions(lambda count: b"shed-session:1:0:1:a\n" * count),
          "limit of 1000 sessions", "200"),
    Limit("their list", MIB - 1, sessions(lambda size: b"x" * size), "limit of 1 MiB", "200"),
    Limit("ports", 4096, guest(PROXY_PORT, "ports", lambda count: says(
        b"OK\nPORTS%s\n" % b"".join(b" %d" % (n + 1) for n in range(count)))), "of 4096", "200"),
    Limit("an agent's answer", 1024, answer_line, "too long", " 101 "),
    Limit("envelope", 1088 * KIB, published(long_envelope), "dropped", "delivered"),
    Limit("its id", 128, published(lambda n: message("op", id="i" * n)), "dropped", "delivered"),
]

# These have no exact edge, or nothing that is cheap to try at it. Each is (what, attempt, words).
FAR_OF_PROGRAMS = [
    ("endless server.yaml", lambda place, _: said(
        place, "shed-server", "config-validate", "--config", "/dev/zero"), "larger than the limit"),
    ("endless env_file", key("env_file", lambda _: "/dev/zero"), "larger than the limit"),
    ("endless config.yaml", lambda place, _: said(place, "shed", "list", "--config", "/dev/zero"),
     "larger than the limit"),
    ("alias bomb", alias_bomb("[%s]"), "aliases written out"),
    ("merge bomb", alias_bomb("{<<: [%s]}"), "aliases written out"),
    ("only brackets", config(lambda _: "[" * 4 * MIB), "more than 64 levels"),
    ("only values", config(lambda _: "[" + "0," * (2 * MIB - 1)), "limit of 500000 values"),
    ("endless event", told(endless_event, "stop", "a"), "larger than the limit"),
    ("zeros", flatten(lambda _: compress(file("a", size=64 * GIB)[0].tobuf() + bytes(MIB), "gzip")),
     "decompression bomb"),
    ("a map of holes", flatten(lambda _: many_holes(MIB)), FINE),
    ("a bomb of holes", flatten(lambda _: many_holes(32 * MIB)), "over the limit of 2 MiB"),
    ("the same, loaded", load(lambda _: many_holes(32 * MIB)), "over the limit of 2 MiB"),
    ("zstd in zstd", flatten(zstd_in_zstd), "not a whole tar"),
    ("attributes", flatten(lambda _: layer(file("a", pax_headers={
        f"SCHILY.xattr.user.{n}": "x" * 60000 for n in range(3)}))), "limit of 131072 bytes"),
    ("files in an archive", load(lambda _: many_files(100_001)), "100000 files"),
    ("an archive's size", load(lambda _: file("a", size=256 * GIB + 1)[0].tobuf()), "256 GiB"),
]
POST = b"POST /api/sheds HTTP/1.1\r\nHost: 127.0.0.1\r\n"
FAR_OF_THE_SERVER = [
    ("a long head", lambda place, _: long_head(place, 63 * KIB), " 200 "),
    ("a longer head", lambda place, _: long_head(place, 64 * KIB), " 431 "),
    ("endless request line", endless("http_port", b"GET /", b"x" * MIB), "closed"),
    ("endless headers", endless("http_port", POST, b"A: b\r\n" * 100_000), "closed"),
    ("endless body", endless("http_port", POST + b"Transfer-Encoding: chunked\r\n\r\n",
                             b"%x\r\n%s\r\n" % (MIB, bytes(MIB))), "closed"),
    ("huge length", huge_length, " 413 "),
    ("a body of brackets", call("POST", "/api/sheds", lambda _: b"[" * 2 * MIB), "400"),
    ("endless SSH version", endless("ssh_port", b"SSH-2.0-", b"x" * MIB), "closed"),
    ("endless SSH packet", endless("ssh_port", b"SSH-2.0-a\r\n", b"\x7f" * MIB), "closed"),
    ("endless answer", guest(PROXY_PORT, "ports", lambda _: lambda call: call.flood(b"x" * MIB)),
     "too long"),
    ("endless ports", guest(PROXY_PORT, "ports", lambda _: lambda call: (
        call.send(b"OK\nPORTS"), call.flood(b" 1" * MIB))), "makes no sense"),
]


@pytest.fixture
def folder(tmp_path):
    return Place(tmp_path, None, None)


@pytest.fixture(scope="module")
def capped(backend):
    with Server({"default_backend": backend}) as server:
        server.start().create("fake")
        server.stop()
        with FakeAgent(server, "fake") as agent:
            start_capped(server)
            agent.tell()
            yield Place(None, server, agent)


def check(limit, place):
    at, past = (limit.attempt(place, size) for size in (limit.size, limit.size + 1))
    assert limit.taken in at and at != past, at
    assert limit.refused in past and FINE not in past, past


@pytest.mark.parametrize("limit", OF_PROGRAMS, ids=lambda row: row.what)
def test_a_programs_limit(folder, limit):
    check(limit, folder)


@pytest.mark.container
@pytest.mark.parametrize("limit", OF_THE_SERVER, ids=lambda row: row.what)
def test_a_limit_of_the_server(capped, limit):
    check(limit, capped)
    check_peak(capped.server)


@pytest.mark.parametrize("row", FAR_OF_PROGRAMS, ids=lambda row: row[0])
def test_far_past_a_programs_limit(folder, row):
    _, attempt, words = row
    assert words in attempt(folder, 0)


@pytest.mark.container
@pytest.mark.parametrize("row", FAR_OF_THE_SERVER, ids=lambda row: row[0])
def test_far_past_a_limit_of_the_server(capped, row):
    _, attempt, words = row
    assert words in attempt(capped, 0)
    assert capped.server.get("fake")["status"] == "running"
    check_peak(capped.server)
