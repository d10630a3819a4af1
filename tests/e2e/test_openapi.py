"""docs/openapi.yaml says what the code does. Server.api() checks every other test's responses."""
import contextlib
import json
import re
import urllib.parse

import jsonschema
import pytest

import oci
import openapi
from bus_clients import Listener, later
from harness import ROOT, read_events, wait_for
from openapi import DOCUMENT, OPERATIONS
from registries import Registry
from service import Service, dial, read_head, upgrade_request

STREAM = {"Accept": openapi.EVENTS}
SCOPES = {"NOTHING": [], "CONTROL": ["control"], "CREDENTIALS": ["credentials"],
          "EITHER": ["control", "credentials"]}
STATUSES = dict(re.findall(r"X\((\w+), (\d+)\)", (ROOT / "proto/errors.h").read_text()))


def schemas_in(node):
    """The outermost ones."""
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        if key == "schema":
            yield value
        elif key == "x-events":
            yield from value.values()
        elif isinstance(value, (dict, list)):
            yield from schemas_in(value)


def parts_of(schema):
    yield schema
    for part in (*schema.get("properties", {}).values(), schema.get("items"),
                 schema.get("additionalProperties")):
        if isinstance(part, dict):
            yield from parts_of(part)


def test_its_operations_and_scopes_are_the_route_tables():
    table = re.findall(r'{"([A-Z]+)",\s+"(/.*?)",\s+\w+,\s+NEEDS_(\w+)',
                       (ROOT / "actors/api/routes.c").read_text())
    assert {(each.method, each.path):
            [way["token"][0] for way in each.spec.get("security", DOCUMENT["security"])]
            for each in OPERATIONS} == {(method, path): SCOPES[need]
                                        for method, path, need in table}


def test_its_error_codes_are_the_servers():
    assert sorted(DOCUMENT["components"]["schemas"]["ErrorCode"]["enum"]) == sorted(STATUSES)
    for operation in OPERATIONS:
        for status, response in operation.responses.items():
            if status != "default":
                expected = {status} if int(status) >= 400 else set()
                assert {STATUSES[code] for code in openapi.codes_of(response)} == expected
    [common] = openapi.NO_ROUTE.responses.values()
    for status, row in re.findall(r"^\| (\d+) (.*)", common["description"], re.MULTILINE):
        assert {STATUSES[code] for code in openapi.codes_of({"description": row})} == {status}


def test_its_schemas_are_sound_and_those_of_responses_closed():
    keywords = {*jsonschema.Draft202012Validator.VALIDATORS, "description", "default", "examples"}
    for schema in schemas_in(DOCUMENT["paths"]):
        for part in parts_of(schema):
            assert part.keys() <= keywords, part
            assert {*part.get("required", ())} <= part.get("properties", {}).keys(), part
    for schema in schemas_in([each.responses for each in OPERATIONS]):
        for part in parts_of(schema):
            assert "properties" not in part or part["additionalProperties"] is False, part
    for path, item in DOCUMENT["paths"].items():
        assert [each["name"] for each in item.get("parameters", ())] == re.findall("{(.*?)}", path)


@pytest.mark.parametrize("target, status, media_type, body", [
    ("/api/sheds", 200, "application/json", '{"sheds":[],"more":1}'),
    ("/api/sheds", 200, "application/json", '{"sheds":[{"name":"a"}]}'),
    ("/api/sheds", 200, "text/plain", '{"sheds":[]}'),
    ("/api/sheds", 204, None, ""),
    ("/api/sheds", 404, "application/json", '{"error":{"code":"SHED_NOT_FOUND","message":""}}'),
    ("/api/sheds/a", 409, "application/json", '{"error":{"code":"SHED_NOT_FOUND","message":""}}'),
    ("/api/sheds/a/ports", 200, openapi.EVENTS, 'event: ports\ndata: {"ports":[80]}\n\n'),
    ("/api/unlisted", 200, "application/json", "{}")])
def test_a_response_that_strays_is_caught(target, status, media_type, body):
    with pytest.raises(AssertionError, match="against docs/openapi.yaml"):
        openapi.check("GET", target, status, media_type, body.encode())


