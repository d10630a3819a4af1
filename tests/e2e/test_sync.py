"""shed sync, and the sync that follows a create."""
import json
import shutil

import pytest
import yaml

from harness import run

ODD = "-it's \"$(é)\" x\\ty"


@pytest.fixture
def client(server, tmp_path):
    """client(config) writes sync.yaml in a home of the test's own, and returns its `shed`."""
    server.cli("version")
    shutil.copytree(server.home / ".shed", tmp_path / ".shed")

    def configure(config):
        text = config if isinstance(config, str) else yaml.safe_dump(config)
        (tmp_path / ".shed/sync.yaml").write_text(text)
        return lambda *words, **options: run(
            server.cli_command(*words), env={**server.env, "HOME": str(tmp_path)}, **options)

    return configure


def feature(source, target, *commands, **more):
    return {"paths": [{"source": source, "target": target, **more}],
            "postSync": [{"run": each} for each in commands]}


def everything(**features):
    return {"features": features, "profiles": {"default": {"features": list(features)}}}


def test_files_directories_and_globs_land_with_their_modes(server, new_shed, client, tmp_path):
    for name in ODD, "tree/sub/deep", "pki/a.crt", "pki/b.key", "pki/sub.crt/c.crt":
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{name}\n")
    (tmp_path / ODD).chmod(0o600)
    (tmp_path / "tree/sub/deep").chmod(0o775)
    (tmp_path / "link").symlink_to(ODD)
    shed = client(everything(
        odd=feature(f"~/{ODD}", f"~/new/{ODD}2"), link=feature("~/link", "/home/shed/linked"),
        tree=feature("~/tree/", "~/in/other"), absent=feature("~/absent", "~/absent"),
        ca=feature("~/pki", "/opt/pki", "id -un", include="*.crt")))
    name = new_shed()
    server.cli("stop", name)

    dry = shed("sync", name, "--dry-run").stdout
    assert "Would copy ~/tree/ to ~/in/tree" in dry and "Would run sudo id -un" in dry
    assert server.get(name)["status"] == "stopped"

    done = shed("sync", name).stdout
    assert "Skipping ~/absent" in done and "    root\n" in done
    found = server.ssh(name, "find new linked in /opt/pki -type f -printf '%p %u %m\\n'; "
                             "cat linked; ls -A new; grep -c Copying /var/log/shed/sync.log")
    assert found.stdout.splitlines() == [
        f"new/{ODD}2 shed 600", "linked shed 600", "in/tree/sub/deep shed 775",
        "/opt/pki/a.crt root 644", ODD, f"{ODD}2", "4"]


def test_a_failed_feature_fails_the_command_but_not_the_others(server, new_shed, client, tmp_path):
    (tmp_path / "f").write_text("new")
    shed = client(everything(a=feature("~/f", "/root/f", "touch /tmp/never"),
                             b=feature("~/f", "~/b", "false"), c=feature("~/f", "~/c")))
    name = new_shed()
    done = shed("sync", name, check=False)
    assert done.returncode == 1 and "cannot sync a, b to" in done.stderr
    assert "Permission denied" in done.stderr
    assert server.ssh(name, "cat c; test ! -e /tmp/never").stdout == "new"
    assert json.loads(shed("sync", name, "-f", "c", "--json").stdout)["details"] == {
        "features": ["c"]}


@pytest.mark.parametrize("flags, files", [
    ([], "usual\n"), (["--sync-profile", "work"], "other\n"), (["--no-sync"], ""),
    (["--no-provision"], ""),
])
def test_create_syncs_a_profile(server, client, tmp_path, flags, files):
    (tmp_path / "f").touch()
    shed = client({"features": {name: feature("~/f", f"~/{name}") for name in ("usual", "other")},
                   "profiles": {"default": {"features": ["usual"]},
                                "work": {"features": ["other"]}}})
    try:
        assert json.loads(shed("create", "synced", "--json", *flags).stdout)["action"] == "created"
        assert server.ssh("synced", "ls").stdout == files
    finally:
        server.api("DELETE", "/api/sheds/synced")


def test_mistakes_name_the_file_and_line(server, client):
    shed = client("features: {}\nprofiles:\n  default:\n    features: [typo]\n")
    assert "sync.yaml:4: " in shed("sync", "any", check=False).stderr
    assert shed("create", "unsynced", "--sync-profile", "work", check=False).returncode == 1
    assert server.get("unsynced") is None
    try:
        assert "Warning: nothing will be synced" in shed("create", "unsynced").stderr
    finally:
        server.api("DELETE", "/api/sheds/unsynced")
    assert "not both" in shed("sync", "any", "-p", "a", "-f", "b", check=False).stderr
