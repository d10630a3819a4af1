#!/usr/bin/python3 -B
"""Runs tests on the firecracker and vz backends, in a network namespace of their own.

    hypervisors.py [PYTEST OPTION...]

SHED_HYPERVISOR_TESTS=all  runs every backend-independent test, not only CHOSEN
SHED_HYPERVISORS=real      runs the programs on PATH, not the stand-ins in tests/standins
"""
import hashlib
import os
import pathlib
import shutil
import subprocess
import sys

from harness import BIN, CACHE, ROOT, Server

PROGRAMS = {"firecracker": "firecracker", "vz": "vfkit"}
SKIPPED = 77  # as tests/CMakeLists.txt tells ctest

# These share one guest on each backend.
CHOSEN = """
    test_api.py::test_shed_object
    test_bus.py::test_request_and_event
    test_connect.py::test_every_byte_arrives_in_both_directions_at_once
    test_connect.py::test_the_client_sends_on_after_the_service_has_ended_its_direction
    test_connect.py::test_a_stalled_reader_holds_back_only_its_own_sender_and_loses_nothing
    test_ssh.py::test_every_byte_arrives_on_all_three_streams
    test_ssh_forward.py::test_the_guest_may_end_its_side_first
    test_hypervisors.py
    test_go_state.py::test_its_shed_and_its_snapshot_start
    test_go_state.py::test_no_two_sheds_get_one_cid_wherever_their_records_lie
""".split()

# These hold for both of the other backends, and cannot here.
LEFT_OUT = [
    "test_network.py",  # shed-net's rules
    "test_fork.py::test_a_frozen_disk_is_clean",  # dials the agent itself, and knows no chunks
    "test_faults.py::test_awkward_state_directory[vz]",  # vfkit takes no comma
    # Apple's file server is no process that could be stopped.
    "test_mounts.py::test_a_delete_flushes_keeps_the_contents_and_outlasts_a_stuck_file_server[vz]",
]


def skip(reason):
    print(f"skipped: {reason}")
    sys.exit(SKIPPED)


def fetch_base_image():
    """It could not be built with no network."""
    if "SHED_BASE_IMAGE_DIR" not in os.environ:
        with Server() as server:
            server.start().create("first")
            server.api("DELETE", "/api/sheds/first")


def fetch_9p_kernel():
    """Nor could this. A server would fetch it only for a shed, which changes the network."""
    recipe = BIN / "shed-build-base"
    key = hashlib.sha256(recipe.read_bytes()).hexdigest()[:16]
    folder = pathlib.Path(CACHE, "tests", f"9p-{key}")
    if not (folder / "rootfs.erofs").exists():
        for stale in folder.parent.glob("9p-*"):
            shutil.rmtree(stale)
        subprocess.run([recipe, "--9p-kernel", folder], check=True)
    return str(folder)


def main():
    env = {**os.environ, "SHED_BIN_DIR": str(BIN), "PYTHONDONTWRITEBYTECODE": "1",
           "PATH": os.environ["PATH"] + ":/usr/sbin:/sbin"}
    if env.get("SHED_HYPERVISORS") != "real":
        env["PATH"] = f"{ROOT}/tests/standins:{env['PATH']}"
    backends = [name for name, program in PROGRAMS.items()
                if shutil.which(program, path=env["PATH"])]
    if not backends:
        sys.exit("neither firecracker nor vfkit is on PATH")
    env["SHED_TEST_BACKENDS"] = " ".join(backends)

    enter = ["unshare", "--net"]
    if subprocess.run([*enter, "true"]).returncode or not os.access("/dev/net/tun", os.W_OK):
        skip("these tests need root, for a network namespace and /dev/net/tun")
    fetch_base_image()
    if "firecracker" in backends and "SHED_9P_KERNEL_DIR" not in env:
        env["SHED_9P_KERNEL_DIR"] = fetch_9p_kernel()
    whole = env.get("SHED_HYPERVISOR_TESTS") == "all"
    everything = ["-m", "every_backend or hypervisors",
                  *(f"--deselect={each}" for each in LEFT_OUT)]
    prepare = 'ip link set lo up && echo 1 >/proc/sys/net/ipv4/ip_forward && exec "$@"'
    os.chdir(ROOT / "tests/e2e")
    os.execvpe(enter[0], [*enter, "sh", "-c", prepare, "sh", sys.executable, "-m", "pytest", "-ra",
                          "--tb=short", "-p", "no:cacheprovider", *sys.argv[1:],
                          *(everything if whole else CHOSEN)], env)


if __name__ == "__main__":
    main()
