"""A server in secure mode, and clients for it that share no code with shed."""
import hashlib
import http.client
import json
import socket
import ssl

import yaml

from harness import BIN, PATIENCE, Server, free_ports, run


class Key:
    def __init__(self, path, kind="ed25519"):
        path.parent.mkdir(exist_ok=True, mode=0o700)
        run(["ssh-keygen", "-q", "-t", kind, "-N", "", "-f", path])
        self.path = path
        self.line = path.with_name(path.name + ".pub").read_text()
        self.options = ["-i", path, "-o", "IdentitiesOnly=yes"]


class SecureServer(Server):
    """The key of its scratch user is in `keys_file`. api() sends that user's token of the scope
    that the route needs, unless it is given an Authorization header; "" sends none."""

    def __init__(self, config=None, ssh=None, **auth):
        super().__init__({"https_port": free_ports(1)[0], **(config or {})})
        self.https_port = self.config["https_port"]
        self.key = Key(self.home / ".shed/id_ed25519")
        self.keys_file = self.dir / "authorized_keys"
        self.allow()
        self.config["auth"] = {"mode": "secure", **auth,
                               "ssh": {"authorized_keys_file": str(self.keys_file), **(ssh or {})}}
        self.client_file = self.home / ".shed/config.yaml"
        self.tokens = {}

    def allow(self, *others):
        self.keys_file.write_text("".join(key.line for key in (self.key, *others)))

    def start(self):
        self.tokens.clear()
        return super().start()

    def restart(self):
        self.stop()
        self.start()

    def pin(self):
        der = ssl.PEM_cert_to_DER_cert((self.state / "tls_cert.pem").read_text())
        return "sha256:" + hashlib.sha256(der).hexdigest()

    def host_key_fingerprint(self):
        return run(["ssh-keygen", "-lf", self.state / "host_key.pub"]).stdout.split()[1]

    def ssh_command(self, name, *command, options=()):
        own = () if "IdentitiesOnly=yes" in options else self.key.options
        return super().ssh_command(name, *command, options=[*own, *options])

    def bootstrap(self, *command, key=None):
        return self.ssh("_bootstrap", *command, options=(key or self.key).options, check=False)

    def mint(self, scope, key=None):
        done = self.bootstrap(scope, key=key)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)["token"]

    def token(self, scope):
        if scope not in self.tokens:
            self.tokens[scope] = self.mint(scope)
        return self.tokens[scope]

    def context(self, version=None):
        context = ssl.create_default_context(cafile=self.state / "tls_cert.pem")
        if version:
            context.minimum_version = context.maximum_version = version
        return context

    def open(self, method, path, body=None, headers=None):
        headers = dict(headers or {})
        if "Authorization" not in headers:
            headers.update(bearer(self.token("credentials" if "/plugins/" in path else "control")))
        connection = http.client.HTTPSConnection("127.0.0.1", self.https_port, timeout=PATIENCE,
                                                 context=self.context())
        connection.request(method, path, json.dumps(body) if isinstance(body, dict) else body,
                           {name: value for name, value in headers.items() if value})
        return connection

    def shed(self, *arguments, **options):
        """Runs the CLI without adding the server first."""
        return run([BIN / "shed", *arguments], env=self.env, check=False, **options)

    def cli_command(self, *arguments):
        if not self.registered:
            done = self.shed("server", "add", "127.0.0.1", "--https-port", self.https_port)
            assert done.returncode == 0, done.stderr
            self.registered = True
        return super().cli_command(*arguments)

    def entry(self):
        return yaml.safe_load(self.client_file.read_text())["servers"]["test"]

    def upgrade(self, shed, port, token=None):
        return (f"GET /api/sheds/{shed}/connect/{port} HTTP/1.1\r\nHost: 127.0.0.1\r\n"
                f"Authorization: Bearer {token or self.token('control')}\r\n"
                "Connection: Upgrade\r\nUpgrade: shed-tcp\r\n\r\n").encode()


def bearer(token):
    return {"Authorization": f"Bearer {token}" if token else ""}


class Stream:
    """TLS that can end its own direction and go on reading, which ssl.SSLSocket cannot."""

    def __init__(self, server, version=None):
        self.socket = socket.create_connection(("127.0.0.1", server.https_port), 120)
        self.incoming, self.outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self.tls = server.context(version).wrap_bio(self.incoming, self.outgoing,
                                                    server_hostname="localhost")
        self.drive(self.tls.do_handshake)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def flush(self):
        if self.outgoing.pending:
            self.socket.sendall(self.outgoing.read())

    def drive(self, step, *arguments):
        while True:
            try:
                result = step(*arguments)
                self.flush()
                return result
            except ssl.SSLWantReadError:
                self.flush()
                if data := self.socket.recv(1 << 16):
                    self.incoming.write(data)
                else:
                    self.incoming.write_eof()

    def sendall(self, data):
        self.drive(self.tls.write, data)

    def recv(self, count):
        """An end without close_notify raises ssl.SSLEOFError."""
        try:
            return self.drive(self.tls.read, count)
        except ssl.SSLZeroReturnError:
            return b""

    def read_all(self):
        return b"".join(iter(lambda: self.recv(1 << 16), b""))

    def close_notify(self):
        try:
            self.tls.unwrap()
        except ssl.SSLWantReadError:
            pass
        self.flush()
