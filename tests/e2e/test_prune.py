"""Disk usage, and what pruning takes and leaves."""
import concurrent.futures
import fcntl
import json
import os
import signal
import subprocess

import pytest

import oci
from disks import GIB, act, backdate, refusal, take
from harness import Tap, run, wait_for


@pytest.fixture
def own(make_server):
    return make_server()


def load(server, tag, *layers):
    image = oci.Image(*layers)
    run([*server.cli_command("image", "load", "-i", "-", "--tag", tag), "-c", server.config_file],
        input=image.archive(), text=False, env=server.env)
    return image


def record_of(server, name):
    return server.state / "instances" / name / "metadata.json"


def make_stopped(server, name, hours, **fields):
    server.create(name, **fields)
    act(server, name, "stop")
    backdate(record_of(server, name), hours)


def prune(server, query=""):
    response = server.api("POST", f"/api/system/prune?{query}")
    assert response.status == 200, response.body
    return response.json


def named(entries):
    return [entry.get("name") or os.path.basename(entry["path"]) for entry in entries]


def reasons(report):
    return dict(zip(named(report["skipped"]), (each["reason"] for each in report["skipped"])))


def files_of(server):
    return {path: path.stat().st_size for path in server.state.rglob("*")
            if path.is_file() and path.name not in (".lock", "audit.log")}


def measure(paths):
    return {"logical_bytes": sum(path.stat().st_size for path in paths),
            "physical_bytes": sum(path.stat().st_blocks * 512 for path in paths)}


@pytest.mark.parametrize("query", [
    "system/prune?dry_run=maybe", "system/prune?dry_run", "system/prune?dry_run=true%00",
    "system/prune?scope=snapshots", "system/prune?scope=", "system/prune?until=-1h",
    "system/prune?until=3", "system/prune?until=9000h%00", "system/prune?log_tail_bytes=-1",
    "system/prune?log_tail_bytes=67108865", "images/prune?dry_run=yes"])
def test_an_unclear_prune_is_refused(server, query):
    assert refusal(server.api("POST", f"/api/{query}")) == (400, "INVALID_REQUEST")


def test_a_query_key_may_be_escaped(own):
    report = prune(own, "dry%5Frun=true&%75ntil=90s")
    assert (report["dry_run"], report["until"]) == (True, "1m30s")


def test_an_empty_server_has_empty_lists(own):
    usage = own.api("GET", "/api/system/df").json
    assert [usage[key] for key in ("images", "sheds", "snapshots", "orphans")] == [[]] * 4
    report = prune(own)
    assert report.pop("notes") and report == {
        "dry_run": False, "server_name": "test", "scope": ["images", "instances", "orphans"],
        "until": "72h0m0s", "items": [], "skipped": [],
        "totals": {"freed": measure([]), "items": 0}}
    assert prune(own, "until=90s")["until"] == "1m30s"
    assert own.api("POST", "/api/images/prune").json == {"deleted": []}


def test_df_counts_every_file_once(own):
    make_stopped(own, "one", 0)
    take(own, "one", "kept")
    own.api("POST", "/api/images/tag", {"source": "base", "target": "twin"})
    usage = own.api("GET", "/api/system/df").json
    groups = {"images": ["images/blobs/*/*"], "sheds": ["instances/*/*", "uppers/*/*"],
              "snapshots": ["snapshots/*/*"], "orphans": []}
    groups["all"] = sum(groups.values(), [])
    assert usage["totals"] == {
        key: measure([path for pattern in patterns for path in own.state.glob(pattern)])
        for key, patterns in groups.items()}
    (shed,), (snapshot,) = usage["sheds"], usage["snapshots"]
    assert (shed["status"], shed["rootfs"]["size"]["logical_bytes"]) == ("stopped", 5 * GIB)
    assert shed["console_log"]["kind"] == "console_log" and snapshot["source_shed"] == "one"
    assert (usage["backend"], named(usage["images"])) == (own.backend, ["base"])
    lines = own.cli("system", "df").stdout.splitlines()
    assert [line.split()[0] for line in lines[1:]] == ["CATEGORY", *list(groups)[:4], "TOTAL"]
    everywhere = json.loads(own.cli("system", "df", "--all", "--json").stdout)
    assert everywhere["servers"][0]["usage"]["totals"] == usage["totals"]


