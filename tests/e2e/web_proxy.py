"""A shed-ext-proxy-host, a web service for it to reach, and a stand-in for the host's prox."""
import contextlib
import hashlib
import http.client
import http.server
import json
import queue
import socketserver
import subprocess
import threading

import yaml

from harness import BIN, Response, free_ports, run, wait_for

PROGRAM = BIN / "shed-ext-proxy-host"
PATIENCE = 120
BLOCK = bytes(range(256)) * 4096


class Proxy:
    def __init__(self, server, **config):
        self.server = server
        self.port, = free_ports(1)
        self.config_file = server.dir / f"proxy-{self.port}.yaml"
        self.log_file = self.config_file.with_suffix(".log")
        self.config_file.write_text(yaml.safe_dump({
            "shed_server": f"http://127.0.0.1:{server.http_port}", "listen": self.port, **config}))
        self.argv = [PROGRAM, "--config", self.config_file]

    def __enter__(self):
        with open(self.log_file, "wb") as log:
            self.process = subprocess.Popen(self.argv, env=self.server.env, stderr=log)

        def ready():
            assert self.process.poll() is None, self.log()
            return "connected to the server's bus" in self.log()

        try:
            wait_for(ready, "the proxy")
        except BaseException:
            self.process.kill()
            self.process.wait()
            raise
        return self

    def __exit__(self, *_):
        """Under the sanitizers, a leak fails this."""
        self.process.terminate()
        assert self.process.wait(PATIENCE) == 0, self.log()

    def log(self):
        return self.log_file.read_text()

    def status(self):
        return json.loads(run([*self.argv, "status", "--json"], env=self.server.env).stdout)

    def names(self):
        return {(each["hostname"], each["shed"]) for each in self.status()["routes"]}

    def connect(self):
        return contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.port, PATIENCE))

    def ask(self, host, path="/", method="GET", body=None, headers=None):
        with self.connect() as connection:
            connection.request(method, path, body, {"Host": host, **(headers or {})})
            response = connection.getresponse()
            content = response.read()
        is_json = response.headers["Content-Type"] == "application/json"
        return Response(response.status, response.headers, content,
                        json.loads(content) if is_json and content else None)


class JsonHandler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def log_message(self, *_):
        pass

    def answer(self, value, status=200):
        body = json.dumps(value).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", len(body))
        self.end_headers()
        self.wfile.write(b"" if self.command == "HEAD" else body)

    def body(self):
        if self.headers["Transfer-Encoding"]:
            while size := int(self.rfile.readline(), 16):
                yield self.rfile.read(size + 2)[:-2]
            self.rfile.readline()
        else:
            yield self.rfile.read(int(self.headers["Content-Length"] or 0))


class Threaded(socketserver.ThreadingMixIn):
    daemon_threads = True
    request_queue_size = 128

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class SiteHandler(JsonHandler):
    """Describes a request, unless its path asks for something else."""
    served = 0

    def do_GET(self):
        self.server.paths.append(self.path)
        self.served += 1
        with contextlib.suppress(ConnectionError):
            getattr(self, "page_" + self.path.split("/")[1], self.describe)()

    do_POST = do_HEAD = do_GET

    def describe(self):
        digest = hashlib.sha256(b"".join(self.body())).hexdigest()
        self.answer({"path": self.path, "headers": dict(self.headers), "sha256": digest,
                     "connection": self.client_address[1]})

    def page_script(self):
        """Sends what the test gives it, and closes at None."""
        self.close_connection = True
        while (part := self.server.script.get(timeout=PATIENCE)) is not None:
            self.wfile.write(part)

    def page_forgetful(self):
        """Closes a kept-alive connection just as it is used again."""
        self.close_connection = self.served > 1
        if not self.close_connection:
            self.describe()

    def page_hang(self):
        self.close_connection = True
        self.rfile.read()
        self.server.paths.append("hung up")

    def page_flood(self):
        self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % (128 * len(BLOCK)))
        self.connection.settimeout(0.5)
        for _ in range(128):
            rest = memoryview(BLOCK)
            while rest:
                try:
                    rest = rest[self.connection.send(rest):]
                except TimeoutError:
                    self.server.paths.append("held back")
        self.connection.settimeout(None)


class Site(Threaded, socketserver.TCPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), SiteHandler)
        self.port = self.server_address[1]
        self.paths = []
        self.script = queue.Queue()

    def play(self, *parts):
        for part in parts:
            self.script.put(part)


@contextlib.contextmanager
def offered(server, shed, ports):
    """Makes each port of the shed in `ports` lead to a port of this machine."""
    options = ["-o", "ExitOnForwardFailure=yes"]
    for inside, outside in ports.items():
        options += ["-R", f"{inside}:127.0.0.1:{outside}"]
    with subprocess.Popen(server.ssh_command(shed, "echo; cat", options=options), env=server.env,
                          stdin=subprocess.PIPE, stdout=subprocess.PIPE) as ssh:
        try:
            assert ssh.stdout.readline() == b"\n"
            yield
        finally:
            ssh.kill()


class ProxHandler(JsonHandler):
    def do_GET(self):
        self.answer({"/health": {"status": "ok", "version": Prox.VERSION},
                     "/api/v1/routes": {"routes": list(self.server.routes)}}[self.path])

    def do_POST(self):
        request = json.loads(b"".join(self.body()))
        if self.path == "/api/v1/deregister":
            self.server.routes = [each for each in self.server.routes
                                  if each["project_dir"] != request["project_dir"]]
            return self.answer({"removed": None})
        if request["version"] != Prox.VERSION:
            return self.answer({"error": "version mismatch", "code": "VERSION_MISMATCH"}, 409)
        new = [{"hostname": f"{name}.{request['domain']}", "port": request[f"{protocol}_port"],
                "protocol": protocol, "target": target, "project_dir": request["project_dir"],
                "pid": request["pid"]}
               for name, target in request["services"].items()
               for protocol in ("http", "https") if request.get(f"{protocol}_port")]
        if not new or any(old["project_dir"] == each["project_dir"]
                          or (old["hostname"], old["port"]) == (each["hostname"], each["port"])
                          for old in self.server.routes for each in new):
            return self.answer({"error": "already taken", "code": "REGISTRATION_CONFLICT"}, 409)
        self.server.routes = self.server.routes + new
        self.answer({"registered": [each["hostname"] for each in new]})


class Prox(Threaded, socketserver.UnixStreamServer):
    """The registry of a prox daemon, which serves none of its routes."""
    VERSION = "0.9-test"

    def __init__(self, path, routes=()):
        super().__init__(str(path), ProxHandler)
        self.routes = list(routes)

    def urls(self):
        return {"{protocol}://{hostname}:{port}".format(**each) for each in self.routes}
