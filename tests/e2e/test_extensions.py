"""Extensions that the server enables, started by the guest's real systemd."""
import pytest

from bus_clients import Listener, later
from harness import wait_for

INSTALL = r"""
mkdir -p /etc/shed-extensions.d && cd /etc/shed-extensions.d
add() {
    printf '[Service]\nType=%s\nExecStart=%s\n[Install]\nWantedBy=multi-user.target\n' "$2" "$3" \
        >"/etc/systemd/system/shed-ext-$1.service"
    printf 'namespace: %s\r\nsystemd_unit: shed-ext-%s.service\r\n' "$1" "$1" >"$1.yaml"
}
add heard simple 'sleep infinity'
add unheard simple 'sleep infinity'
add unwanted simple 'sleep infinity'
add crashes oneshot false
echo 'namespace: [' >broken.yaml
echo 'namespace: unitless' >unitless.yaml
printf 'namespace: lost\nsystemd_unit: lost.service\n' >lost.yaml
"""
EXPECTED = {
    "broken": ("failed", "unknown"), "heard": ("running", "connected"),
    "unheard": ("running", "unreachable"), "crashes": ("failed", "unknown"),
    "lost": ("stopped", "unknown"), "absent": ("stopped", "unknown"),
}


def answer_ping(listener):
    ping = listener.next()
    assert ping["payload"] == {"operation": "ping"}
    assert listener.respond(ping, {"status": "ok"}) == 204


def restart_shed(server):
    for action in ("stop", "start"):
        assert server.api("POST", f"/api/sheds/a/{action}").status == 200


@pytest.mark.container
def test_enabled_extensions_start_and_report(make_server):
    server = make_server({"extensions": {"enabled": [*EXPECTED, "unitless"]}})
    server.create("a")
    server.ssh("a", "sudo sh -e", input=INSTALL)

    def health():
        return {name: (each["guest"], each["host"])
                for name, each in server.get("a").get("extensions", {}).items()}

    with Listener(server, "heard") as listener:
        answered = later(answer_ping, listener)
        restart_shed(server)
        answered.result()
        wait_for(lambda: health() == EXPECTED, "every extension's health")
    extensions = server.get("a")["extensions"]
    assert extensions["heard"] == {"guest": "running", "host": "connected"}
    assert "/etc/shed-extensions.d/broken.yaml:" in extensions["broken"]["error"]
    assert "lost.service" in extensions["lost"]["error"]
    assert "no manifest" in extensions["absent"]["error"]
    shown = server.cli("list", "-vv").stdout
    assert "Extensions:\n  absent:              guest=stopped  host=unknown\n    no man" in shown
    assert "\n  heard:               guest=running  host=connected\n" in shown
    states = "systemctl is-active shed-ext-heard shed-ext-unwanted"
    assert server.ssh("a", states, check=False).stdout.split() == ["active", "inactive"]

    # It lasts until the shed restarts, and no longer.
    server.stop()
    del server.config["extensions"]
    server.start()
    assert server.ssh("a", states, check=False).stdout.split() == ["active", "inactive"]
    restart_shed(server)
    server.ssh("a", "systemctl is-system-running --wait", check=False)
    assert server.ssh("a", states, check=False).stdout.split() == ["inactive", "inactive"]
    assert "extensions" not in server.get("a")
