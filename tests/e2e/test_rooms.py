"""No actor reaches into another. The build keeps a folder from including what it does not link;
this holds what may be linked, what the actors in vmm/ see of each other, and that none shares a
variable."""
import re

from harness import ROOT

SOURCES = {str(path.relative_to(ROOT)): path.read_text()
           for folder in ("base", "proto", "actors") for path in (ROOT / folder).rglob("*.[ch]")}
# What a file may include beside base/, proto/ and its own room. These hold no state: they are the
# formats of files that several read, and a sandbox.
LENT = {
    "actors/store": ["actors/vmm/helpers/confine/"],
    "actors/vmm/disks": ["actors/store/layout/", "actors/vmm/draft.h", "actors/vmm/instance.h",
                         "actors/vmm/helpers/console/console_log.h"],
    "sheds": ["actors/vmm/instance.h", "actors/vmm/processes.h", "actors/vmm/vmm.h"],
}
# Variables that outlive a call, and why threads may share each.
STATICS = {
    "base/http.c": "set once",
    "base/log.c": "set before any thread, or a thread's own",
    "base/compat.h": "the C library's environ",
    "base/compat_posix.c": "a thread's own",
    "proto/message.c": "only its addresses are used",
    "actors/runtime/hash_table.c": "set once",
    "actors/runtime/runtime.c": "only the main thread's",
    "actors/store/flatten/main.c": "in a program of its own",
    "actors/store/tool/report.c": "in a program of its own",
    "actors/vmm/helpers/confine/confine.c": "in programs of their own",
    "actors/vmm/firecracker/taps.c": "a lock among one manager's workers",
    "actors/vmm/qemu/edition.c": "under a lock, among one manager's workers",
    "actors/vmm/qemu/host.c": "set once",
}


def room_of(path):
    """The wiring, at the top of actors/, is the room "actors"."""
    if re.fullmatch(r"actors/vmm/(shed|sheds|logs)\.[ch]", path):
        return "sheds"
    return re.match(r"actors/vmm/disks|actors/\w+(?=/)|\w+", path)[0]


def may_include(path, header):
    room, other = room_of(path), room_of(header)
    if room in ("base", "proto"):
        return other in ("base", room)
    if other == "actors/runtime" and header.endswith("/internal.h"):
        return room == other
    return (room in ("actors", other) or other in ("base", "proto", "actors/runtime")
            or header.startswith(tuple(LENT.get(room, []))))


def test_no_room_includes_anothers_headers():
    includes = [(path, header) for path, text in SOURCES.items()
                for header in re.findall(r'(?m)^#\s*include "(.*)"', text)]
    assert len(includes) > len(SOURCES)
    assert [(path, header) for path, header in includes
            if ".." in header or not may_include(path, header)] == []


def is_mutable(declaration):
    return not re.search(r"\bconst\b", declaration.rpartition("*")[2])


def test_only_known_files_keep_a_variable():
    declarations = re.compile(r"(?m)^\s*(?:static|extern) ([^=;({\[]*)[=;{\[]")
    assert {path for path, text in SOURCES.items()
            if any(map(is_mutable, declarations.findall(text)))} == set(STATICS)