def test_a_dry_run_tells_exactly_what_the_real_one_does(own):
    shared = oci.busybox()
    images = {tag: load(own, tag, shared, oci.layer(oci.file(tag)))
              for tag in ("for-old", "for-snapshot", "unused")}
    make_stopped(own, "old", 5 * 24 + 1, image="for-old")
    make_stopped(own, "saved", 100, image="for-snapshot")
    take(own, "saved", "kept")
    make_stopped(own, "recent", 3.1)
    backdate(record_of(own, own.create("running")["name"]), 100)
    own.stop()
    own.start()

    before = files_of(own)
    preview = prune(own, "dry_run=1")
    assert files_of(own).keys() == before.keys()
    assert "tags: unused" in own.cli("system", "prune", input="n\n").stdout
    report = prune(own)
    assert report == {**preview, "dry_run": False}
    assert named(report["items"]) == ["old", "saved", "for-old", "unused"]
    assert report["items"][0]["reason"] == "deleted (stopped 5d)"
    assert reasons(report) == {"recent": "too recent (3h < 72h)",
                               "running": "cannot prune running shed"}
    gone = [path for path in before if not path.exists()
            and path.parent.name not in ("tags", "refs", "derived")]
    assert report["totals"]["freed"]["logical_bytes"] == sum(before[path] for path in gone)
    own.create("again", from_snapshot="kept")
    own.ssh("again", "test -e /for-snapshot")

    own.api("DELETE", "/api/sheds/again")
    own.api("DELETE", "/api/snapshots/kept")
    assert "for-snapshot" in own.cli("image", "prune", input="n\n").stdout
    deleted = json.loads(own.cli("image", "prune", "--force", "--json").stdout)["deleted"]
    assert [each["digest"] for each in deleted] == [images["for-snapshot"].digest]
    assert list(oci.listed(own)) == ["base"]


def test_a_record_whose_image_is_unknown_stops_the_prune_before_anything_goes(own):
    load(own, "unused", oci.layer(oci.file("a")))
    for name in ("old", "broken"):
        make_stopped(own, name, 100)
    record_of(own, "broken").write_text("{")
    record_of(own, "broken").with_name("image").unlink()  # as in a shed that the Go shed made
    backdate(record_of(own, "broken"), 100)
    before = files_of(own)
    for route in ("images/prune", "system/prune"):
        response = own.api("POST", f"/api/{route}")
        assert response.status == 500
        assert str(record_of(own, "broken").parent) in response.json["error"]["message"]
    assert files_of(own) == before
    assert named(own.api("GET", "/api/system/df").json["sheds"]) == ["broken", "old"]
    assert named(prune(own, "scope=instances&until=0s")["items"]) == ["old"]


@pytest.mark.parametrize("stored", ["running", "stopped"])
def test_a_shed_that_ran_until_a_reboot_is_not_old(own, stored):
    """The stored status is "stopped" if the disk was full when it started."""
    pid = own.create("worked")["pid"]
    own.kill()
    os.kill(pid, signal.SIGTERM)
    wait_for(lambda: not own.helpers(), "the shed to end")
    record = json.loads(record_of(own, "worked").read_text())
    if stored == "stopped":
        del record["pid"]
    record_of(own, "worked").write_text(json.dumps({**record, "status": stored}))
    backdate(record_of(own, "worked"), 100)
    assert prune(own.start())["items"] == [] and own.get("worked")


@pytest.mark.container
def test_a_shed_started_since_the_prune_looked_is_spared(own):
    # The prune has its list of sheds, and then waits for the store's lock.
    make_stopped(own, "woken", 100)
    with open(own.state / "images/.lock") as lock, Tap(own) as tap:
        fcntl.flock(lock, fcntl.LOCK_EX)
        asking = own.open("POST", "/api/system/prune?until=0s")
        tap.until(lambda copy: copy["type"] == "shed_listing")
        starting = own.open("POST", "/api/sheds/woken/start")
        tap.until(lambda copy: copy["type"] == "machine_start")
    report = json.load(asking.getresponse())
    assert starting.getresponse().status == 200 and own.get("woken")["status"] == "running"
    assert report["items"] == [] and "running" in reasons(report)["woken"]


