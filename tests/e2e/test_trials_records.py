"""A record that is damaged, or from a newer release, costs only what it describes."""
import json

import pytest

import oci
from harness import run
from trials import LONG, SMALL, Host, settings

pytestmark = pytest.mark.container

DAMAGE = {
    "cut": lambda text: text[:40],
    "zeros": lambda text: "\0" * len(text),
    "newer": lambda text: json.dumps({"version": 99, "schemaVersion": 99}),
}


@pytest.fixture
def host(make_server):
    with Host(make_server(settings("container"))) as made:
        yield made


def test_sheds_and_snapshots_keep_their_disks_and_images_through_a_prune(host):
    server, originals = host.server, {}
    hows = list(DAMAGE) if LONG else ["cut", "newer"]
    for how in hows:
        for kind in "shed", "snapshot":
            name = f"{host.prefix}-{how}-{kind}"
            host.add_image(name, oci.file("home/shed/origin", name.encode()))
            server.create(name, image=name)
            host.do("stop", name)
            record = host.folder(name) / "metadata.json"
            if kind == "snapshot":
                host.do("snapshot", name, name)
                host.do("delete", name)
                record = server.state / "snapshots" / name / "snapshot.json"
            originals[record] = record.read_text()
            record.write_text(DAMAGE[how](originals[record]))
    host.add_image("unused", oci.file("unused"))
    server.stop()
    server.start()

    report = server.api("POST", "/api/system/prune?until=0s").json
    assert [each["tags"] for each in report["items"]] == [["unused"]]
    statuses = sorted(each["status"] for each in host.sheds().values())
    assert statuses == ["error"] * len(hows) + ["running"]
    assert len(server.api("GET", "/api/snapshots").json["warnings"]) == len(hows)
    refused = server.api("POST", "/api/sheds",
                         {"name": "no", "from_snapshot": f"{host.prefix}-newer-snapshot"})
    assert "upgrade shed-server" in refused.json["error"]["message"]
    assert server.api("GET", "/api/system/df").status == 200
    host.do("fork", host.first, f"{host.prefix}-unharmed")

    for record, text in originals.items():
        assert record.read_text() != text
        record.write_text(text)
    server.stop()
    server.start()
    for record in originals:
        name = record.parent.name
        if record.name == "snapshot.json":
            server.create(name, from_snapshot=name)
        assert server.ssh(name, "cat origin").stdout == name


def test_the_index_of_images_is_rebuilt_unless_it_is_newer(host):
    server, index = host.server, host.server.state / "images/index.json"
    digest, whole = host.images()[SMALL], index.read_text()
    for how in "cut", "zeros":
        index.write_text(DAMAGE[how](whole))
        host.do("prune-images", None)
        host.do("tag", how, SMALL)
        for tag in how, SMALL:
            manifest = run(["skopeo", "inspect", "--raw", f"oci:{index.parent}:{tag}"], text=False)
            assert oci.digest(manifest.stdout) == digest
    index.write_text(newer := DAMAGE["newer"](whole))
    before = oci.store_files(server)
    for call in ("tag", "refused", SMALL), ("prune-images", None):
        assert b"needs a newer shed-server" in server.api(*host.request(*call)).body
    host.do("create", f"{host.prefix}-second")
    assert index.read_text() == newer and oci.store_files(server) == before


def test_a_damaged_tag_costs_only_that_name(host):
    host.do("tag", "other", SMALL)
    (host.server.state / "images/tags/other.json").write_text("{")
    assert set(host.images()) == {SMALL}
    host.do("prune-images", None)
    host.do("create", f"{host.prefix}-second")
    host.do("tag", "other", SMALL)
    assert set(host.images()) == {SMALL, "other"}
