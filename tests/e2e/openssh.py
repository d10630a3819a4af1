"""OpenSSH's own sshd on loopback, as the peer that a shed is compared with."""
import getpass
import os
import pathlib
import shutil
import subprocess
import tempfile

from harness import free_ports, run, wait_for


class Sshd:
    """It has its own config, keys and port, and its sessions read no rc file of the user's."""

    def __init__(self):
        self.dir = pathlib.Path(tempfile.mkdtemp(prefix="shed-sshd-"))
        self.port, = free_ports(1)
        for key in "host", "user":
            run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", self.dir / key])
        (self.dir / "known").write_text(
            f"[127.0.0.1]:{self.port} {(self.dir / 'host.pub').read_text()}")
        (self.dir / "config").write_text("\n".join([
            f"ListenAddress 127.0.0.1:{self.port}", f"HostKey {self.dir}/host", "PidFile none",
            f"AuthorizedKeysFile {self.dir}/user.pub", "StrictModes no", "UsePAM no",
            "AuthenticationMethods publickey", "PermitUserRC no", "PrintMotd no",
            "PrintLastLog no", "AcceptEnv LANG LC_*", f"SetEnv HOME={self.dir}", ""]))
        self.env = {"PATH": os.environ["PATH"], "HOME": str(self.dir), "TERM": "xterm"}

    def __enter__(self):
        if os.geteuid() == 0:
            os.makedirs("/run/sshd", 0o755, exist_ok=True)
        log = self.dir / "log"
        log.touch()
        self.process = subprocess.Popen(
            ["/usr/sbin/sshd", "-D", "-f", self.dir / "config", "-E", log], env=self.env,
            stdin=subprocess.DEVNULL)

        def ready():
            assert self.process.poll() is None, log.read_text()
            return "Server listening" in log.read_text()

        wait_for(ready, "sshd")
        return self

    def __exit__(self, *_):
        self.process.terminate()
        self.process.wait()
        shutil.rmtree(self.dir)

    def ssh_command(self, *command, options=()):
        settings = [f"Port={self.port}", f"UserKnownHostsFile={self.dir}/known", "BatchMode=yes",
                    f"IdentityFile={self.dir}/user", "IdentitiesOnly=yes",
                    "StrictHostKeyChecking=yes", "KexAlgorithms=curve25519-sha256"]
        return ["ssh", *options, "-F", "/dev/null", *(f"-o{each}" for each in settings),
                f"{getpass.getuser()}@127.0.0.1", *command]
