"""Runs the real programs under a cap on their memory."""
import functools
import os
import pathlib
import tempfile

from census import status
from harness import BIN, run

CAP_MB = 256


@functools.cache
def sanitizer():
    """The variable that holds the options of this build's sanitizer, if it has one."""
    program = (BIN / "shed-server").read_bytes()
    return next((name for mark, name in [(b"__asan_init", "ASAN_OPTIONS"),
                                         (b"__tsan_init", "TSAN_OPTIONS")] if mark in program),
                None)


def prefix():
    """A command under which a program ends at the cap. A sanitizer reserves too much for an rlimit,
    so it is asked to watch instead, and not to keep what has been freed."""
    if not (name := sanitizer()):
        # Every thread's stack counts, touched or not.
        return ["prlimit", f"--data={CAP_MB << 20}", f"--stack={2 << 20}"]
    return ["env", f"{name}={os.environ.get(name, '')}:quarantine_size_mb=8:"
                   f"hard_rss_limit_mb={CAP_MB}"]


def run_capped(argv, **options):
    """A sanitizer looks only now and then, so the peak is checked too."""
    with tempfile.NamedTemporaryFile() as peak:
        done = run(["/usr/bin/time", "-qf%M", "-o", peak.name, *prefix(), *argv], check=False,
                   errors="replace", **options)
        assert int(pathlib.Path(peak.name).read_text()) < CAP_MB << 10, done.stderr
    assert done.returncode in (0, 1) and "Sanitizer" not in done.stderr, done.stderr
    return done


def start_capped(server, *more):
    """The cap and the prefix `more` are for the server alone, which can then start no shed."""
    server.prefix = [*prefix(), *more]
    server.start()
    server.prefix = []


def check_peak(server):
    assert server.process.poll() is None, server.log()
    assert status(server.process.pid, "VmHWM") < CAP_MB << 10
