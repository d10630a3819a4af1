"""GET /metrics, as Prometheus's own client library reads it; and the free memory in /api/info."""
import os

from prometheus_client.parser import text_string_to_metric_families

from bus_clients import Listener
from harness import wait_for
from service import Service, connect


def scrape(server):
    """Returns a function that adds up the samples of a name that have the given labels."""
    response = server.api("GET", "/metrics")
    assert response.headers["Content-Type"].startswith("text/plain; version=0.0.4")
    families = list(text_string_to_metric_families(response.body.decode()))
    assert all(each.documentation and each.type in ("counter", "gauge") for each in families)
    samples = [sample for family in families for sample in family.samples]
    assert len({(each.name, str(each.labels)) for each in samples}) == len(samples)

    def value(name, **labels):
        found = [each.value for each in samples
                 if each.name == f"shed_{name}" and labels.items() <= each.labels.items()]
        assert found, (name, labels)
        return sum(found)

    return value


def test_metrics_follow_what_happens(make_server):
    server = make_server()
    idle = scrape(server)
    for name in "sheds", "tunnels", "bus_listeners", "ssh_connections", "refusals_total":
        assert idle(name) == 0
    assert idle("actor_queue_depth", actor="bus") == 0
    for actor in "api", "sshd", "sheds", "edge", "store", "audit", f"vmm.{server.backend}":
        assert idle("actor_up", actor=actor) == 1

    server.create("web")
    server.api("GET", "/api/sheds/ghost")
    server.api("GET", '/no/"such\\route')
    server.api("GET", "/api/info", headers={"Origin": "null"})
    server.ssh("web", "shed-agent publish --event nobody {}")
    wait_for(lambda: scrape(server)("bus_dropped_total") == 1, "the drop")
    with Service(server, "web") as service, Listener(server, "news"), \
            connect(server, "web", service.port, b"echo\nx") as tunnel:
        assert tunnel.recv(1) == b"x"
        busy = scrape(server)
    assert busy("sheds") == busy("sheds", backend=server.backend, status="running") == 1
    assert busy("http_requests_total", method="POST", route="/api/sheds", code="201") == 1
    assert busy("http_requests_total", route="/api/sheds/{name}", code="404") == 1
    assert busy("http_requests_total", route="other") == 2
    for name in "tunnels", "tunnels_total", "bus_listeners", "bus_messages_total", "refusals_total":
        assert busy(name) == 1, name
    assert busy("ssh_connections") == busy("actor_workers", actor="sshd") >= 1
    assert busy("http_connections") >= 2
    assert busy("actor_queue_depth", actor="bus") == 1  # the subscription
    assert busy("actor_messages_total", actor="sheds") > idle("actor_messages_total", actor="sheds")
    assert busy("actor_mailbox_peak", actor="sheds") >= 1
    wait_for(lambda: scrape(server)("tunnels") == 0, "the tunnel to close")


def test_info_tells_the_free_memory(server):
    total_mb = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") >> 20
    assert 64 < server.api("GET", "/api/info").json["memory_available_mb"] < total_mb
