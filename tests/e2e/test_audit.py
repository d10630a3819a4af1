"""The audit log: who did what, and what came of it."""
import datetime
import os

from audit_log import audit_lines, audited
from harness import wait_for
from service import Service, connect

EVENTS = {"Accept": "text/event-stream"}


def test_each_change_has_one_line_and_a_question_none(make_server, tmp_path):
    server = make_server()
    server.api("POST", "/api/sheds", {"name": "web", "local_dir": str(tmp_path)}, EVENTS)
    server.api("POST", "/api/sheds/web/start", headers=EVENTS)
    server.api("GET", "/api/sheds")
    server.api("GET", "/api/sheds/ghost")
    server.api("POST", "/api/sheds/web/stop")
    with Service(server, "web") as service:
        connect(server, "web", service.port, b"echo\n").close()
    server.api("DELETE", "/api/sheds/web")
    server.stop()
    lines = audit_lines(server)
    assert [(line["via"], line["action"], line["result"], line.get("reason"))
            for line in lines] == [
        ("http", "POST /api/sheds", "ok", None),
        ("http", "POST /api/sheds/web/start", "failed", "SHED_ALREADY_RUNNING"),
        ("http", "POST /api/sheds/web/stop", "ok", None),
        ("ssh", "login", "ok", None),
        ("ssh", "start", "ok", None),
        ("http", f"GET /api/sheds/web/connect/{service.port}", "ok", None),
        ("http", "DELETE /api/sheds/web", "ok", None)]
    assert lines[0]["detail"] == {"local_dir": str(tmp_path)}
    for line in lines:
        assert (line["version"], line["peer"], line["target"]) == (1, "127.0.0.1", "web")
        assert datetime.datetime.fromisoformat(line["time"]).tzinfo


def test_no_secret_is_kept_and_text_stays_on_its_line(server):
    server.api("POST", "/api/sheds?token=hunter2",
               {"name": "two\nlines", "repo": "https://me:hunter2@git.example/a",
                "image": "me:hunter2@registry.example/a"}, {"Authorization": "Bearer hunter2"})
    assert audited(server, target="two lines")["result"] == "failed"
    assert "hunter2" not in (server.state / "audit.log").read_text()


def test_a_flood_of_refusals_is_counted_and_changes_are_still_written(make_server):
    server = make_server()
    for _ in range(1300):
        assert server.api("GET", "/api/info", headers={"Origin": "null"}).status == 403
    server.api("DELETE", "/api/sheds/ghost")
    audited(server, target="ghost")
    *refusals, change = audit_lines(server)
    assert 1000 <= len(refusals) < 1300
    assert len(refusals) + sum(line.get("dropped", 0) for line in [*refusals, change]) == 1300


def test_a_log_that_cannot_be_written_stops_nothing_and_the_gap_is_told(make_server):
    server = make_server()
    os.mkdir(server.state / "audit.log")
    assert server.api("DELETE", "/api/sheds/first").status == 404
    wait_for(lambda: "audit lines are dropped" in server.log(), "the warning")
    os.rmdir(server.state / "audit.log")
    server.api("DELETE", "/api/sheds/second")
    assert audited(server, target="second")["dropped"] == 1
