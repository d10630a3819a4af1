"""Which directories a shed may mount, and what it is told about the others."""
import os

import pytest

from harness import BIN, HYPERVISORS, run, wait_for


def also_on_firecracker(test):
    if "firecracker" not in HYPERVISORS:
        return test
    on_it = pytest.mark.parametrize("backend", ["firecracker"], indirect=True)
    return pytest.mark.hypervisors(on_it(test))


def refusal(server, **fields):
    response = server.api("POST", "/api/sheds", {"name": "refused", **fields})
    assert server.get("refused") is None and not (server.state / "instances/refused").exists()
    return response.status, response.json["error"]["code"], response.json["error"]["message"]


def assert_invalid(server, words, **fields):
    status, code, message = refusal(server, **fields)
    assert (status, code) == (400, "INVALID_LOCAL_DIR") and words in message, message


@also_on_firecracker
def test_bad_directories_are_refused(server, tmp_path):
    for name in ("a/app", "b/app", ".hidden", "a,b"):
        (tmp_path / name).mkdir(parents=True)
    (tmp_path / "file").touch()
    (tmp_path / "loop").symlink_to("loop")
    app = str(tmp_path / "a/app")
    for words, fields in [
            ("exclude each other", {"local_dir": "relative", "repo": "not a repo"}),
            ("needs local_dir", {"add_dirs": [app], "repo": "a/b"}),
            ("absolute", {"local_dir": "a/app"}),
            ("absolute", {"local_dir": app, "add_dirs": [""]}),
            ("comma", {"local_dir": f"{tmp_path}/a,b"}),
            ("control characters", {"local_dir": "/a\nb"}),
            ("1024 bytes", {"local_dir": "/a" * 600}),
            ("dot", {"local_dir": f"{tmp_path}/.hidden"}),
            ("dot", {"local_dir": "/"}),
            ("does not exist", {"local_dir": app, "add_dirs": [f"{tmp_path}/none"]}),
            ("not a directory", {"local_dir": f"{tmp_path}/file"}),
            ("cannot follow", {"local_dir": f"{tmp_path}/loop"}),
            ("both be mounted", {"local_dir": app, "add_dirs": [f"{tmp_path}/b/app/"]}),
            ("at most 32", {"local_dir": app, "add_dirs": [f"/d{i}" for i in range(32)]}),
            ("state directory", {"local_dir": str(server.state)}),
            ("state directory", {"local_dir": str(server.dir)})]:
        assert_invalid(server, words, **fields)
    for fields in ({"local_dir": 1}, {"add_dirs": "/a"}, {"add_dirs": [1]}, {"no_provision": "no"}):
        assert refusal(server, **fields)[:2] == (400, "INVALID_REQUEST")


def test_the_image_cache_is_refused(make_server, tmp_path):
    cache = tmp_path / "caches/shed"
    (cache / "base").mkdir(parents=True)
    server = make_server(env={"SHED_CACHE_DIR": str(cache)})
    for path in (cache.parent, cache, cache / "base"):
        assert_invalid(server, "image cache", local_dir=str(path))


def test_the_cli_names_its_own_flags(server):
    for words, flags in [("--add-dir needs --local-dir", ["--add-dir", "."]),
                         ("exclude each other", ["--local-dir", ".", "-r", "a/b"]),
                         ("--local-dir 'a,b' must not contain a comma", ["--local-dir", "a,b"]),
                         ("must not be empty", ["--local-dir", ""])]:
        assert words in server.cli("create", "refused", *flags, check=False).stderr


@also_on_firecracker
def test_mount_roots_confine_with_links_resolved(make_server, tmp_path):
    for name in ("root/in", "root-beside", "out"):
        (tmp_path / name).mkdir(parents=True)
    (tmp_path / "root/escape").symlink_to("../out")
    (tmp_path / "alias").symlink_to("root")
    server = make_server({"mount_roots": [str(tmp_path / "alias")]})
    for path in ("out", "root-beside", "root/escape", "root/../out"):
        assert_invalid(server, "mount_roots", local_dir=f"{tmp_path}/{path}")
    assert_invalid(server, "mount_roots", local_dir=f"{tmp_path}/root/in",
                   add_dirs=[f"{tmp_path}/out"])
    server.create("inside", local_dir=f"{tmp_path}/alias/in")


