"""Registries on loopback: Debian's docker-registry, and one that misbehaves to order."""
import collections
import http.server
import pathlib
import socket
import subprocess
import tempfile
import threading

import yaml

from harness import free_ports, run, wait_for
from oci import digest


class Registry:
    def __init__(self, http=None, **config):
        self.scratch = tempfile.TemporaryDirectory(prefix="shed-registry-")
        self.dir = pathlib.Path(self.scratch.name)
        [self.port] = free_ports(1)
        self.host = f"127.0.0.1:{self.port}"
        self.config = self.dir / "config.yml"
        self.config.write_text(yaml.safe_dump({
            "version": "0.1", "http": {"addr": self.host, **(http or {})},
            "storage": {"filesystem": {"rootdirectory": str(self.dir / "data")}}, **config}))

    def __enter__(self):
        self.process = subprocess.Popen(["docker-registry", "serve", self.config],
                                        stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        wait_for(self.listens, "the registry")
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        self.scratch.cleanup()

    def listens(self):
        assert self.process.poll() is None
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def add(self, name, image, *flags):
        """Pushes with skopeo, and returns the reference."""
        with tempfile.TemporaryDirectory() as folder:
            run(["skopeo", "--insecure-policy", "copy", "-q", "--dest-tls-verify=false", *flags,
                 f"oci:{image.write(pathlib.Path(folder))}:image", f"docker://{self.host}/{name}"])
        return f"{self.host}/{name}"

    def digest(self, name):
        return digest(run(["skopeo", "inspect", "--raw", "--tls-verify=false",
                           f"docker://{self.host}/{name}"], text=False).stdout)


Seen = collections.namedtuple("Seen", "path headers body")


class Handler(http.server.BaseHTTPRequestHandler):
    def answer(self, status, body=b"", headers=None, length=None):
        self.send_response(status)
        for name, value in {"Content-Length": length or len(body), **(headers or {})}.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)
        return True

    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.seen.append(Seen(self.path, self.headers, body))
        self.key = self.path.rpartition("/")[2]
        self.blob = self.server.content.get(self.key)
        if self.server.meddle(self):
            return
        start = int(self.headers.get("Range", "bytes=0-")[6:-1])
        if self.blob is None:
            self.answer(404, b'{"errors": [{"message": "manifest unknown"}]}')
        else:
            self.answer(206 if start else 200, self.blob[start:])

    do_POST = do_GET

    def log_message(self, *_):
        pass


class Standin(http.server.ThreadingHTTPServer):
    """Serves `content` by the last word of the path, unless `meddle(request)` has answered."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.host = f"127.0.0.1:{self.server_port}"
        self.content, self.seen = {"": b"{}"}, []
        self.meddle = lambda request: False

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.01,)).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def handle_error(self, *_):
        """A client that hangs up is part of the tests."""

    def add(self, image, tag="latest"):
        self.content.update({**image.blobs, tag: image.manifest})
        return f"{self.host}/some/image:{tag}"

    def count(self, content):
        return sum(each.path.endswith(digest(content)) for each in self.seen)
