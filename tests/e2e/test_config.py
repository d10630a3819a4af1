"""server.yaml, as `shed-server config-validate` and `serve` read it."""
import os
import pathlib
import re
import shutil
import tempfile

import pytest

from harness import BIN, ROOT, run

SAMPLE = "# café\nstate_dir: état\nqemu:\n  default_image: mine\n"

# In the style of the Go shed's own files.
GO_CONFIG = """\
name: lab
http_port: 8080
ssh_port: 2222
default_backend: detect
env_file: ~/.shed/env
mounts:
  notes: {source: ~/notes, target: /home/shed/notes, readonly: true}
extensions:
  enabled: [ssh-agent]
firecracker:
  instance_dir: /var/lib/shed/firecracker/instances
  default_cpus: 2
  default_disk_gb: 20
  bridge_cidr: 172.30.0.1/24
"""


@pytest.fixture
def shed_server(tmp_path):
    """Runs a command on a config file with the given bytes."""
    def call(content, command="config-validate"):
        path = tmp_path / "s.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return run([BIN / "shed-server", command, "--config", path], check=False, timeout=60,
                   env={**os.environ, "HOME": str(tmp_path)})
    return call


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", " \r"])
def test_a_file_reads_the_same_however_it_was_saved(shed_server, tmp_path, encoding, line_end):
    done = shed_server(SAMPLE.replace("\n", line_end).encode(encoding))
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.startswith("config OK\nbackend: qemu\ndefault_image: mine\n")
    assert f"state_dir: {tmp_path}/état\n" in done.stdout


@pytest.mark.parametrize("command", ["config-validate", "serve"])
@pytest.mark.parametrize("content, message", [
    ("name: café".encode("cp1252"), "s.yaml:2: this line is not UTF-8"),
    ("qemu:\n\taccel: tcg", "s.yaml:3: this line is indented with a tab"),
    ("http_port: hunter2", "s.yaml:2: http_port: must be a whole number"),
    ("name: 'hunter2", "s.yaml:2: this line opens a quote that is never closed"),
    ("auth:\n  mode: secure", "s.yaml:3: auth.mode: "),
    ("default_image: base", "s.yaml:2: default_image: this key is no longer accepted"),
])
def test_a_bad_file_stops_the_server_and_names_the_line(shed_server, tmp_path, command, content,
                                                        message):
    tail = content if isinstance(content, bytes) else content.encode()
    done = shed_server(b"state_dir: state\n" + tail, command)
    assert done.returncode == 1
    assert message in done.stderr
    assert "hunter2" not in done.stderr
    assert not (tmp_path / "state").exists()


def test_exposure_needs_consent(shed_server):
    refused = shed_server("bind_address: 0.0.0.0")
    assert refused.returncode == 1 and "allow_insecure_exposure: true" in refused.stderr
    assert shed_server("bind_address: 0.0.0.0\nallow_insecure_exposure: true").returncode == 0


def test_a_go_shed_file_loads_and_says_what_has_no_effect(shed_server):
    done = shed_server(GO_CONFIG)
    assert done.returncode == 0
    idle = re.findall(r": ([\w.]+): this version of shed-server does not act", done.stderr)
    assert idle == ["firecracker.default_disk_gb"]
    assert "unknown" not in done.stderr


def test_a_running_server_logs_a_misspelt_key(make_server):
    server = make_server({"name": "lab", "log_levle": "debug"})
    assert "log_levle: unknown key, ignored; did you mean 'log_level'?" in server.log()
    assert server.api("GET", "/api/info").json["name"] == "lab"


def test_the_manuals_example_is_clean(shed_server):
    manual = (ROOT / "docs/configuration.md").read_text()
    done = shed_server(re.search(r"```yaml\n(.*?)```", manual, re.DOTALL)[1])
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("xdg, expected", [("", ".local/state/shed"), ("{}/xdg", "xdg/shed")])
def test_an_ordinary_users_state_is_in_their_home(xdg, expected):
    with tempfile.TemporaryDirectory() as folder:
        home = pathlib.Path(folder)
        home.chmod(0o755)
        (home / "server.yaml").touch()
        (home / "server.yaml").chmod(0o644)
        program = shutil.copy(BIN / "shed-server", home)
        os.chmod(program, 0o755)
        done = run([program, "config-validate"], cwd=home,
                   user=65534 if os.geteuid() == 0 else None,
                   env={**os.environ, "HOME": folder, "XDG_STATE_HOME": xdg.format(home)})
    assert f"state_dir: {home / expected}\n" in done.stdout
