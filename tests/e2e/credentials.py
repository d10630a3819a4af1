"""shed-host-agent in a scratch home, and stand-ins for what it calls: STS and a security key."""
import contextlib
import datetime
import hashlib
import http.server
import json
import os
import pathlib
import socketserver
import struct
import subprocess
import tempfile
import threading
import urllib.parse

import botocore.auth
import botocore.awsrequest
import botocore.credentials
import yaml
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ed25519

from harness import BIN, CLOSED, run, wait_for

SSH, AWS, DOCKER = NAMESPACES = ["ssh-agent", "aws-credentials", "docker-credentials"]
ENABLED = {"extensions": {"enabled": NAMESPACES}}


class HostAgent(contextlib.ExitStack):
    """Its environment has nothing of the user's, and its STS is a closed port unless a test's."""

    def __init__(self, server):
        super().__init__()
        self.server, self.process = server, None
        self.home = pathlib.Path(self.enter_context(tempfile.TemporaryDirectory(prefix="shed-")))
        self.env = {"HOME": str(self.home), "PATH": f"{self.home}/bin:{os.environ['PATH']}",
                    "AWS_EC2_METADATA_DISABLED": "true",
                    "AWS_ENDPOINT_URL_STS": f"http://{CLOSED}"}
        self.log_file = self.home / "log"
        self.audit_file = self.home / ".local/share/shed/extensions-audit.log"
        self.callback(self.stop)

    def write(self, name, content):
        path = self.home / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        path.chmod(0o600)
        return path

    def script(self, name, body):
        path = self.write(f"bin/{name}", f"#!/bin/sh\ncd ~\n{body}\n")
        path.chmod(0o700)
        return str(path)

    def make_key(self, name, *options):
        """Returns the public key, without a comment."""
        path = self.home / ".ssh" / name
        path.parent.mkdir(exist_ok=True)
        run(["ssh-keygen", "-q", "-N", "", "-f", path, *(options or ["-t", "ed25519"])])
        return " ".join(path.with_suffix(".pub").read_text().split()[:2])

    def start_ssh_agent(self, *names):
        self.env["SSH_AUTH_SOCK"] = str(self.home / "agent")
        process = self.enter_context(subprocess.Popen(
            ["ssh-agent", "-D", "-a", self.env["SSH_AUTH_SOCK"]], stdout=subprocess.DEVNULL))
        self.callback(process.terminate)
        wait_for(lambda: run(["ssh-add", *(self.home / ".ssh" / name for name in names)],
                             env=self.env, check=False).returncode == 0, "ssh-agent")

    def configure(self, **config):
        """A section allows unless it has an "approval", which may be None."""
        config = {"server": f"http://127.0.0.1:{self.server.http_port}", "ssh": {}, **config}
        for name in config.keys() & {"ssh", "aws", "docker"}:
            config[name] = {"approval": {"policy": "allow"}, **config[name]}
        self.write(".config/shed/extensions.yaml", yaml.safe_dump(config))

    def command(self, *arguments):
        return run([BIN / "shed-host-agent", *arguments], env=self.env, check=False)

    def spawn(self, **config):
        self.configure(**config)
        with open(self.log_file, "ab") as log:
            self.process = subprocess.Popen([*self.server.prefix, BIN / "shed-host-agent"],
                                            env=self.env, stdout=log, stderr=log)

    def connected(self):
        assert self.process.poll() is None, self.log_file.read_text()
        return self.command("status").returncode == 0

    def start(self, **config):
        self.spawn(**config)
        wait_for(self.connected, "the host agent")

    def stop(self):
        process, self.process = self.process, None
        if process:
            process.terminate()
            try:
                assert process.wait(60) == 0, self.log_file.read_text()
            finally:
                process.kill()

    def audit(self, *fields):
        entries = map(json.loads, self.audit_file.read_text().splitlines())
        return [tuple(entry.get(field) for field in fields) for entry in entries]

    def logs(self):
        return self.log_file.read_text() + self.audit_file.read_text()


@contextlib.contextmanager
def serving(server):
    with server:
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
        try:
            yield server
        finally:
            server.shutdown()


