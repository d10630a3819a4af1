"""The server with the POSIX twins in place of Linux's calls (tests/twins)."""
import os
import pathlib

import pytest

from harness import BIN, FAST_BACKEND, Server, wait_for


class PosixServer(Server):
    def command(self, *arguments):
        return [str(BIN / "shed-server-posix"), *super().command(*arguments)[1:]]


@pytest.mark.skipif(not (BIN / "shed-server-posix").exists(), reason="it is built with the tests")
def test_a_life_across_servers():
    with PosixServer({"default_backend": FAST_BACKEND}) as server:
        made = server.start().create("twin")
        held = {os.readlink(each)
                for each in pathlib.Path(f"/proc/{server.process.pid}/fd").iterdir()
                if each.exists()}
        assert "anon_inode:[pidfd]" not in held
        assert server.cli("exec", "twin", "sh", "-c", "echo kept | tee note").stdout == "kept\n"

        server.kill()
        assert server.start().get("twin")["pid"] == made["pid"]
        server.ssh("twin", "sudo poweroff", check=False)
        wait_for(lambda: server.get("twin")["status"] == "stopped", "the end to be noticed")
        assert server.ssh("twin", "cat note").stdout == "kept\n"
        assert server.api("DELETE", "/api/sheds/twin").status == 204
        assert server.helpers() == []
