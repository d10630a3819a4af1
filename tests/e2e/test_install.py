"""`cmake --install`, and the unit that `shed-server install` writes. The packages and a real
systemd are in tests/packages."""
import os
import re

import pytest

from harness import BIN, run
from installed import check_it_runs_a_shed


@pytest.fixture(scope="module")
def prefix(tmp_path_factory):
    made = tmp_path_factory.mktemp("install") / "my 100% prefix"
    for component in ("client", "server"):
        run(["cmake", "--install", BIN.parent, "--prefix", made, "--component", component])
    return made


def test_every_program_is_installed_and_only_commands_are_on_path(prefix):
    commands = set(os.listdir(prefix / "bin"))
    helpers = set(os.listdir(prefix / "libexec/shed"))
    assert commands == {"shed", "shed-server", "shed-host-agent", "shed-ext-proxy-host"}
    assert {"shed-agent", "shed-ext", "shed-vsock", "shed-image", "shed-build-base"} <= helpers
    assert set(os.listdir(prefix / "share/man/man1")) == {f"{each}.1" for each in commands}
    assert not (prefix / "lib/systemd").exists()


def test_the_installed_copy_runs_a_shed(prefix):
    check_it_runs_a_shed(prefix)


def test_the_man_pages_are_clean_and_have_nested_commands(prefix):
    shown = {}
    for page in (prefix / "share/man/man1").iterdir():
        done = run(["groff", "-k", "-man", "-ww", "-Tutf8", "-P-cbou", "-rLL=200n", page])
        assert done.stderr == ""
        shown[page.stem] = done.stdout
    assert re.search(r"shed server add HOST.*--trust-on-first-use", shown["shed"], re.DOTALL)
    assert "__complete" not in shown["shed"] and "shed-server uninstall" in shown["shed-server"]


@pytest.mark.parametrize("shell, path", [("bash", "bash-completion/completions/shed"),
                                         ("zsh", "zsh/vendor-completions/_shed"),
                                         ("fish", "fish/vendor_completions.d/shed.fish")])
def test_completions(prefix, shell, path):
    assert (prefix / "share" / path).read_text() == run([BIN / "shed", "completion", shell]).stdout


def test_the_example_config_is_clean_with_or_without_its_comments(prefix, tmp_path):
    text = (prefix / "share/shed/server.example.yaml").read_text()
    (tmp_path / ".shed").mkdir()
    (tmp_path / ".shed/env").touch()
    for variant in text, re.sub(r"(?m)^#(?=\w|  )", "", text):
        (tmp_path / "server.yaml").write_text(variant)
        assert run([prefix / "bin/shed-server", "config-validate"], cwd=tmp_path,
                   env={**os.environ, "HOME": str(tmp_path)}).stderr == ""


def test_the_unit_names_this_copy_and_its_config(prefix, tmp_path):
    config = tmp_path / 'a "$b".yaml'
    config.touch()
    command = [prefix / "bin/shed-server", "install", "--dry-run", "--config", config]
    unit = run(command).stdout
    program = str(prefix / "bin/shed-server").replace("%", "%%")
    assert f'\nExecStart="{program}" serve --config "{tmp_path}/a \\"$$b\\".yaml"\n' in unit
    assert "\nKillMode=process\nDelegate=yes\n" in unit
    config.write_text("http_port: none")
    assert "http_port" in run(command, check=False).stderr
