"""Pulls from registries that are slow, wrong or wary, and onto a disk that is full."""
import base64
import concurrent.futures
import itertools
import json
import os
import pathlib
import random
import signal
import subprocess
import threading
import types
import urllib.parse

import pytest

from harness import Server, read_events, run, wait_for
from oci import ARCH, OTHER_ARCH, Image, digest, file, index, layer, listed, pull, store_files
from registries import Standin

_seeds = itertools.count()


def fresh(size=100_000, **options):
    """An image that no store has."""
    return Image(layer(file("noise", random.Random(next(_seeds)).randbytes(size))), **options)


@pytest.fixture(scope="module")
def puller():
    with Server() as made:
        made.env["PATH"] = f"{made.home}:{made.env['PATH']}"
        (made.home / ".docker").mkdir()
        yield made.start()


@pytest.fixture
def standin(puller):
    (puller.home / ".docker/config.json").unlink(missing_ok=True)
    with Standin() as made:
        yield made


def fails(server, ref):
    """The message of a pull that leaves the store as it was."""
    before = store_files(server)
    response = pull(server, ref, "failed")
    assert response.status == 500 and store_files(server) == before
    return response.json["error"]["message"]


def streaming(server, ref, tag="pulled"):
    return server.open("POST", "/api/images/pull", {"docker_ref": ref, "tag": tag},
                       {"Accept": "text/event-stream"})


def test_wrong_content(puller, standin):
    image = fresh()
    ref, name = standin.add(image), digest(image.layers[0])
    standin.content[name] = bytes(len(image.layers[0]))
    assert f"blob {name}: its content does not match its digest" in fails(puller, ref)
    standin.content[name] = image.layers[0] + b"more"
    assert "longer than the" in fails(puller, ref)
    standin.content[image.digest] = image.manifest + b" "
    assert "does not match its digest" in fails(puller, f"{ref}@{image.digest}")
    assert "answers 404: manifest unknown" in fails(puller, ref + "-not")
    for manifest, complaint in [(b"<html>", "unreadable"), (b'{"schemaVersion": 1}', "version 2"),
                                (b" " * 5_000_000, "over the limit")]:
        standin.content["latest"] = manifest
        assert complaint in fails(puller, ref)


def test_a_download_resumes_or_says_that_it_was_cut_off(puller, standin):
    image = fresh()
    ref, blob = standin.add(image), image.layers[0]
    standin.meddle = lambda request: request.blob == blob and request.answer(
        200, blob[:999], length=len(blob))
    assert "the download was cut off (tried 5 times)" in fails(puller, ref)
    standin.meddle = lambda request: (request.blob == blob and "Range" not in request.headers
                                      and request.answer(200, blob[:999], length=len(blob)))
    assert pull(puller, ref).json["digest"] == image.digest
    assert standin.seen[-1].headers["Range"] == "bytes=999-"


def test_a_busy_registry_is_given_time(puller, standin):
    ref = standin.add(fresh())
    refusals = [(503, b""), (429, b"", {"Retry-After": 1})]
    standin.meddle = lambda request: request.key and refusals and request.answer(*refusals.pop())
    events = list(read_events(streaming(puller, ref).getresponse()))
    assert events[0][1]["message"] == f"Trying again in 1s: {standin.host} answers 429"
    assert events[-1][0] == "complete"
    refusals.append((429, b"", {"Retry-After": 7200}))
    assert "it asks to try again in 2h" in fails(puller, ref)


def test_the_right_architecture_is_chosen_and_a_wrong_one_costs_no_download(puller, standin):
    ours, theirs = fresh(), fresh(arch=OTHER_ARCH)
    standin.add(ours)
    ref = standin.add(theirs)
    assert f"built for linux/{OTHER_ARCH}, not for linux/{ARCH}" in fails(puller, ref)
    assert standin.count(theirs.layers[0]) == 0
    standin.content["latest"] = index(theirs)
    assert f"no build for linux/{ARCH}; it has: linux/{OTHER_ARCH}" in fails(puller, ref)
    standin.content["latest"] = index(theirs, ours)
    assert pull(puller, ref).json["digest"] == ours.digest
    assert pull(puller, ref, "other", platform=f"linux/{OTHER_ARCH}").status == 200
    manifest = puller.api("GET", f"/api/images/inspect?ref={ref}").json["manifest"]
    assert (manifest["arch"], manifest["source_ref_digest"]) == (ARCH, digest(index(theirs, ours)))
    refused = puller.api("POST", "/api/sheds", {"name": "a", "image": "other"})
    assert refused.status == 400 and "cannot run here" in refused.json["error"]["message"]


