"""The image routes and commands, against Debian's docker-registry."""
import base64
import json
import os
import shutil
import urllib.parse

import pytest

from harness import CLOSED, FAST_BACKEND, Server, read_events, run
from oci import Image, digest, file, layer, listed, pull, store_files
from registries import Registry, Standin

SMALL = Image(layer(file("one", b"1")), layer(file("two", b"2")))


@pytest.fixture(scope="module")
def registry():
    with Registry() as made:
        made.add("library/small:latest", SMALL)
        yield made


@pytest.fixture
def own(make_server, registry):
    """A server with an empty store, for which the registry is Docker Hub."""
    return make_server(env={"SHED_DOCKER_HUB": registry.host})


def local(server, *arguments, **options):
    return server.cli("--config", server.config_file, "image", *arguments, **options)


def refusal(response):
    return response.status, response.json["error"]["code"]


def test_an_image_is_pulled_listed_tagged_and_deleted(own):
    assert listed(own) == {"base": {"name": "base", "tag": "base", "source": "config",
                                    "cached": False, "in_use": False, "size_bytes": 0,
                                    "is_default": True}}
    assert pull(own, "small", "mine").json == {"tag": "mine", "digest": SMALL.digest}
    mine = listed(own)["mine"]
    assert (mine["docker_ref"], mine["source"], mine["cached"], mine["digest"]) == (
        "docker.io/library/small:latest", "user", True, SMALL.digest)
    run(["fsck.erofs", mine["path"]])
    assert digest(run(["skopeo", "inspect", "--raw", f"oci:{own.state}/images:mine"],
                      text=False).stdout) == SMALL.digest

    for path in ["/mine", f"/{SMALL.digest}", f"/{SMALL.digest[:12]}", "?ref=library%2Fsmall"]:
        found = own.api("GET", f"/api/images/inspect{path}").json
        assert (found["image"], found["manifest"]["digest"]) == (mine, SMALL.digest)
    assert found["manifest"]["rootfs_logical_size"] == mine["size_bytes"]
    assert [each["digest"] for each in found["manifest"]["layers"]] == list(map(digest,
                                                                                SMALL.layers))

    assert own.api("POST", "/api/images/tag", {"source": "mine", "target": "too"}).status == 204
    assert own.api("DELETE", "/api/images/mine").status == 204
    assert set(listed(own)) == {"base", "too"}
    assert own.api("DELETE", "/api/images/too").status == 204
    assert listed(own)[SMALL.digest]["source"] == "dangling"
    assert listed(own)[SMALL.digest]["cached"]
    # Its blobs are still there.
    assert "is up to date" in own.cli("image", "pull", "small").stdout
    assert own.api("DELETE", "/api/images?ref=small:latest").status == 204
    assert set(listed(own)) == {"base", SMALL.digest}


@pytest.mark.parametrize("method, path, body, expected", [
    ("GET", "/inspect/nothing", None, (404, "IMAGE_NOT_FOUND")),
    ("GET", "/inspect/sha256:" + "0" * 64, None, (404, "IMAGE_NOT_FOUND")),
    ("GET", "/inspect/..%2Findex", None, (404, "IMAGE_NOT_FOUND")),
    ("GET", "/inspect", None, (400, "INVALID_REQUEST")),
    ("DELETE", "/nothing", None, (404, "IMAGE_NOT_FOUND")),
    ("DELETE", "/base", None, (409, "IMAGE_IN_USE")),
    ("POST", "/tag", {"source": "nothing", "target": "a"}, (404, "IMAGE_NOT_FOUND")),
    ("POST", "/tag", {"source": "base", "target": "../a"}, (400, "INVALID_REQUEST")),
    ("POST", "/tag", {"source": "base"}, (400, "INVALID_REQUEST")),
    ("POST", "/pull", "{", (400, "INVALID_REQUEST")),
    ("POST", "/pull", {"docker_ref": f"{CLOSED}/a"}, (400, "INVALID_REQUEST")),
    ("POST", "/pull", {"docker_ref": f"{CLOSED}/A", "tag": "a"}, (400, "INVALID_REQUEST")),
    ("POST", "/pull", {"docker_ref": f"{CLOSED}/a", "tag": "a"}, (500, "BACKEND_ERROR")),
    ("POST", "/push", {"source": "no", "destination": f"{CLOSED}/a"}, (404, "IMAGE_NOT_FOUND")),
])
def test_refusals(server, method, path, body, expected):
    assert refusal(server.api(method, f"/api/images{path}", body)) == expected


