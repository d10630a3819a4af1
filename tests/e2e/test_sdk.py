"""libshed as its users get it: installed, found by pkg-config or CMake, and run against a shed."""
import os
import re
import subprocess

import pytest

from harness import BIN, ROOT, run, wait_for

EXAMPLE = ROOT / "extensions/example"


@pytest.fixture(scope="module")
def prefix(tmp_path_factory):
    """Moved after it is installed, so that nothing can depend on where it was put."""
    folder = tmp_path_factory.mktemp("sdk")
    run(["cmake", "--install", BIN.parent, "--component", "sdk", "--prefix", folder / "first"])
    return (folder / "first").rename(folder / "prefix")


@pytest.fixture(scope="module")
def lib(prefix):
    return next(prefix.rglob("libshed.so")).parent


def pkg_config(lib, *options):
    env = {**os.environ, "PKG_CONFIG_PATH": str(lib / "pkgconfig")}
    return run(["pkg-config", "--cflags", "--libs", *options, "shed"], env=env).stdout.split()


def symbols(*arguments):
    listing = run(["nm", "--defined-only", "--extern-only", *arguments]).stdout
    return set(re.findall(r"^[0-9a-f]+ \w (\S+)$", listing, re.M))


def build_with_pkg_config(prefix, lib, out):
    strict = ["cc", "-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-Wl,--fatal-warnings"]
    run([*strict, EXAMPLE / "hello-host.c", "-o", out / "shed-ext-hello-host", *pkg_config(lib),
         f"-Wl,-rpath,{lib}"])
    run([*strict, "-static", EXAMPLE / "hello-guest.c", "-o", out / "shed-ext-hello",
         *pkg_config(lib, "--static")])


def build_with_cmake(prefix, lib, out):
    run(["cmake", "-S", EXAMPLE, "-B", out, "-G", "Ninja", f"-DCMAKE_PREFIX_PATH={prefix}"])
    run(["cmake", "--build", out])


def test_the_libraries_hold_the_promised_names_and_no_others(prefix, lib):
    promised = set((ROOT / "tests/e2e/formats/libshed.symbols").read_text().split())
    assert [each.name for each in (prefix / "include").iterdir()] == ["shed.h"]
    header = (prefix / "include/shed.h").read_text()
    assert set(re.findall(r"^(?!//|typedef).*?\b(shed_\w+)\(", header, re.M)) == promised
    assert symbols("-D", lib / "libshed.so") == promised
    assert "[libshed.so.1]" in run(["readelf", "-d", lib / "libshed.so"]).stdout
    assert {name for name in symbols(lib / "libshed.a") if name[:6] != "shed__"} == promised


def test_a_cpp_program_with_our_internal_names_links_the_archive(lib, tmp_path):
    source = tmp_path / "clash.cpp"
    source.write_text("""
        #include <shed.h>
        extern "C" { int xcalloc = 1, json_line = 1, http_exchange = 1; }
        int main() { return !shed_host_new(0, 0) || shed_api_version() != SHED_API_VERSION; }""")
    flags = [str(lib / "libshed.a") if each == "-lshed" else each
             for each in pkg_config(lib, "--static")]
    run(["c++", "-Wall", "-Werror", source, "-o", tmp_path / "clash", *flags])
    run([tmp_path / "clash"])


@pytest.mark.parametrize("build", [build_with_pkg_config, build_with_cmake])
def test_the_example_works_in_a_shed(build, prefix, lib, tmp_path, server, shed):
    build(prefix, lib, tmp_path)
    guest, host = tmp_path / "shed-ext-hello", tmp_path / "shed-ext-hello-host"
    assert "no dynamic section" in run(["readelf", "-d", guest]).stdout
    command = [host, f"http://127.0.0.1:{server.http_port}"]
    said = tmp_path / "said"
    with open(said, "w") as output, subprocess.Popen(command, stdout=output) as listener:
        try:
            wait_for(lambda: b'"hello"' in server.api("GET", "/api/plugins/listeners").body,
                     "the listener")
            second = run(command, check=False)
            assert second.returncode == 1 and "hello" in second.stderr

            done = server.ssh(shed, "f=$(mktemp) && cat >$f && chmod +x $f && $f && rm $f",
                              input=guest.read_bytes(), text=False)
            assert done.stdout.decode() == f'{{"greeting":"Hello, {shed}"}}\n'
            wait_for(lambda: said.read_text() == f'{shed} says "thanks"\n', "the event")
        finally:
            listener.terminate()
    assert listener.returncode == 0
    wait_for(lambda: b'"hello"' not in server.api("GET", "/api/plugins/listeners").body,
             "the namespace to be free")
