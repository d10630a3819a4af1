"""Real git, served from a network namespace: over HTTP with a password, and over SSH."""
import base64
import contextlib
import getpass
import http.server
import os
import pathlib
import socketserver
import subprocess
import tempfile
import threading

from harness import run

USER, PASSWORD = "robot", "p@ss/w0rd'$(x)"


class Http(http.server.BaseHTTPRequestHandler):
    """Repositories under /private/ need the password, and /echo/ refuses by quoting it."""

    def do_GET(self):
        path, _, query = self.path.partition("?")
        login = "Basic " + base64.b64encode(f"{USER}:{PASSWORD}".encode()).decode()
        if path.startswith("/private/") and self.headers["Authorization"] != login:
            head, body = b"Status: 401\r\nWWW-Authenticate: Basic realm=git", b""
        elif path.startswith("/echo/"):
            head, body = b"Status: 403\r\nContent-Type: text/plain", f"no {PASSWORD}\n".encode()
        else:
            env = {"GIT_PROJECT_ROOT": self.server.root, "GIT_HTTP_EXPORT_ALL": "1",
                   "PATH_INFO": path, "QUERY_STRING": query, "REQUEST_METHOD": self.command,
                   "CONTENT_TYPE": self.headers.get("Content-Type", ""),
                   "GIT_PROTOCOL": self.headers.get("Git-Protocol", "")}
            request = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            answer = run(["git", "http-backend"], input=request, text=False, check=False,
                         env={**self.server.env, **env})
            head, _, body = answer.stdout.partition(b"\r\n\r\n")
        headers = dict(line.split(": ", 1) for line in head.decode().splitlines())
        self.send_response(int(headers.pop("Status", "200").split()[0]))
        for name, value in {**headers, "Content-Length": len(body)}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    do_POST = do_GET

    def log_message(self, *_):
        pass


class Ssh(socketserver.BaseRequestHandler):
    def handle(self):
        self.request.setblocking(True)
        subprocess.run(["/usr/sbin/sshd", "-i", "-f", self.server.root / "sshd_config"],
                       stdin=self.request, stdout=self.request, stderr=subprocess.DEVNULL,
                       timeout=120)


class GitServer(contextlib.ExitStack):
    def __init__(self, namespace, address):
        super().__init__()
        self.address = address
        self.root = pathlib.Path(self.enter_context(tempfile.TemporaryDirectory()))
        self.env = {"PATH": os.environ["PATH"], "HOME": str(self.root)}
        for key in "host", "user":
            run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", self.root / key])
        (self.root / "sshd_config").write_text("\n".join([
            f"HostKey {self.root}/host", f"AuthorizedKeysFile {self.root}/user.pub",
            "StrictModes no", "UsePAM no", "PermitUserRC no", f"SetEnv HOME={self.root}", ""]))
        if os.geteuid() == 0:
            os.makedirs("/run/sshd", 0o755, exist_ok=True)
        self.known_host = f"{address} {(self.root / 'host.pub').read_text().strip()}"
        self.user_key = base64.b64encode((self.root / "user").read_bytes()).decode()
        for port, handler in (80, Http), (22, Ssh):
            self._serve(namespace.listen(("0.0.0.0", port)), handler)

    def _serve(self, listener, handler):
        server = socketserver.ThreadingTCPServer(None, handler, bind_and_activate=False)
        server.socket.close()
        server.socket, server.root, server.env = listener, self.root, self.env
        threading.Thread(target=server.serve_forever, args=[0.05]).start()
        self.callback(server.server_close)
        self.callback(server.shutdown)

    def publish(self, path, files):
        """Makes a repository of these files, and returns its http URL."""
        folder = self.root / path
        for name, content in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        for step in "init -q", "add .", "-c user.name=t -c user.email=t@test commit -qm first":
            run(["git", *step.split()], cwd=folder, env=self.env)
        return f"http://{self.address}/{path}"

    def ssh_url(self, path):
        return f"ssh://{getpass.getuser()}@{self.address}:22{self.root}/{path}"
