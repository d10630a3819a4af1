"""Boots what scripts/build-arm64 has made. Only scripts/check-arm64 runs this."""
import os
import pathlib

from harness import wait_for
from mac import Mac

RESULTS = pathlib.Path(os.environ["SHED_ARM64_DIR"]) / "mac"


def test_the_image_goes_from_mac_to_mac_and_boots(tmp_path):
    saved, project = tmp_path / "saved.tar", tmp_path / "app"
    project.mkdir()
    (project / "given").write_text("from the host\n")
    with Mac(RESULTS) as first:
        first.image("load", "--input", RESULTS / "base.tar", "--tag", "base")
        first.image("save", "base", "--output", saved)

    with Mac(RESULTS) as mac:
        mac.config["extensions"] = {"enabled": ["ssh-agent"]}
        mac.image("load", "--input", saved, "--tag", "base")
        saved.unlink()

        def shell(command):
            return mac.ssh("arm", command).stdout

        made = mac.start().cli("create", "arm", "--local-dir", project)
        assert "'ssh' is left out" in made.stdout + made.stderr
        assert shell("uname -m; dpkg --print-architecture") == "aarch64\narm64\n"
        assert shell("cat given ~/.config/gh/secret; test ! -e ~/.ssh/secret") \
            == "from the host\nof .config/gh\n"
        shell("echo from the guest > taken; echo kept > ~/note")
        assert (project / "taken").read_text() == "from the guest\n"

        # Until systemd has joined D-Bus, the answer is "unknown".
        state = mac.ssh("arm", "until systemctl is-system-running --wait | grep -E 'running|degr'; "
                               "do sleep 1; done; systemctl --failed --no-legend")
        assert state.stdout == "running\n"
        wait_for(lambda: shell("ip route show default"), "a lease")
        wait_for(lambda: mac.get("arm")["extensions"]["ssh-agent"]["guest"] == "running",
                 "shed-ext")
        # This machine's own programs wrote these while the image was built.
        assert shell("dpkg --audit; LC_ALL=en_US.UTF-8 locale charmap; readlink -f /usr/bin/vi; "
                     "openssl verify /etc/ssl/certs/ISRG_Root_X1.pem") \
            == "UTF-8\n/usr/bin/vim.tiny\n/etc/ssl/certs/ISRG_Root_X1.pem: OK\n"

        mac.cli("stop", "arm")
        assert mac.helpers() == [] and "being powered off" not in mac.log()
        mac.cli("start", "arm")
        assert shell("cat ~/note taken") == "kept\nfrom the guest\n"
        mac.cli("delete", "--force", "arm")
        assert mac.helpers() == []
        print(mac.log())