def test_docker_media_types_and_zstd_give_the_same_files(own, registry):
    docker = registry.add("docker:1", SMALL, "--format=v2s2")
    zstd = registry.add("zstd:1", Image(layer(file("zstd", b"unpacked" * 9)), how="zstd"))
    assert pull(own, docker, "docker").json["digest"] == registry.digest("docker:1")
    assert pull(own, zstd, "zstd").json["digest"] == registry.digest("zstd:1")
    assert b"unpacked" * 9 in open(listed(own)["zstd"]["path"], "rb").read()
    own.cli("image", "push", "docker", f"{registry.host}/docker:2")
    assert registry.digest("docker:2") == registry.digest("docker:1")


def test_progress_has_blobs_only_when_asked(own):
    def events(query, tag):
        return list(read_events(own.open(
            "POST", f"/api/images/pull{query}", {"docker_ref": "small", "tag": tag},
            {"Accept": "text/event-stream"}).getresponse()))

    first = events("?progress=blob", "a")
    assert first[-1] == ("complete", {"tag": "a", "digest": SMALL.digest})
    assert {data["id"] for _, data in first if data.get("status") == "done"} == {
        digest(each) for each in [SMALL.config, *SMALL.layers]}
    shutil.rmtree(own.state / "images")
    assert all(data["message"] and "kind" not in data for _, data in events("", "b")[:-1])


def test_the_commands(own, registry):
    assert json.loads(own.cli("image", "pull", "small", "--json").stdout) == {
        "tag": "small", "digest": SMALL.digest}
    own.cli("image", "tag", SMALL.digest[7:19], "copy")
    rows = [line.split() for line in own.cli("image", "ls").stdout.splitlines()]
    assert rows[0] == "IMAGE DIGEST SOURCE SIZE IN USE LAYERS".split()
    assert rows[1][:3] + rows[1][-2:] == ["copy", SMALL.digest[:19], "user", "no", "full"]
    assert SMALL.digest in own.cli("image", "inspect", "docker.io/library/small").stdout
    for history in (local(own, "history", "copy"),
                    own.cli("-s", "test", "image", "history", "copy")):
        assert [line[-6:] for line in history.stdout.splitlines()[1:]] == ["step 0", "step 1"]
    local(own, "push", "copy", f"{registry.host}/copy")
    assert registry.digest("copy") == SMALL.digest
    assert "add --force" in own.cli("image", "rm", "copy", "--json", check=False).stderr
    own.cli("image", "rm", "copy", input="n\n")
    assert "copy" in listed(own)
    own.cli("image", "rm", "copy", input="y\n")
    assert "copy" not in listed(own)


def test_save_and_load_agree_with_skopeo(own, tmp_path):
    theirs, ours = tmp_path / "theirs.tar", tmp_path / "ours.tar"
    run(["skopeo", "--insecure-policy", "copy", f"oci:{SMALL.write(tmp_path / 'oci')}:image",
         f"oci-archive:{theirs}:named"])
    loaded = local(own, "load", "-i", theirs, "--json")
    assert json.loads(loaded.stdout) == {"added": [SMALL.digest]}
    local(own, "save", "named", "-o", ours)
    # skopeo gives what it unpacks the archive's owner, which is root.
    run([*(["unshare", "--map-root-user"] if os.geteuid() else []),
         "skopeo", "--insecure-policy", "copy", f"oci-archive:{ours}", f"dir:{tmp_path}/out"])
    assert (tmp_path / "out/manifest.json").read_bytes() == SMALL.manifest
    piped = local(own, "save", "named", "-o", "-", text=False).stdout
    assert piped == ours.read_bytes()
    local(own, "load", "-i", "-", "--tag", "piped", input=piped, text=False)
    assert listed(own)["piped"]["digest"] == SMALL.digest
    assert local(own, "save", "nothing", "-o", ours, check=False).returncode == 1
    assert ours.read_bytes() == piped and not list(tmp_path.glob("*.tmp"))


