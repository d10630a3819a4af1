"""What shed-share and diod allow a 9P client that, unlike a guest's kernel, checks nothing."""
import contextlib
import errno
import os
import pathlib
import socket
import stat
import struct
import subprocess

import pytest

from harness import BIN, PATIENCE

GUEST, NEIGHBOUR = "127.0.0.2", "127.0.0.3"
RLERROR, LOPEN, LCREATE, SYMLINK, MKNOD, GETATTR, SETATTR = 7, 12, 14, 16, 18, 24, 26
VERSION, ATTACH, WALK, READ = 100, 104, 110, 116
NOBODY = 0xFFFFFFFF


def pack(field):
    """A number takes four bytes, and bytes stay as they are."""
    if isinstance(field, str):
        return struct.pack("<H", len(field.encode())) + field.encode()
    return field if isinstance(field, bytes) else struct.pack("<I", field)


class Client:
    def __init__(self, link):
        self.link, self.fids = link, iter(range(1, 1000))
        self.call(VERSION, 1 << 20, "9P2000.L")
        self.call(ATTACH, 0, NOBODY, "nobody", "", NOBODY)  # as Linux does

    def call(self, kind, *fields):
        body = b"".join(map(pack, fields))
        self.link.sendall(struct.pack("<IBH", 7 + len(body), kind, 1) + body)
        size, answered, _ = struct.unpack("<IBH", self.take(7))
        answer = self.take(size - 7)
        if answered == RLERROR:
            raise OSError(struct.unpack("<I", answer)[0], "refused")
        return answer

    def take(self, count):
        data = b""
        while len(data) < count:
            more = self.link.recv(count - len(data))
            assert more, "the server hung up"
            data += more
        return data

    def walk(self, *names):
        fid = next(self.fids)
        self.call(WALK, 0, fid, bytes(2))
        for name in names:
            self.call(WALK, fid, fid, struct.pack("<H", 1), name)
        return fid

    def read(self, *names):
        fid = self.walk(*names)
        self.call(LOPEN, fid, os.O_RDONLY)
        return self.call(READ, fid, bytes(8), 1000)[4:]

    def create(self, name, mode=0o644):
        self.call(LCREATE, self.walk(), name, os.O_WRONLY, mode, 0)

    def chmod(self, name, mode):
        self.call(SETATTR, self.walk(name), 1, mode, bytes(48))


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "secret").write_text("outside")
    (tmp_path / "share").mkdir()
    (tmp_path / "share/file").write_text("inside")
    return tmp_path / "share"


@pytest.fixture
def serve(folder):
    """serve(*flags) starts the helper, and returns what calls it from an address."""
    with contextlib.ExitStack() as stack:
        def start(*flags):
            listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
            start.helper = stack.enter_context(subprocess.Popen(
                ["sh", "-c", 'exec "$@" 3<&0 </dev/null', "sh", BIN / "shed-share", "--9p-for",
                 GUEST, *flags, "/usr/sbin/diod", folder.resolve()], stdin=listener))
            stack.callback(start.helper.terminate)
            return lambda source=GUEST: stack.enter_context(
                socket.create_connection(listener.getsockname(), PATIENCE, (source, 0)))

        yield start


def refusal(action, *arguments):
    with pytest.raises(OSError) as caught:
        action(*arguments)
    return caught.value.errno


def test_only_the_guest_is_served_and_only_once(serve):
    dial = serve()
    assert dial(NEIGHBOUR).recv(1) == b""
    client = Client(dial())
    assert dial().recv(1) == b""
    assert client.read("file") == b"inside"
    client.link.sendall(struct.pack("<IBH", 1 << 30, READ, 1))
    assert client.link.recv(1) == b""
    assert dial().recv(1) == b"" and serve.helper.poll() is None


def test_no_name_leads_out(serve, folder):
    client, secret = Client(serve()()), str(folder.parent / "secret")
    for name, target in ("absolute", secret), ("relative", "../secret"):
        client.call(SYMLINK, client.walk(), name, target, 0)
        assert refusal(client.read, name) == errno.ENOENT
        assert refusal(client.chmod, name, 0o777) == errno.ENOENT
    for names in ("..", "secret"), ("../secret",), (secret,), ("/proc/self/root" + secret,):
        assert refusal(client.read, *names) == errno.ENOENT
    assert client.read("..", "..", "file") == b"inside"
    client.create("../made")
    assert (folder / "made").exists() and not (folder.parent / "made").exists()
    client.call(ATTACH, 999, NOBODY, "root", "/etc", 0)
    client.call(WALK, 999, 999, struct.pack("<H", 1), "file")


def test_read_only_holds(serve, folder):
    client = Client(serve("--readonly")())
    assert client.read("file") == b"inside"
    assert {refusal(client.create, "new"), refusal(client.chmod, "file", 0o777),
            refusal(client.call, LOPEN, client.walk("file"), os.O_WRONLY)} == {errno.EROFS}


def test_the_owner_is_the_guests_user_and_makes_nothing_privileged(serve, folder):
    client = Client(serve()())
    client.create("new")
    shown = client.call(GETATTR, client.walk("new"), 0x7ff, 0)
    assert struct.unpack_from("<II", shown, 25) == (1000, 1000)
    assert (folder / "new").stat().st_uid == folder.stat().st_uid
    for mode in stat.S_IFCHR, stat.S_IFBLK:
        assert refusal(client.call, MKNOD, client.walk(), "node", mode, 0, 0, 0) == errno.EPERM
    for mode in (0o4755, 0o2755) if os.geteuid() == 0 else ():
        assert refusal(client.create, "tool", mode) == errno.EPERM
        assert refusal(client.chmod, "new", mode) == errno.EPERM
    assert sorted(os.listdir(folder)) == ["file", "new"]


def test_diod_has_no_network_and_nothing_to_execute_and_its_end_is_the_helpers(serve):
    client, pid = Client(serve()()), serve.helper.pid
    for _ in range(2):
        pid = int(pathlib.Path(f"/proc/{pid}/task/{pid}/children").read_text())
    assert os.readlink(f"/proc/{pid}/ns/net") != os.readlink("/proc/self/ns/net")
    assert sorted(os.listdir(f"/proc/{pid}/fd")) == ["0", "1", "2"]
    [mount] = pathlib.Path(f"/proc/{pid}/mountinfo").read_text().splitlines()
    assert {"nosuid", "nodev", "noexec"} <= set(mount.split()[5].split(","))
    os.kill(pid, 9)
    assert client.link.recv(1) == b"" and serve.helper.wait(PATIENCE) == 1
