"""Finds what a source file takes from this system that macOS lacks.

It may use what the C library declares to a strictly POSIX program, what portable.yaml adds, and
what base/compat.h replaces. Functions are read from the object's undefined symbols; headers, macros
and paths from the text.
"""
import fnmatch
import json
import pathlib
import re
import subprocess
import tempfile

import yaml

HERE = pathlib.Path(__file__).resolve().parent
ROOT = HERE.parents[1]
LISTS = {key: (text or "").split()
         for key, text in yaml.safe_load((HERE / "portable.yaml").read_text()).items()}
POSIX_HEADERS = [f"{name}.h" for name in """
    arpa/inet assert ctype dirent dlfcn errno fcntl float fnmatch ftw glob grp iconv inttypes
    langinfo libgen limits locale math net/if netdb netinet/in netinet/tcp poll pthread pwd regex
    sched search setjmp signal spawn stdalign stdarg stdatomic stdbool stddef stdint stdio stdlib
    stdnoreturn string strings sys/mman sys/resource sys/select sys/socket sys/stat sys/statvfs
    sys/time sys/times sys/types sys/uio sys/un sys/utsname sys/wait syslog termios time unistd
    wchar wctype""".split()]
LINUX_PATH = r'"/(proc|sys|dev/shm)\b'
# The twin runs on Linux too, where it has no other way to find its program.
EXCUSED = {"base/os_posix.c": {'"/proc/self/exe"'}}
# A string, a character or a comment.
PIECES = re.compile(r'"(?:\\.|[^"\\])*"|\'(?:\\.|[^\'\\])*\'|//[^\n]*|/\*.*?\*/', re.S)


def output(*argv, **options):
    return subprocess.run(argv, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


def preprocess(headers, *flags):
    return output("cc", "-E", *flags, "-", input="".join(f"#include <{h}>\n" for h in headers))


def words(text):
    return set(re.findall(r"\b[A-Za-z_]\w*", text))


def defined(text):
    return set(re.findall(r"^#define (\w+)", text, re.M))


def listed(key, names):
    return {name for pattern in LISTS[key] for name in fnmatch.filter(names, pattern)}


class System:
    """The names that this system's C library has, and those of them that macOS lacks."""

    def __init__(self):
        strict = preprocess(POSIX_HEADERS, "-dD", "-P", "-std=c11", "-D_XOPEN_SOURCE=700")
        libraries = [output("cc", f"-print-file-name={name}").strip()
                     for name in ("libc.so.6", "libm.so.6")]
        functions = set(re.findall(r" [TWi] (\w+)@", output("nm", "-D", *libraries)))
        declared = set(re.findall(r"(\w+) ?\(", strict))
        macros = defined(preprocess(POSIX_HEADERS + LISTS["headers"], "-dM", "-D_GNU_SOURCE"))
        macros = {name for name in macros if name.isupper() or name.startswith("__linux")}
        # These headers give a strict program Linux's own constants too.
        linux = {name for name in macros if re.match(
            r"(SO|SOL|SOCK|MSG|TCP|IP|IPV6|AF|PF|MAP|CLOCK|RLIMIT|TIOC|GRND|_SC)_|TIOC|FIO|__linux",
            name)}
        lacking = listed("lacking", functions | macros)
        replaced = defined((ROOT / "base/compat.h").read_text()) | {"environ"}
        listing = output("dpkg-query", "--listfiles", "libc6-dev", "linux-libc-dev")
        headers = set(re.findall(r"^/usr/include/(?:\w+-linux-gnu/)?(.*\.h)$", listing, re.M))
        self.foreign_headers = headers - {*POSIX_HEADERS, *LISTS["headers"]}
        self.foreign_functions = ((functions - declared | lacking)
                                  - replaced - listed("functions", functions))
        self.foreign_macros = ((macros - defined(strict) | linux | lacking & macros)
                               - replaced - listed("macros", macros))

    def in_text(self, text):
        code = PIECES.sub(" ", text)
        headers = set(re.findall(r"#\s*include <(.*)>", code))
        # A file may use a macro that it defines, or whose presence it tests.
        own = defined(code) | set(re.findall(r"^#ifdef ([A-Z]\w+)", code, re.M))
        return ({f"<{name}>" for name in headers & self.foreign_headers}
                | (words(code) - own) & self.foreign_macros
                | {piece for piece in PIECES.findall(text) if re.match(LINUX_PATH, piece)})

    def in_symbols(self, symbols):
        # The C library's headers turn a call into one of several variants.
        plain = {re.sub(r"^__(?:isoc\d+_|xpg_)?(\w+?)(?:_chk|_2)?$", r"\1", name)
                 for name in symbols}
        return {f"{name}()" for name in plain & self.foreign_functions if name[0] != "_"}


def commands(build):
    return json.loads((build / "compile_commands.json").read_text())


def sources_of_a_mac():
    with tempfile.TemporaryDirectory(prefix="shed-posix-") as folder:
        output("cmake", "-S", ROOT, "-B", folder, "-G", "Ninja", "-DSHED_POSIX=ON")
        return {pathlib.Path(each["file"]).resolve() for each in commands(pathlib.Path(folder))}


def undefined_symbols(build, sources):
    """For each source, those of its object in `build`: a twin's if it has one, else its room's."""
    objects = {}
    for each in commands(build):
        source = pathlib.Path(each["file"]).resolve()
        path = pathlib.Path(each["directory"], re.search(r" -o (\S+)", each["command"])[1])
        if source in sources and path.exists() and (source not in objects
                                                    or "shed_twins" in path.as_posix()):
            objects[source] = path
    assert objects.keys() == sources, f"build again; not compiled: {sources - objects.keys()}"
    found = {str(path): set() for path in objects.values()}
    for path, name in re.findall(r"^(.*): +[Uw] (\w+)$", output("nm", "-uA", *found), re.M):
        found[path].add(name)
    return {source: found[str(path)] for source, path in objects.items()}


def breaches(build, system):
    """Maps each file that a Mac compiles, if it uses what a Mac lacks, to a list of that."""
    sources = sources_of_a_mac()
    found = {source: system.in_symbols(symbols)
             for source, symbols in undefined_symbols(build, sources).items()}
    headers = {path for source in sources for path in source.parent.glob("*.h")}
    for path in sources | headers:
        found[path] = found.get(path, set()) | system.in_text(path.read_text())
    named = {str(path.relative_to(ROOT)): names for path, names in found.items()}
    return {file: sorted(left) for file, names in named.items()
            if (left := names - EXCUSED.get(file, set()))}
