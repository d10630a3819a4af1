"""The manual's links lead somewhere, and it names every command, flag and config key."""
import functools
import re

import pytest

from harness import BIN, ROOT, run

PAGES = {path: path.read_text() for path in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]}
FENCED = re.compile(r"^ *```.*?^ *```", re.MULTILINE | re.DOTALL)
# The ways in which the code names the keys that it reads.
KEY_FORMS = [r'{"\w+", (?:\.read = )?read_', r'IGNORED\(".*?"', r'yaml_get\([^,"]+, "\w+"',
             r"(?:(?:yaml_warn_unknown|read_map)\([\w>-]+,|\*key =)\s+STRINGS\([^)]*"]


def prose(page):
    return FENCED.sub("", PAGES[page])


@functools.cache
def code(page):
    """Its examples, and what it has in backticks."""
    return "\n".join([*FENCED.findall(PAGES[page]), *re.findall(r"`([^`]+)`", prose(page))])


@functools.cache
def anchors(page):
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-")
            for title in re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)}


def links(page):
    """Yields the file and the anchor of each link within the project."""
    for target in re.findall(r"\]\(([^):]+)\)", prose(page)):
        name, _, anchor = target.partition("#")
        yield (page.parent / name).resolve() if name else page, anchor


def test_links_and_anchors_resolve():
    assert [f"{page.name}: {target.name}#{anchor}"
            for page in PAGES for target, anchor in links(page)
            if not target.exists() or (anchor and anchor not in anchors(target))] == []


def test_the_readme_leads_to_every_page():
    assert {*(ROOT / "docs").iterdir()} - {each for each, _ in links(ROOT / "README.md")} == set()


def test_the_files_that_it_names_exist():
    named = re.compile(r"(?<![\w/.~-])(?:actors|agent|base|cli|cmake|extensions|packaging|proto|"
                       r"scripts|tests)/[\w/.-]*")
    assert [f"{page.name}: {path}" for page in PAGES for path in named.findall(code(page))
            if not path.endswith(("_", "NAME/")) and not (ROOT / path).exists()] == []


def commands(program, *words):
    """Yields the words of each command, and its own flags."""
    text = run([BIN / program, *words, "--help"]).stdout

    def section(title):
        return text.partition(f"\n{title}:\n")[2].partition("\n\n")[0]

    yield words, {*re.findall(r"^  (?:-\w,|   ) (--[\w-]+)", section("Flags"), re.MULTILINE)}
    for word in re.findall(r"^  ([\w-]+)", section("Commands"), re.MULTILINE):
        yield from commands(program, *words, word)


def pages_with(text):
    return {page for page in PAGES if re.search(rf"(?<![\w-]){text}(?![\w-])", code(page))}


@pytest.mark.parametrize("program",
                         ["shed", "shed-server", "shed-host-agent", "shed-ext-proxy-host"])
def test_every_command_is_on_a_page_with_each_of_its_flags(program):
    found = dict(commands(program))
    missing = []
    for words, flags in found.items():
        pages = pages_with(" ".join(words) or program)
        missing += [] if pages else [words]
        missing += [(*words, flag) for flag in flags - {"--help"} if not pages & pages_with(flag)]
    assert len(found) > 1 and missing == []


@pytest.mark.parametrize("sources, least", [
    ("proto/server_config*.c", 70), ("proto/client_config.c", 8), ("proto/sync_config.c", 5),
    ("proto/tunnel_config.c", 2), ("proto/provision.c", 3),
    ("extensions/credentials/host/config.c", 20), ("extensions/proxy/host/config.c", 8)])
def test_every_config_key_is_named(sources, least):
    text = "".join(path.read_text() for path in ROOT.glob(sources))
    keys = {key for form in KEY_FORMS for found in re.findall(form, text)
            for key in re.findall(r'"(\w+)"', found)}
    assert len(keys) >= least and {key for key in keys if not pages_with(key)} == set()