def test_a_bomb(puller, standin):
    header = file("zeros", size=64 << 30)[0].tobuf()
    image = Image(header + bytes(1 << 20), how="zstd")
    assert "decompression bomb" in fails(puller, standin.add(image))


@pytest.mark.skipif(os.geteuid() != 0, reason="mounting a small disk takes root")
def test_a_full_disk(make_server, standin):
    server = make_server(start=False)
    (server.state / "images").mkdir(parents=True)
    server.prefix = ["unshare", "-m", "sh", "-c",
                     'mount -t tmpfs -o size=1m none "$0" && exec "$@"',
                     str(server.state / "images")]
    server.start()
    seen = types.SimpleNamespace(
        state=pathlib.Path(f"/proc/{server.process.pid}/root{server.state}"))
    assert pull(server, standin.add(fresh())).status == 200
    before = store_files(seen)
    # One runs out while it is downloaded, and the other while it is unpacked.
    for size in (2_000_000, 500_000):
        assert "No space left" in pull(server, standin.add(fresh(size))).json["error"]["message"]
        assert store_files(seen) == before


@pytest.mark.parametrize("way", ["auths", "credHelpers", "credsStore", "identitytoken"])
def test_a_token_is_fetched_renewed_and_shown_to_no_other_host(puller, standin, way):
    image, tokens = fresh(), []
    basic = base64.b64encode(b"ana:hunter2").decode()
    helper = puller.home / "docker-credential-test"
    helper.write_text(f'#!/bin/sh\n[ "$1 $(cat)" = "get {standin.host}" ] || exit 1\n'
                      'echo noise >&2\necho \'{"Username": "ana", "Secret": "hunter2"}\'\n')
    helper.chmod(0o755)
    (puller.home / ".docker/config.json").write_text(json.dumps({
        "auths": {"auths": {standin.host: {"auth": basic}}},
        "credHelpers": {"credHelpers": {standin.host: "test"}, "credsStore": "absent"},
        "credsStore": {"credsStore": "test"},
        "identitytoken": {"auths": {standin.host: {"identitytoken": "hunter2"}}}}[way]))

    def issue(request):
        form = urllib.parse.parse_qs(issuer.seen[-1].body.decode() or request.path.split("?")[1])
        if (request.headers["Authorization"] != f"Basic {basic}"
                and form.get("refresh_token") != ["hunter2"]):
            return request.answer(401)
        tokens.append(f"{form['scope'][0]}@{form['service'][0]}")
        return request.answer(200, json.dumps({"token": f"t{len(tokens)}"}).encode())

    def guard(request):
        # The first token is good for the manifest only.
        if request.headers["Authorization"] != f"Bearer t{1 + ('blobs' in request.path)}":
            return request.answer(401, headers={
                "WWW-Authenticate": f'Bearer service="a, b",realm="http://{issuer.host}/token"'})
        return "blobs" in request.path and request.answer(
            307, headers={"Location": f"http://{storage.host}/{request.key}"})

    with Standin() as issuer, Standin() as storage:
        issuer.meddle, standin.meddle = issue, guard
        storage.add(image)
        assert pull(puller, standin.add(image)).json["digest"] == image.digest
    assert tokens == ["repository:some/image:pull@a, b"] * 2
    assert storage.seen and not any("Authorization" in each.headers for each in storage.seen)
    assert "hunter2" not in puller.log()


def test_bad_redirects_and_helpers(puller, standin, tmp_path):
    ref = standin.add(fresh())
    for place, complaint in [("/v2/again", "redirects more than 10 times"),
                             (f"ftp://{standin.host}/", "not HTTPS"),
                             (f"file://{tmp_path}", "not HTTPS")]:
        standin.meddle = lambda request: request.answer(302, headers={"Location": place})
        assert complaint in fails(puller, ref)
    standin.meddle = lambda request: request.answer(401, headers={"WWW-Authenticate": "Basic"})
    (puller.home / ".docker/config.json").write_text('{"credsStore": "absent"}')
    assert "docker-credential-absent, which is not on PATH" in fails(puller, ref)


def hold_back(standin, blob):
    """Its download waits for the event that is returned."""
    gate = threading.Event()
    standin.meddle = lambda request: request.blob == blob and not gate.wait(120)
    return gate


