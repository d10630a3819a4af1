"""Which service the server's package stops when it goes. systemctl here only takes notes."""
import os

import pytest

from harness import ROOT, run

OURS = "[Service]\nExecStart=/usr/bin/shed-server serve\nKillMode=process\n"
ENDED = ["stop shed-server.service", "--quiet disable shed-server.service"]


@pytest.mark.parametrize("action, unit, booted, calls", [
    ("remove", None, True, ENDED),
    ("remove", None, False, ENDED[1:]),
    ("upgrade", None, True, []),
    ("remove", OURS, True, ENDED),
    ("remove", OURS.replace("/usr/bin/shed-server", '"/usr/bin/shed-server"'), True, ENDED),
    ("remove", OURS.replace("/usr/bin", "/usr/local/bin"), True, []),
    ("remove", OURS.replace("KillMode=process\n", ""), True, [])])  # the Go shed's
def test_only_the_packages_own_service_is_stopped(tmp_path, action, unit, booted, calls):
    (tmp_path / "etc/systemd/system").mkdir(parents=True)
    (tmp_path / ("run/systemd/system" if booted else "run")).mkdir(parents=True)
    if unit:
        (tmp_path / "etc/systemd/system/shed-server.service").write_text(unit)
    (tmp_path / "systemctl").write_text('#!/bin/sh\necho "$*"\n')
    (tmp_path / "systemctl").chmod(0o755)
    script = 'mount -n --bind etc /etc && mount -n --bind run /run && exec sh "$@"'
    done = run(["unshare", "--map-root-user", "--mount", "sh", "-c", script, "sh",
                ROOT / "packaging/debian/prerm", action],
               cwd=tmp_path, env={"PATH": f"{tmp_path}:{os.environ['PATH']}"})
    assert done.stdout.splitlines() == calls