class Tour:
    """Makes only requests that the file allows, and notes which successes it has seen."""

    def __init__(self, server):
        self.server = server
        self.seen = set()

    def note(self, operation, status, headers):
        assert status < 400
        self.seen.add((operation.spec["operationId"], str(status),
                       headers.get("Content-Type", "").partition(";")[0]))

    def call(self, method, target, body=None, headers=None):
        operation = openapi.find(method, target)
        query = urllib.parse.parse_qs(target.partition("?")[2])
        assert query.keys() <= {each["name"] for each in operation.spec.get("parameters", ())}
        if body:
            schema = operation.spec["requestBody"]["content"]["application/json"]["schema"]
            openapi.validate(body, {**schema, "additionalProperties": False})
        response = self.server.api(method, target, body, headers)
        assert b"event: error" not in response.body and response.status < 400, response.body
        self.note(operation, response.status, response.headers)
        return response.json

    def watch(self, target):
        """Checks the first event of a stream that does not end."""
        with contextlib.closing(self.server.open("GET", target, headers=STREAM)) as connection:
            response = connection.getresponse()
            name, data = next(read_events(response))
        assert name != "error", data
        openapi.find("GET", target).check_event(name, data)
        self.note(openapi.find("GET", target), response.status, response.headers)

    def images(self, registry):
        ref = registry.add("small:1", oci.Image(oci.layer(oci.file("a"))))
        for headers in (STREAM, None):
            self.call("POST", "/api/images/pull?progress=blob", {"docker_ref": ref, "tag": "small"},
                      headers)
            self.call("POST", "/api/images/push?progress=blob",
                      {"source": "small", "destination": f"{registry.host}/copy"}, headers)
        self.call("POST", "/api/images/tag", {"source": "small", "target": "twin"})
        self.call("GET", "/api/images")
        self.call("GET", "/api/images/inspect/base")
        self.call("GET", f"/api/images/inspect?ref={ref}")
        self.call("DELETE", "/api/images/twin")
        self.call("DELETE", f"/api/images?ref={ref}")
        assert self.call("POST", "/api/images/prune?dry_run=true")["deleted"]

    def ports(self):
        with Service(self.server, "one") as service:
            assert self.call("GET", "/api/sheds/one/ports")["ports"]
            self.watch("/api/sheds/one/ports")
            with dial(self.server.http_port, upgrade_request("one", service.port)) as peer:
                status = int(read_head(peer).split()[1])
        self.note(openapi.find("GET", f"/api/sheds/one/connect/{service.port}"), status, {})

    def sessions(self):
        self.server.ssh("one", "tmux new -d -s work cat")
        assert self.call("GET", "/api/sheds/one/sessions")["sessions"]
        self.call("GET", "/api/sessions")
        self.call("DELETE", "/api/sheds/one/sessions/work")

    def bus(self):
        listen = openapi.find("GET", "/api/plugins/listeners/tour/messages")
        wait_for(lambda: self.call("GET", "/api/plugins/sheds")["sheds"], "the shed's channel")
        with Listener(self.server, "tour") as listener:
            self.note(listen, listener.stream.status, listener.stream.headers)
            assert self.call("GET", "/api/plugins/listeners")["listeners"]
            asking = later(self.server.ssh, "one", "shed-agent publish --timeout 5m tour")
            request = listener.next()
            listen.check_event("message", request)
            self.call("POST", "/api/plugins/listeners/tour/respond",
                      {"in_reply_to": request["id"], "shed": request["shed"], "payload": 7})
            assert json.loads(asking.result().stdout) == 7

    def copies(self):
        self.call("POST", "/api/sheds/one/stop")
        for name, headers in ("plain", None), ("streamed", STREAM):
            self.call("POST", "/api/snapshots", {"name": name, "source_shed": "one"}, headers)
            self.call("POST", "/api/sheds/one/restore", {"snapshot": name}, headers)
            self.call("POST", "/api/sheds/one/fork", {"name": name, "cpus": 1}, headers)
            self.call("DELETE", f"/api/sheds/{name}")
        assert self.call("GET", "/api/snapshots")["snapshots"]
        self.call("GET", "/api/snapshots/plain")
        self.call("GET", "/api/system/df")
        self.call("POST", "/api/sheds/one/reset")
        assert self.call("POST", "/api/system/prune?dry_run=1&until=0s&only=one")["items"]
        self.call("DELETE", "/api/snapshots/plain")


def test_every_success_is_as_described(make_server, tmp_path):
    tour = Tour(make_server())
    tour.call("POST", "/api/sheds", {"name": "one", "local_dir": str(tmp_path)})
    for path in ("/api/info", "/api/ssh-host-key", "/metrics", "/api/sheds", "/api/sheds/one"):
        tour.call("GET", path)
    for path in ("/api/sheds/one/logs", "/api/sheds/one/logs/console"):
        tour.call("GET", path)
        tour.watch(path)
    with Registry() as registry:
        tour.images(registry)
    tour.ports()
    tour.sessions()
    tour.bus()
    tour.copies()
    tour.call("POST", "/api/sheds/one/start")
    tour.call("POST", "/api/sheds/one/stop", headers=STREAM)
    tour.call("POST", "/api/sheds/one/start", headers=STREAM)
    tour.call("POST", "/api/sheds", {"name": "two"}, STREAM)
    assert tour.seen == {(each.spec["operationId"], status, media_type) for each in OPERATIONS
                         for status, response in each.responses.items() if status[0] in "12"
                         for media_type in response.get("content", [""])}


def test_df_and_inspect_tell_what_the_default_image_boots_with(make_server, tmp_path):
    def boot_files(server):
        usage = server.api("GET", "/api/system/df").json
        counted = sum(each["size"]["logical_bytes"] for each in usage["images"])
        return ({key: open(usage[key]["path"], "rb").read()
                 for key in ("kernel", "initrd") if key in usage},
                usage["totals"]["images"]["logical_bytes"] - counted)

    def load(tag, image):
        server.cli("image", "load", "-i", "-", "-t", tag, "-c", server.config_file,
                   input=image.archive(), text=False)
        return server.api("GET", f"/api/images/inspect/{tag}").json["manifest"]

    fallback = tmp_path / "vmlinux"
    server = make_server({"default_backend": "qemu",
                          "qemu": {"default_image": "mine", "kernel_path": str(fallback)}})
    assert boot_files(server) == ({}, 0)
    fallback.write_bytes(b"fallback")
    assert boot_files(server) == ({"kernel": b"fallback"}, 8)
    parts = {"rootfs.erofs": b"root", "kernel": b"own kernel", "initrd": b"own initrd"}
    assert "shed_ext_version" not in load("mine", oci.Image(extra=parts.values(), annotations={
        f"io.shed.{key}.digest": oci.digest(part) for key, part in parts.items()}))
    assert boot_files(server) == ({"kernel": b"own kernel", "initrd": b"own initrd"}, 0)
    version = server.api("GET", "/api/info").json["version"]
    assert load("plain", oci.Image(oci.layer(oci.file("a"))))["shed_ext_version"] == f"v{version}"
