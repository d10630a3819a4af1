"""Disks that are really full: the host's, which is a small ext4 here, and a guest's."""
import contextlib
import errno
import itertools
import os

import pytest

from disks import mounted
from harness import Server, run
from registries import Standin
from trials import Host, Ledger, settings, vm_too_if_long, work_on_disk

pytestmark = vm_too_if_long


def fill(folder):
    """Leaves not one block. What others free meanwhile is theirs."""
    folder.mkdir(exist_ok=True)
    with open(folder / "ballast", "ab", buffering=0) as ballast:
        descriptor = ballast.fileno()
        for size, _ in itertools.product([1 << 24, 1 << 20, 1 << 16, 1 << 12], range(2)):
            try:
                while True:
                    os.posix_fallocate(descriptor, os.fstat(descriptor).st_size, size)
            except OSError as error:
                assert error.errno == errno.ENOSPC
            os.fsync(descriptor)


@pytest.fixture
def cramped(backend, tmp_path):
    """The ledger of a server on a small disk."""
    if os.geteuid() != 0:
        pytest.skip("mounting a small disk takes root")
    run(["mkfs.ext4", "-q", "-m", "0", "-b", "4096", tmp_path / "disk", "256M"])
    with contextlib.ExitStack() as stack:
        state = stack.enter_context(mounted(tmp_path / "small", "-o", "loop", tmp_path / "disk"))
        if backend == "qemu":  # whose kernel comes with the base image
            (tmp_path / "images").mkdir()
            (state / "images").symlink_to(tmp_path / "images")
        server = stack.enter_context(Server({"default_backend": backend, "state_dir": str(state),
                                             **settings(backend)}))
        host = stack.enter_context(Host(server.start(), backend))
        yield Ledger(host, stack.enter_context(Standin()))


def test_a_full_host_disk_refuses_what_needs_room_and_lets_room_be_made(cramped):
    ledger, host, server = cramped, cramped.host, cramped.server
    spare = server.state / "spare"
    ledger.prepare("start")
    calls = [("create", ledger.copy), ("start", ledger.shed), ("reset", ledger.shed),
             ("snapshot", ledger.shed, ledger.snapshot), ("fork", ledger.shed, ledger.copy),
             ("restore", ledger.shed, ledger.kept)]
    if host.backend == "container":
        ledger.prepare("tag")
        calls += [("tag", "alias", "pulled"), ("pull", "alias", ledger.ref)]
    for call in calls:
        fill(spare)
        response = server.api(*host.request(*call))
        assert response.status == 500 and b"No space left" in response.body, (call, response.body)
    fill(spare)
    server.stop()
    server.start()
    host.await_order()
    ledger.check()

    if host.backend == "container":
        fill(spare)
        host.do("prune-images", None)
        ledger.check("pulled", [None])
    fill(spare)
    host.do("delete", ledger.shed)
    ledger.check(ledger.shed, [None])

    # To the guest it is a disk that fails.
    fill(spare)
    flood = "head -c 8000000 /dev/urandom >flood && sync flood"
    assert server.ssh(host.first, flood, check=False).returncode != 0
    host.do("stop", host.first)
    fill(spare)
    assert b"No space left" in server.api(*host.request("start", host.first)).body
    (spare / "ballast").unlink()
    assert server.ssh(host.first, f"{flood} && cat work").stdout == ledger.work[host.first]
    host.do("stop", host.first)
    ledger.bystander = None
    ledger.check()


FILL_BLOCKS = """
    size=$(df -k . | awk 'END { print $4 - 2048 }')
    fallocate -l $((size * 1024)) ballast
    for round in 1 2 3; do cat /dev/zero >>rest; sync rest; done
    n=0; while mkdir crumb$n; do n=$((n + 1)); done
    ! mkdir more"""


def test_a_full_guest_disk_keeps_nobody_out(make_server, backend):
    with Host(make_server(settings(backend)), backend) as host:
        server, name, copy = host.server, host.first, f"{host.prefix}-copy"
        server.ssh(name, "echo precious >work; sync work .")
        assert "No space left" in server.ssh(name, FILL_BLOCKS).stderr
        host.do("fork", name, copy)
        host.do("stop", name)
        assert work_on_disk(server.get(name)["rootfs_path"]) == "precious\n"
        for each in name, copy:
            assert server.ssh(each, "rm ballast && sync . && echo more >>work && cat work; hostname"
                              ).stdout == f"precious\nmore\n{each}\n"