@pytest.mark.container
def test_so_is_one_that_has_stopped_again_by_the_prunes_turn(own):
    # The prune is kept at an earlier shed, by a lock like that of a disk which is still mounted.
    for name in ("first", "woken"):
        make_stopped(own, name, 100)
    with open(own.get("first")["rootfs_path"]) as first, Tap(own) as tap:
        fcntl.flock(first, fcntl.LOCK_EX)
        asking = own.open("POST", "/api/system/prune?until=0s")
        tap.until(lambda copy: copy["type"] == "machine_prune")
        supervisor = act(own, "woken", "start")["pid"]
        os.kill(supervisor, signal.SIGSTOP)
        try:
            stopping = own.open("POST", "/api/sheds/woken/stop")
            tap.until(lambda copy: copy["type"] == "machine_stop")
            first.close()
            tap.until(lambda copy: copy["type"] == "shed_prune")
        finally:
            os.kill(supervisor, signal.SIGCONT)
    report = json.load(asking.getresponse())
    assert stopping.getresponse().status == 200 and own.get("woken")["status"] == "stopped"
    assert named(report["items"]) == ["first"] and "used meanwhile" in reasons(report)["woken"]


def test_only_the_sheds_of_the_preview_go(own):
    make_stopped(own, "shown", 0)
    own.create("later")
    argv = own.cli_command("system", "prune", "--instances", "--until", "0s")
    with subprocess.Popen(argv, env=own.env, stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                          stderr=subprocess.PIPE) as cli:
        assert cli.stderr.read(5) == b"Prune"
        act(own, "later", "stop")
        cli.communicate(b"y\n")
    assert cli.returncode == 0 and own.get("later") and not own.get("shown")


def test_orphans_go_only_when_they_are_surely_rubbish(own):
    ages = {"images/stale-rootfs.ext4.tmp": 2, "images/stale-rootfs.ext4.source": 0,
            "images/stale-rootfs.ext4.lock": 2, "images/live-rootfs.ext4.tmp": 2,
            "images/live-rootfs.ext4.lock": 2, "images/young-rootfs.ext4.tmp": 0.5,
            "images/whole-rootfs.ext4": 2, "images/whole-rootfs.ext4.source": 2,
            "snapshots/.draft-left.tmp/rootfs.ext4": 2, "uppers/lost/upper.ext4": 9999}
    for name, hours in ages.items():
        path = own.state / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("x")
        backdate(path, hours)
        backdate(path.parent, hours)
    assert len(own.api("GET", "/api/system/df").json["orphans"]) == 8
    with open(own.state / "images/live-rootfs.ext4.lock") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        report = prune(own, "scope=orphans&until=0s")
    assert named(report["items"]) == ["stale-rootfs.ext4.source", "stale-rootfs.ext4.tmp",
                                      ".draft-left.tmp"]
    assert sum((own.state / name).exists() for name in ages) == len(ages) - 3
    assert "lock held" in reasons(report)["live-rootfs.ext4.tmp"]
    assert "may hold work" in reasons(report)["lost"]


def test_a_console_log_is_cut_to_its_tail(own):
    make_stopped(own, "noisy", 100)
    log = own.state / "instances/noisy/console.log"
    text = b"".join(b"line %d\n" % number for number in range(30000))
    log.write_bytes(text)
    assert prune(own, "scope=logs")["items"] == []
    (item,) = prune(own, "scope=logs&log_tail_bytes=100000")["items"]
    assert (item["action"], item["freed"]["logical_bytes"]) == ("truncated", len(text) - 100000)
    assert log.read_bytes() == text[-100000:] and own.get("noisy")

    # The default tail is 5 MiB of the two runs together.
    earlier, full = log.with_name("console.log.1"), os.urandom(4 << 20)
    for each in (log, earlier):
        each.write_bytes(full)
    (item,) = prune(own, "scope=logs")["items"]
    assert (item["path"], item["freed"]["logical_bytes"]) == (str(earlier), 3 << 20)
    assert (earlier.read_bytes(), log.read_bytes()) == (full[3 << 20:], full)


@pytest.mark.container
def test_pruning_all_the_while_takes_no_image_from_a_chain_of_copies(own):
    load(own, "small", oci.busybox())
    own.create("link", image="small")
    done = []

    def keep_pruning():
        while not done:
            assert own.api("POST", "/api/images/prune").json == {"deleted": []}

    with concurrent.futures.ThreadPoolExecutor() as pool:
        pruning = pool.submit(keep_pruning)
        try:
            for _ in range(3):
                act(own, "link", "stop")
                assert take(own, "link", "only").json["snapshot"]["lower_cached"]
                own.api("DELETE", "/api/sheds/link")
                own.create("link", from_snapshot="only")
                own.api("DELETE", "/api/snapshots/only")
        finally:
            done.append(True)
    pruning.result()
