"""SSH to a shed, beside OpenSSH's sshd with the same client, key exchange and cipher."""
import os
import statistics
import subprocess
import time

from harness import Server
from openssh import Sshd

MIB = 1024 * 1024
CIPHERS = {"chacha20": "chacha20-poly1305@openssh.com", "aes128-gcm": "aes128-gcm@openssh.com"}
LOGINS = 15
TRANSFERS = 5


def seconds(argv, env, **streams):
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, **streams}
    start = time.monotonic()
    subprocess.run(argv, env=env, check=True, **streams)
    return time.monotonic() - start


class Target:
    def __init__(self, command, env):
        self.command, self.env = command, env

    def login_ms(self):
        return 1000 * seconds(self.command("true"), self.env)

    def rate(self, cipher, way, size):
        """In MB/s. The login is left out, or the quicker one would count twice."""
        options = ["-c", cipher]
        script = (f"echo; read -r _; head -c {size} /dev/zero" if way == "down" else
                  "echo; exec wc -c")
        with subprocess.Popen(self.command(script, options=options), env=self.env, bufsize=0,
                              stdin=subprocess.PIPE, stdout=subprocess.PIPE) as client:
            assert client.stdout.read(1) == b"\n"
            start = time.monotonic()
            if way == "down":
                client.stdin.write(b"\n")
                count = subprocess.check_output(["wc", "-c"], stdin=client.stdout)
            else:
                subprocess.run(["head", "-c", str(size), "/dev/zero"], stdout=client.stdin)
                client.stdin.close()
                count = client.stdout.readline()
            taken = time.monotonic() - start
        assert int(count) == size
        return size / taken / 1e6


def shed_target(server):
    name = server.start().create("timed")["name"]
    server.ssh(name, "systemctl is-system-running --wait", check=False)
    return Target(lambda *words, **options: server.ssh_command(name, *words, **options), server.env)


def in_turns(runs, *measures):
    """The median of each measure, taken in turns so that all meet the same load."""
    rows = [[measure() for measure in measures] for _ in range(runs)]
    return [statistics.median(column) for column in zip(*rows)]


def offered(target):
    """AES-GCM depends on the libssh release."""
    return {label: cipher for label, cipher in CIPHERS.items() if subprocess.run(
        target.command("true", options=["-c", cipher]), env=target.env, stdin=subprocess.DEVNULL,
        capture_output=True).returncode == 0}


def compare(report, shed, peer):
    ours, theirs = in_turns(LOGINS, shed.login_ms, peer.login_ms)
    report.figure("container: ssh NAME true", ours, "ms")
    report.figure("sshd: ssh HOST true", theirs, "ms")
    report.figure("ssh true, container / sshd", ours / theirs, "x", at_most=0.5)
    for label, cipher in offered(shed).items():
        for way in "down", "up":
            job = cipher, way, 128 * MIB
            ours, theirs = in_turns(TRANSFERS, lambda: shed.rate(*job), lambda: peer.rate(*job))
            report.figure(f"container: {label} {way}", ours, "MB/s")
            report.figure(f"sshd: {label} {way}", theirs, "MB/s")
            report.figure(f"{label} {way}, container / sshd", ours / theirs, "x", at_least=1.0)


def measure(report):
    if os.geteuid() == 0:
        with Server({"default_backend": "container"}) as server, Sshd() as sshd:
            compare(report, shed_target(server), Target(sshd.ssh_command, sshd.env))
    else:
        print("  the container backend needs root, so nothing is compared with sshd")
    with Server({"default_backend": "qemu"}) as server:
        shed = shed_target(server)
        report.figure("qemu: ssh NAME true", *in_turns(LOGINS, shed.login_ms), "ms")
        for way in "down", "up":
            report.figure(f"qemu: chacha20 {way}", shed.rate(CIPHERS["chacha20"], way, 64 * MIB),
                          "MB/s")