def test_a_local_command_says_which_store_it_looked_for(own):
    said = local(own, "history", "mine", check=False).stderr
    assert f"there is no store in {own.state}/images" in said and "--config" in said


def test_a_bad_archive_adds_nothing(own):
    files = SMALL.files()
    blob = f"blobs/sha256/{digest(SMALL.layers[1])[7:]}"
    for archive, complaint in [
            (SMALL.archive()[:3500], "not a whole tar"),
            (layer(file("manifest.json", b"[]")), "skopeo copy docker-archive"),
            (layer(*(file(*each) for each in {**files, blob: b"x"}.items())), "does not match"),
            (layer(*(file(*each) for each in files.items() if each[0] != blob)), "is missing")]:
        done = local(own, "load", "-i", "-", input=archive, text=False, check=False)
        assert complaint in done.stderr.decode() and store_files(own) == {}


def test_base_survives_an_archive_and_a_registry_that_collects_garbage(make_server, tmp_path):
    parts = {name: name.encode() * 99 for name in ("rootfs.erofs", "vmlinux", "modules.cpio")}
    for name, content in parts.items():
        (tmp_path / name).write_bytes(content)
    first = make_server(env={"SHED_BASE_IMAGE_DIR": str(tmp_path),
                             "SHED_CACHE_DIR": str(tmp_path / "cache")})
    # It cannot boot, but the attempt brings it into the store.
    assert first.api("POST", "/api/sheds", {"name": "a"}).status == 500
    base = listed(first)["base"]["digest"]
    second, third = make_server(), make_server()
    local(first, "save", "base", "-o", tmp_path / "base.tar")
    local(second, "load", "-i", tmp_path / "base.tar")
    assert listed(second)["loaded-base"]["digest"] == base and not listed(second)["base"]["cached"]
    local(second, "load", "-i", tmp_path / "base.tar", "--tag", "base")
    with Registry() as registry:
        first.cli("image", "push", "base", f"{registry.host}/base")
        run(["docker-registry", "garbage-collect", "--delete-untagged", registry.config])
        third.cli("image", "pull", f"{registry.host}/base")
    assert listed(second)["base"]["digest"] == listed(third)["pulled-base"]["digest"] == base
    for each in (second, third):
        assert {f"blobs/sha256/{digest(part)[7:]}" for part in parts.values()} <= set(
            store_files(each))


def test_a_go_image_comes_without_layers_unless_asked(own, registry):
    boot = {"rootfs.erofs": b"root", "kernel": b"kernel", "initrd": b"initrd"}
    image = Image(layer(file("go")), extra=boot.values(),
                  annotations={f"io.shed.{key}.digest": digest(part) for key, part in boot.items()})
    push = {"source": "full", "destination": f"{registry.host}/go"}
    with Standin() as standin:
        standin.add(image)
        own.cli("image", "pull", f"{standin.host}/shed-fc-full")
        assert listed(own)["full"]["boot_only"] and standin.count(image.layers[0]) == 0
        assert refusal(own.api("POST", "/api/images/push", push)) == (409, "LAYERS_MISSING")
        own.cli("image", "pull", f"{standin.host}/shed-fc-full", "--with-layers")
        assert standin.count(b"root") == 1
    assert own.api("POST", "/api/images/push", push).json == push
    assert registry.digest("go") == image.digest


def test_tls_and_a_password(make_server, tmp_path):
    key, certificate, users = tmp_path / "key", tmp_path / "certificate", tmp_path / "users"
    run(["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256",
         "-nodes", "-keyout", key, "-out", certificate, "-subj", "/CN=test", "-addext",
         "subjectAltName=IP:127.0.0.1"])
    hashed = run(["perl", "-e", "print crypt 'p:ss', '$2b$04$' . '.' x 22"]).stdout
    users.write_text(f"ana:{hashed}")
    with Registry(http={"tls": {"key": str(key), "certificate": str(certificate)}},
                  auth={"htpasswd": {"realm": "test", "path": str(users)}}) as registry:
        ref = registry.add("private", SMALL, "--dest-creds=ana:p:ss")
        assert "certificate" in pull(make_server(), ref).json["error"]["message"]
        server = make_server(env={"SSL_CERT_FILE": str(certificate)})
        assert f"docker login {registry.host}" in pull(server, ref).json["error"]["message"]
        (server.home / ".docker").mkdir()
        (server.home / ".docker/config.json").write_text(json.dumps({"auths": {
            f"https://{registry.host}/v1/": {"auth": base64.b64encode(b"ana:p:ss").decode()}}}),
            encoding="utf-16")
        assert pull(server, ref).json["digest"] == SMALL.digest
        server.cli("image", "push", "pulled", f"{registry.host}/other")


