"""Holds the server's responses to docs/openapi.yaml."""
import functools
import json
import pathlib
import re

import jsonschema
import yaml

FILE = pathlib.Path(__file__).resolve().parents[2] / "docs/openapi.yaml"
EVENTS = "text/event-stream"
# These come from the HTTP library, as pages of its own.
OVERLONG_HEAD = (414, 431)


def resolve(node, root):
    """Writes out every $ref. The library's own lookup is slow, and no two threads may share it."""
    if isinstance(node, list):
        return [resolve(each, root) for each in node]
    if not isinstance(node, dict):
        return node
    own = {key: resolve(value, root) for key, value in node.items() if key != "$ref"}
    if "$ref" not in node:
        return own
    target = resolve(functools.reduce(dict.__getitem__, node["$ref"].split("/")[1:], root), root)
    if "required" in own and "required" in target:
        own["required"] += target["required"]
    return {**target, **own}


def codes_of(response):
    return set(re.findall(r"`([A-Z_]+)`", response["description"]))


def validate(value, schema):
    error = next(jsonschema.Draft202012Validator(schema).iter_errors(value), None)
    assert not error, f"at {list(error.absolute_path)}: {error.message}"


class Operation:
    def __init__(self, method, path, spec):
        self.method, self.path, self.spec = method, path, spec
        self.pattern = re.compile(re.sub(r"{\w+}", "[^/]+", path) + "/?")
        self.responses = spec["responses"]

    def check_code(self, code, status=None):
        """An event has no status, so it may bring the code of any."""
        listed = [each for key, each in self.responses.items()
                  if status is None or key in (status, "default")]
        assert any(code in codes_of(each) for each in listed), f"{code} is not among its codes"

    def check_event(self, name, data):
        events = self.responses["200"]["content"][EVENTS]["x-events"]
        assert name in events, f"it has no event '{name}'"
        validate(data, events[name])
        if name == "error":
            self.check_code(data["code"])

    def check(self, status, media_type, body):
        key = str(status)
        assert key in self.responses or status >= 400, "it has no such status"
        content = self.responses.get(key, self.responses["default"]).get("content")
        if not content:
            assert not body, "it has no body"
            return
        assert media_type in content, f"it does not answer in {media_type}"
        if media_type == EVENTS:
            for name, data in re.findall(rb"^event: (.*)\ndata: (.*)$", body, re.MULTILINE):
                self.check_event(name.decode(), json.loads(data))
        elif media_type == "application/json":
            value = json.loads(body)
            validate(value, content[media_type]["schema"])
            if status >= 400:
                self.check_code(value["error"]["code"], key)


_written = yaml.load(FILE.read_text(), yaml.CSafeLoader)
DOCUMENT = resolve(_written, _written)
OPERATIONS = [Operation(method.upper(), path, spec) for path, item in DOCUMENT["paths"].items()
              for method, spec in item.items() if method != "parameters"]
NO_ROUTE = Operation("", "", {"responses": {
    "default": DOCUMENT["components"]["responses"]["AnyError"]}})


def find(method, target):
    path = target.partition("?")[0]
    return next((each for each in OPERATIONS
                 if each.method == method and each.pattern.fullmatch(path)), NO_ROUTE)


# Tests poll, and so get the same answer again and again.
@functools.lru_cache(64)
def check(method, target, status, content_type, body):
    if status in OVERLONG_HEAD or method == "HEAD":
        return
    try:
        find(method, target).check(status, (content_type or "").partition(";")[0], body)
    except AssertionError as error:
        raise AssertionError(f"{method} {target[:200]} answered {status}, against docs/{FILE.name}:"
                             f" {error}\n{body[:2000]}") from None