def test_layers_come_side_by_side(puller, standin):
    image = Image(*(layer(file(f"side-{n}")) for n in range(3)))
    together = threading.Barrier(3, timeout=120)
    standin.meddle = lambda request: request.blob in image.layers and together.wait() < 0
    assert pull(puller, standin.add(image)).status == 200 and not together.broken


def test_two_pulls_share_the_work(puller, standin):
    image = fresh()
    ref, gate = standin.add(image), hold_back(standin, image.layers[0])
    with concurrent.futures.ThreadPoolExecutor() as pool:
        first = pool.submit(pull, puller, ref, "first")
        wait_for(lambda: standin.count(image.layers[0]), "the first download")
        second = read_events(streaming(puller, ref, "second").getresponse())
        assert "Waiting for another pull" in next(second)[1]["message"]
        gate.set()
        assert first.result().status == 200 and list(second)[-1][0] == "complete"
    assert standin.count(image.layers[0]) == 1
    assert listed(puller)["first"]["digest"] == listed(puller)["second"]["digest"]


@pytest.mark.parametrize("ending", ["client", "server"])
def test_a_pull_ends_with_its_client_or_its_server(make_server, standin, ending):
    server, image = make_server(), fresh()
    gate = hold_back(standin, image.layers[0])
    connection = streaming(server, standin.add(image))
    wait_for(lambda: standin.count(image.layers[0]), "the download")
    server.kill() if ending == "server" else connection.close()
    wait_for(lambda: not os.listdir(server.state / "images/staging"), "the stage to go")
    gate.set()
    assert store_files(server) == {}


def test_a_pull_mends_a_damaged_image_and_clears_a_dead_stage(puller, standin):
    image = fresh()
    ref = standin.add(image)
    pull(puller, ref)
    rootfs = pathlib.Path(listed(puller)["pulled"]["path"])
    rootfs.unlink()
    stored = rootfs.with_name(digest(image.layers[0])[7:])
    stored.unlink()
    stored.write_bytes(bytes(len(image.layers[0])))
    (puller.state / "images/staging/dead").mkdir()
    assert not listed(puller)["pulled"]["cached"]
    assert pull(puller, ref).status == 200
    assert rootfs.exists() and stored.read_bytes() == image.layers[0]
    assert not os.listdir(puller.state / "images/staging")


def test_the_server_loads_neither_libcurl_nor_libarchive(puller, standin):
    assert pull(puller, standin.add(fresh())).status == 200
    assert run(["grep", "-cE", "libcurl|libarchive", f"/proc/{puller.process.pid}/maps"],
               check=False).stdout == "0\n"


def test_a_prune_takes_nothing_from_a_pull(make_server, standin):
    server, shared = make_server(), layer(file("shared"))
    old, new = Image(shared), Image(shared, layer(file("new")))
    pull(server, standin.add(old, "old"), "old")
    gate = hold_back(standin, new.layers[1])
    events = read_events(server.open(
        "POST", "/api/images/pull?progress=blob", {"docker_ref": standin.add(new), "tag": "new"},
        {"Accept": "text/event-stream"}).getresponse())
    next(data for _, data in events if data.get("status") == "exists")
    assert [each["digest"] for each in server.api("POST", "/api/images/prune").json["deleted"]] == [
        old.digest]
    gate.set()
    assert list(events)[-1][0] == "complete" and standin.count(new.layers[0]) == 1
    assert listed(server)["new"]["cached"] and "boot_only" not in listed(server)["new"]


def test_a_terminal_shows_a_bar_and_ctrl_c_ends_the_pull(make_server, standin):
    server, image = make_server(), fresh()
    gate = hold_back(standin, image.layers[0])
    ours, theirs = os.openpty()
    with subprocess.Popen(["setsid", "--ctty", *server.cli_command("image", "pull",
                                                                   standin.add(image))],
                          env={**server.env, "TERM": "xterm"}, stdin=theirs, stdout=theirs,
                          stderr=theirs) as process:
        os.close(theirs)
        shown = b""
        while f"{digest(image.layers[0])[7:19]}  [".encode() not in shown:
            shown += os.read(ours, 4096)
        os.write(ours, b"\x03")
        assert process.wait(120) == -signal.SIGINT
    os.close(ours)
    wait_for(lambda: not os.listdir(server.state / "images/staging"), "the stage to go")
    gate.set()