@also_on_firecracker
def test_a_link_that_a_guest_made_redirects_no_share(make_server, tmp_path):
    for name in ("parent/child", "parent/keys", "private"):
        (tmp_path / name).mkdir(parents=True)
    (tmp_path / "private/secret").touch()
    parent = tmp_path / "parent"
    server = make_server({"credentials": {"keys": {"source": f"{parent}/keys", "target": "/k"}}})
    server.create("inner", local_dir=f"{parent}/child")
    server.cli("stop", "inner")
    server.create("outer", local_dir=str(parent))
    server.ssh("outer", "for d in child keys; do mv $d $d.old; ln -s ../private $d; done")
    server.cli("delete", "-f", "outer")
    server.stop()
    server.start()
    assert "replaced by a symlink" in server.cli("start", "inner", check=False).stderr
    assert_invalid(server, "a guest may have made it", local_dir=f"{parent}/child")
    made = server.cli("create", "later")
    assert "a guest may have made it" in made.stdout + made.stderr
    server.ssh("later", "test ! -e /k/secret")


@pytest.mark.container
def test_a_failed_mount_undoes_the_create_and_touches_nothing(make_server, tmp_path):
    for name in ("app", "cache"):
        (tmp_path / name).mkdir()
    tool = tmp_path / "app/tool"
    tool.write_text("kept")
    tool.chmod(0o4755)
    server = make_server(
        {"mounts": {"in": {"source": f"{tmp_path}/cache", "target": "/home/shed/app/cache"}}})
    assert f"{tool} is setuid" in refusal(server, local_dir=str(tool.parent))[2]
    tool.chmod(0o755)
    made = server.cli("create", "nested", "--local-dir", tool.parent)
    assert "mount 'in' is left out" in made.stdout + made.stderr
    assert os.listdir(tool.parent) == ["tool"] and tool.read_text() == "kept"


@pytest.mark.container
def test_a_start_cut_off_before_its_mounts_is_not_adopted(make_server, tmp_path):
    gate, runc, app = tmp_path / "gate", tmp_path / "runc", tmp_path / "app"
    app.mkdir()
    (app / "file").touch()
    runc.write_text(f'#!/bin/sh\n! test -p {gate} || cat {gate}\nexec runc "$@"\n')
    runc.chmod(0o755)
    server = make_server({"container": {"runc_path": str(runc)}})
    server.create("cut", local_dir=str(app))
    server.kill()
    server.start().ssh("cut", "test -f file")
    server.cli("stop", "cut")
    os.mkfifo(gate)
    connection = server.open("POST", "/api/sheds/cut/start")
    with open(gate, "w"):
        server.kill()
        gate.unlink()
    connection.close()
    server.start()
    wait_for(lambda: server.get("cut")["status"] == "stopped", "the shed to be stopped")
    server.ssh("cut", "test -f file")


@pytest.mark.parametrize("text, words", [
    ("mounts: {a: {source: /a}}", "needs a source and a target"),
    ("mounts: {a: {source: /a, target: b}}", "absolute path"),
    ("mounts: {a: {source: '/a,b', target: /b}}", "comma"),
    ("mounts: {a.b: {source: /a, target: /b}}", "a mount's name"),
    ("mounts: {a: {source: /a, target: /b}, b: {source: /a, target: /b/}}", "same target"),
    ("credentials: {a: {source: /a, target: /b, readonly: maybe}}", "readonly"),
    ("mounts: {}\ncredentials: {a: 1}", "wins"),
    ("mount_roots: /srv", "list")])
def test_mistakes_in_the_config_name_their_line(tmp_path, text, words):
    (tmp_path / "server.yaml").write_text(text)
    done = run([BIN / "shed-server", "config-validate"], cwd=tmp_path, check=False)
    assert (done.returncode == 0) == (words == "wins")
    assert words in done.stderr and f"server.yaml:{len(text.splitlines())}:" in done.stderr