def test_aliases_are_pulled_ahead_and_cannot_be_deleted(registry):
    ref = f"{registry.host}/library/small:latest"
    block = {"image_aliases": {"tiny": ref, "lost": f"{registry.host}/lost"}}
    with Server({FAST_BACKEND: block}) as server:
        def pull_images(*flags):
            return run(server.command("pull-images", *flags), env=server.env, check=False)

        assert "it has: lost, tiny" in pull_images("--variant", "x").stderr
        assert pull_images("--variant", "tiny").returncode == 0
        done = pull_images()
        assert SMALL.digest in done.stdout and "1 of 3 images" in done.stderr
        images = listed(server.start())
        assert (images[ref]["alias"], images[ref]["source"]) == ("tiny", "config")
        assert not images[f"{registry.host}/lost"]["cached"]
        assert server.api("GET", "/api/images/inspect/tiny").json["image"] == images[ref]
        for name in ("tiny", ref, SMALL.digest):
            path = "/api/images/" + urllib.parse.quote(name, safe="")
            assert refusal(server.api("DELETE", path)) == (409, "IMAGE_IN_USE")


def test_build_with_buildah(own, tmp_path):
    tools = tmp_path / "tools"
    tools.mkdir()
    for tool in "buildah", "newuidmap", "newgidmap":  # it needs the two without root
        (tools / tool).symlink_to(shutil.which(tool))
    (tmp_path / "storage.conf").write_text(
        f'[storage]\ndriver="vfs"\nrunroot="{tmp_path}/run"\ngraphroot="{tmp_path}/graph"\n'
        f'rootless_storage_path="{tmp_path}/graph"\n')
    project = tmp_path / "my project"
    project.mkdir()
    (project / "Dockerfile").write_text("not this one\n")
    (project / "Dockerfile.shed").write_text("FROM scratch\nCOPY note /\nENV BUILT=yes\n")
    (project / "note").write_text("built here")
    own.env.update(CONTAINERS_STORAGE_CONF=str(tmp_path / "storage.conf"), PATH=str(tmp_path))
    assert "none is installed" in local(own, "build", project, "-n", "a", check=False).stderr
    own.env["PATH"] = str(tools)
    local(own, "build", project, "-n", "built")
    content = open(listed(own)["built"]["path"], "rb").read()
    assert b"built here" in content and b"BUILT=yes" in content


def test_build_with_a_stand_in_for_docker_or_from_an_archive(own, tmp_path):
    (tmp_path / "made.tar").write_bytes(SMALL.archive("latest"))
    (tmp_path / "Dockerfile").touch()
    (tmp_path / "docker").write_text(
        f'#!/bin/sh\necho "$@" >{tmp_path}/arguments\nfor each; do case $each in\n'
        f'--output=type=oci,dest=*) cp {tmp_path}/made.tar "${{each#*dest=}}"; esac; done\n')
    (tmp_path / "docker").chmod(0o755)
    own.env["PATH"] = f"{tmp_path}:{own.env['PATH']}"
    local(own, "build", tmp_path, "-n", "a", "--target", "dev")
    assert f"--target=dev {tmp_path}" in (tmp_path / "arguments").read_text()
    local(own, "build", "-n", "b", "--from-oci-archive", tmp_path / "made.tar", "--source-ref",
          "example.test/b:1")
    images = listed(own)
    assert images["a"]["digest"] == SMALL.digest and "latest" not in images
    assert images["b"]["docker_ref"] == "example.test/b:1"
