"""An ed25519 signature from inside a shed, beside one from the same ssh-agent on the host."""
import pathlib
import statistics

from credentials import ENABLED, HostAgent
from harness import CONTAINERS_RUN, Server, run

ROUNDS = 5
COUNTS = {"container": 300, "qemu": 100}


def measure_backend(report, backend):
    with Server({**ENABLED, "default_backend": backend}) as server, HostAgent(server) as agent:
        signer, count = agent.home / "signer", COUNTS[backend]
        run(["cc", "-O2", "-static", "-o", signer, pathlib.Path(__file__).with_name("signer.c")])
        agent.make_key("id_ed25519")
        agent.start_ssh_agent("id_ed25519")
        server.start().create("a")
        server.ssh("a", "cat >signer && chmod +x signer", input=signer.read_bytes(), text=False)
        server.ssh("a", "systemctl is-system-running --wait", check=False)

        def milliseconds(done):
            return float(done.stdout) / 1000

        def in_shed():
            return milliseconds(server.ssh("a", f"./signer {count}"))

        agent.start(ssh={"mode": "agent-forward"})
        # In turns, so that both see the same machine.
        pairs = [(milliseconds(run([signer, count], env=agent.env)), in_shed())
                 for _ in range(ROUNDS)]
        agent.stop()
        agent.start(ssh={"mode": "local-keys"})
        from_file = statistics.median(in_shed() for _ in range(ROUNDS))

    local, remote = map(statistics.median, zip(*pairs))
    report.figure(f"{backend}: ssh-agent on the host, median", local, "ms")
    report.figure(f"{backend}: the same agent from a shed", remote, "ms")
    report.figure(f"{backend}: added by the bus", remote - local, "ms",
                  2 if backend == "container" else None)
    report.figure(f"{backend}: local-keys from a shed", from_file, "ms")


def measure(report):
    for backend in ["container", "qemu"] if CONTAINERS_RUN else ["qemu"]:
        measure_backend(report, backend)