class StsHandler(http.server.BaseHTTPRequestHandler):
    def signer(self, body):
        """The id of the key whose signature botocore arrives at too, or None."""
        fields = dict(part.strip().split("=", 1)
                      for part in self.headers["Authorization"].split(" ", 1)[1].split(","))
        key_id, _, region, service, _ = fields["Credential"].split("/")
        secret, token = self.server.keys.get(key_id, ("", None))
        request = botocore.awsrequest.AWSRequest(
            "POST", f"http://{self.headers['Host']}{self.path}", data=body,
            headers={name: self.headers[name] for name in fields["SignedHeaders"].split(";")})
        request.context["timestamp"] = self.headers["X-Amz-Date"]
        auth = botocore.auth.SigV4Auth(botocore.credentials.Credentials(key_id, secret), service,
                                       region)
        text = auth.string_to_sign(request, auth.canonical_request(request))
        good = (auth.signature(text, request) == fields["Signature"] and service == "sts"
                and request.headers.get("X-Amz-Security-Token") == token)
        return good and {"signer": key_id, "region": region}

    def answer(self, status, body):
        with contextlib.suppress(ConnectionError):
            self.send_response(status)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body.encode())

    def do_POST(self):
        sts = self.server
        body = self.rfile.read(int(self.headers["Content-Length"]))
        if not (signer := self.signer(body)):
            return self.answer(403, "<ErrorResponse><Error><Code>SignatureDoesNotMatch</Code>"
                               "</Error></ErrorResponse>")
        call = {**dict(urllib.parse.parse_qsl(body.decode())), **signer}
        sts.calls.append(call)
        if call["Action"] == "GetCallerIdentity":
            return self.answer(200, "<GetCallerIdentityResponse><GetCallerIdentityResult><Arn>"
                               f"{sts.roles[call['signer']]}</Arn></GetCallerIdentityResult>"
                               "</GetCallerIdentityResponse>")
        if call["RoleArn"] in sts.held:
            sts.release.wait()
        self.answer(*(sts.fault or (200, sts.grant(call["RoleArn"]))))

    def log_message(self, *_):
        pass


class Sts(http.server.ThreadingHTTPServer):
    """Requests for a role in `held` wait for `release`. `fault` is a status and a body."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), StsHandler)
        self.url = f"http://127.0.0.1:{self.server_address[1]}"
        self.keys = {"AKIDHOST": ("host/secret+key", None)}
        self.roles, self.calls, self.held, self.release = {}, [], set(), threading.Event()
        self.fault, self.lifetime = None, 3600

    def grant(self, role):
        key_id = f"ASIA{os.urandom(8).hex()}"
        self.keys[key_id] = f"granted/{key_id}+secret", f"token/{key_id}+&=="
        self.roles[key_id] = role
        expiry = (datetime.datetime.now(datetime.timezone.utc)
                  + datetime.timedelta(seconds=self.lifetime))
        return f"""<AssumeRoleResponse xmlns="https://sts.amazonaws.com/doc/2011-06-15/">
          <AssumeRoleResult><Credentials>
            <AccessKeyId>{key_id}</AccessKeyId>
            <SecretAccessKey>{self.keys[key_id][0]}</SecretAccessKey>
            <SessionToken>
              {self.keys[key_id][1].replace("&", "&amp;")}
            </SessionToken>
            <Expiration>{expiry:%Y-%m-%dT%H:%M:%S.%fZ}</Expiration>
          </Credentials></AssumeRoleResult></AssumeRoleResponse>"""


def strings(*parts):
    return b"".join(struct.pack(">I", len(part)) + part for part in parts)


class SecurityKeyHandler(socketserver.StreamRequestHandler):
    def handle(self):
        key = self.server
        while header := self.rfile.read(4):
            message = self.rfile.read(*struct.unpack(">I", header))
            if message[0] == 11:
                reply = b"\x0c\0\0\0\1" + strings(key.blob, b"caf\xe9 \x1b[2J")
            else:
                data = message[1 + 4 + len(key.blob) + 4:-4]
                touch = b"\1\0\0\0\x2a"  # the flags, and the counter
                signed = hashlib.sha256(b"ssh:").digest() + touch + hashlib.sha256(data).digest()
                reply = b"\x0e" + strings(strings(key.TYPE, key.secret.sign(signed)) + touch)
            self.wfile.write(strings(reply))


class SecurityKey(socketserver.ThreadingUnixStreamServer):
    """An SSH agent that signs as a FIDO token does (OpenSSH's PROTOCOL.u2f)."""
    TYPE = b"sk-ssh-ed25519@openssh.com"

    def __init__(self, path):
        super().__init__(str(path), SecurityKeyHandler)
        self.secret = ed25519.Ed25519PrivateKey.generate()
        public = self.secret.public_key().public_bytes(serialization.Encoding.Raw,
                                                       serialization.PublicFormat.Raw)
        self.blob = strings(self.TYPE, public, b"ssh:")
