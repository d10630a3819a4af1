"""The web proxy: shed-ext-proxy in a shed, and shed-ext-proxy-host in front of it."""
import asyncio
import contextlib
import hashlib
import html.parser
import http.client
import json
import pathlib
import shlex
import subprocess

import pytest
import websockets

from bus_clients import Listener
from harness import CLOSED, FAST_BACKEND, Server, free_ports, run, wait_for
from secure import SecureServer
from service import dial, read_all, read_head
from standin_server import StandIn, Stream, refusal
from web_proxy import BLOCK, PROGRAM, Prox, Proxy, Site, offered

WEB = "3000.web.localhost"
UNIT = "shed-ext-proxy.service"
SOCKET_PORT = 3001


@pytest.fixture(scope="module")
def host():
    """A server with the sheds web and api, whose own watchers are stopped."""
    with Server({"default_backend": FAST_BACKEND, "extensions": {"enabled": ["proxy"]}}) as server:
        server.start()
        for name in ("web", "api"):
            server.create(name)
        for name in ("web", "api"):
            server.ssh(name, f"until systemctl is-active -q {UNIT}; do sleep 0.1; done; "
                             f"sudo systemctl stop {UNIT}")
        yield server


@pytest.fixture(scope="module")
def served(host):
    with Site() as site, offered(host, "web", {3000: site.port}):
        yield site


@pytest.fixture
def site(served):
    served.paths.clear()
    return served


@pytest.fixture
def proxy(host, site):
    with Proxy(host, trusted_origins=["http://localhost:5173"]) as running:
        yield running


def request(path="/", method="GET", fields="", host=WEB):
    return f"{method} {path} HTTP/1.1\r\nHost: {host}\r\n{fields}\r\n".encode()


def exchange(proxy, text):
    """Everything that the proxy sends until it closes."""
    with dial(proxy.port, text) as peer:
        return read_all(peer)


def failure(response):
    return response.status, response.headers["X-Shed-Error"]


def publish(server, shed, payload):
    """As a request, so that the proxy has acted by the time it returns."""
    done = server.ssh(shed, "shed-agent publish proxy -", input=json.dumps(payload))
    return json.loads(done.stdout)


def register(server, shed, *names, port=80, protocol="http"):
    return publish(server, shed, {"action": "register", "routes": [
        {"hostname": name, "port": port, "protocol": protocol, "target_port": 3000}
        for name in names]})


def test_curl_reaches_a_port_with_nothing_set_up(host, site):
    port, = free_ports(1)
    host.cli("list")
    with subprocess.Popen([PROGRAM, "--listen", str(port)], env=host.env,
                          stderr=subprocess.PIPE) as bare:
        try:
            assert b"listening on 127.0.0.1:" in bare.stderr.readline()
            seen = json.loads(run(["curl", "-sS", "--noproxy", "*",
                                   f"http://{WEB}:{port}/a%20b?c=d"]).stdout)
            sockets = run(["ss", "-Hltn", f"sport = {port}"]).stdout.splitlines()
        finally:
            bare.terminate()
    assert seen["path"] == "/a%20b?c=d" and seen["headers"]["Host"] == f"{WEB}:{port}"
    assert {each.split()[3] for each in sockets} - {f"[::1]:{port}"} == {f"127.0.0.1:{port}"}


def test_only_end_to_end_headers_pass(proxy, site):
    seen = proxy.ask(WEB, headers={"Connection": "X-Hop, Host", "X-Hop": "1", "Cookie": "a=b",
                                   "Proxy-Authorization": "s", "X-Forwarded-Proto": "https"}).json
    assert seen["headers"] == {
        "Host": WEB, "Accept-Encoding": "identity", "Cookie": "a=b", "X-Forwarded-Host": WEB,
        "X-Forwarded-For": "127.0.0.1", "X-Real-IP": "127.0.0.1", "X-Forwarded-Proto": "https"}
    site.play(b"HTTP/1.1 418 T\r\nSet-Cookie: a=1\r\nSet-Cookie: b=2\r\nConnection: close, hop\r\n"
              b"Hop: 1\r\nX-Shed-Error: FORGED\r\nContent-Length: 0\r\n\r\n", None)
    response = proxy.ask(WEB, "/script")
    assert response.status == 418 and response.headers.items() == [
        ("Set-Cookie", "a=1"), ("Set-Cookie", "b=2"), ("Content-Length", "0")]


def test_connections_are_kept_on_both_sides_and_never_cross_sheds(proxy):
    assert len({proxy.ask(WEB).json["connection"] for _ in range(5)}) == 1
    assert failure(proxy.ask("3000.api.localhost")) == (502, "CONNECT_FAILED")
    assert failure(proxy.ask("3009.web.localhost")) == (502, "CONNECT_FAILED")
    answers = exchange(proxy, request("/one") + request("/two", "HEAD")
                       + request("/three", "POST", "Content-Length: 2\r\n") + b"hi"
                       + request(host="nobody.test")).split(b"HTTP/1.1 ")[1:]
    assert [each[:3] for each in answers] == [b"200", b"200", b"200", b"404"]
    assert b"/one" in answers[0] and answers[1].endswith(b"\r\n\r\n") and b"/three" in answers[2]


def test_only_a_harmless_request_is_repeated_on_a_closed_connection(proxy, site):
    assert [proxy.ask(WEB, "/forgetful").status for _ in range(2)] == [200, 200]
    assert site.paths == ["/forgetful"] * 3
    proxy.ask(WEB, "/forgetful/post", "POST", b"pay")
    assert site.paths.count("/forgetful/post") == 1


def test_large_bodies_go_up_whole(proxy):
    body = BLOCK * 8
    digest = hashlib.sha256(body).hexdigest()
    assert proxy.ask(WEB, method="POST", body=body).json["sha256"] == digest
    assert proxy.ask(WEB, method="POST", body=iter([BLOCK] * 8)).json["sha256"] == digest
    with dial(proxy.port, request("/", "POST", "Expect: 100-continue\r\nContent-Length: 2\r\n")) \
            as peer:
        assert read_head(peer) == "HTTP/1.1 100 Continue\r\n\r\n"
        peer.sendall(b"hi")
        assert read_head(peer).startswith("HTTP/1.1 200 ")


def test_a_slow_reader_holds_back_its_own_service_only(proxy, site):
    with proxy.connect() as connection:
        connection.request("GET", "/flood", headers={"Host": WEB})
        response = connection.getresponse()
        wait_for(lambda: "held back" in site.paths, "the service to be held back")
        assert proxy.ask(WEB).status == 200
        assert all(response.read(len(BLOCK)) == BLOCK for _ in range(128))
        assert response.read() == b""


def test_events_arrive_as_they_are_sent_and_a_lost_client_is_passed_on(proxy, site):
    with proxy.connect() as connection:
        connection.request("GET", "/script", headers={"Host": WEB})
        site.play(b"HTTP/1.0 200 OK\r\nContent-Type: text/event-stream\r\n\r\n")
        stream = connection.getresponse()
        for event in (b"data: 1\n", b"data: 2\n"):
            site.play(event)
            assert stream.readline() == event
        site.play(None)
        assert stream.read() == b"" and not stream.will_close
    with dial(proxy.port, request("/hang")):
        wait_for(lambda: "/hang" in site.paths, "the request")
    wait_for(lambda: "hung up" in site.paths, "the hang-up")
    site.play(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n", None)
    assert exchange(proxy, f"GET /script HTTP/1.0\r\nHost: {WEB}\r\n\r\n".encode()) == (
        b"HTTP/1.1 200 OK\r\nConnection: close\r\n\r\nhi")


def test_websockets(host, proxy):
    async def echo(peer, *_):
        await peer.send("hello")
        async for message in peer:
            await peer.send(message)

    async def talk():
        async with websockets.serve(echo, "127.0.0.1", 0, max_size=None) as service:
            with offered(host, "web", {SOCKET_PORT: service.sockets[0].getsockname()[1]}):
                async with websockets.connect(
                        f"ws://{SOCKET_PORT}.web.localhost:{proxy.port}/hmr", max_size=None,
                        sock=dial(proxy.port), compression=None,
                        origin=f"http://{WEB}:{proxy.port}") as peer:
                    assert await peer.recv() == "hello"
                    for message in ("reload", BLOCK):
                        await peer.send(message)
                        assert await peer.recv() == message
                assert peer.close_code == 1000

    asyncio.run(asyncio.wait_for(talk(), 120))
    wait_for(lambda: proxy.status()["connections"] == 0, "the connection to close")


def test_a_declined_upgrade_opens_no_tunnel(proxy, site):
    answers = exchange(proxy, request(fields="Connection: Upgrade\r\nUpgrade: h2c\r\n")
                       + request("/hidden", host="nobody.test"))
    assert answers.startswith(b"HTTP/1.1 200 ") and b"X-Shed-Error: NO_ROUTE" in answers
    assert site.paths == ["/"]


def test_malformed_requests_reach_no_shed(proxy, site):
    hidden = b"0\r\n\r\n" + request("/hidden")
    for status, text in [
            (400, request("/", "POST", "Content-Length: 5\r\nTransfer-Encoding: chunked\r\n")),
            (400, request("/", "POST", "Transfer-Encoding : chunked\r\n")),
            (400, request("/", "POST", "Transfer-Encoding: chunked\r\n") + b"zz\r\n"),
            (400, request(fields="Host: 3000.api.localhost\r\n")),
            (400, b"GET / HTTP/1.1\r\n\r\n"),
            (400, request("http://3000.api.localhost/")),
            (400, request(f"{WEB}:80", "CONNECT")),
            (400, b"\x16\x03\x01\x02\x00"),
            (431, request(fields=f"Cookie: {'x' * 70000}\r\n")),
            (431, request(fields="A: b\r\n" * 300))]:
        answer = exchange(proxy, text + hidden)
        assert answer.startswith(b"HTTP/1.1 %d " % status), text[:100]
        assert answer.count(b"X-Shed-Error") == 1
    assert proxy.ask(WEB, "/after").status == 200
    assert site.paths == ["/after"]


def test_malformed_responses_fail_their_own_request_only(proxy, site):
    for text in (b"", b"SSH-2.0-x\r\n", b"HTTP/1.1 200 OK\r\nCut",
                 b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nhi",
                 b"HTTP/1.1 101 X\r\nConnection: Upgrade\r\nUpgrade: unasked\r\n\r\n"):
        site.play(text, None)
        assert failure(proxy.ask(WEB, "/script")) == (502, "BAD_RESPONSE"), text
    site.play(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n", None)
    with pytest.raises(http.client.IncompleteRead):
        proxy.ask(WEB, "/script")
    site.play(b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\na"
              b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\nb")
    assert proxy.ask(WEB, "/script").body == b"a"
    assert proxy.ask(WEB, "/next").json["path"] == "/next"
    site.play(None)


def test_other_sites_and_names_reach_nothing(proxy, site):
    here = f"{WEB}:{proxy.port}"
    cross = {"Sec-Fetch-Site": "cross-site"}
    visit = {**cross, "Sec-Fetch-Mode": "navigate", "Sec-Fetch-Dest": "document"}
    for method, headers in [
            ("GET", cross), ("POST", visit), ("GET", {**visit, "Sec-Fetch-Dest": "iframe"}),
            ("GET", {"Referer": "https://site.test/a.web.localhost"}), ("POST", {"Origin": "null"}),
            ("POST", {"Origin": f"http://3000.api.localhost:{proxy.port}"}),
            ("POST", {"Origin": "http://x.web.localhost:1", "Sec-Fetch-Site": "same-site"}),
            ("GET", {"Origin": "https://site.test", "Connection": "Upgrade", "Upgrade": "x"})]:
        assert failure(proxy.ask(here, "/", method, None, headers)) == (403, "FOREIGN_ORIGIN")
    for name in ("site.test", f"{WEB}.site.test", "127.0.0.1", "localhost", "0.web.localhost",
                 "65536.web.localhost", "3000.web/x.localhost", "0498.web.localhost"):
        assert failure(proxy.ask(name)) == (404, "NO_ROUTE")
    for port in (498, 499):
        assert failure(proxy.ask(f"{port}.web.localhost")) == (403, "PRIVATE_PORT")
    assert site.paths == []
    for headers in (visit, {**cross, "Origin": "http://localhost:5173"},
                    {"Origin": f"http://4000.web.localhost:{proxy.port}"},
                    {"Origin": "null", "Sec-Fetch-Site": "same-origin"}):
        assert proxy.ask(here, headers=headers).status == 200


class Page(html.parser.HTMLParser):
    def __init__(self, response):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(response.body.decode())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, attributes))

    def handle_data(self, data):
        self.texts.append(data)


def test_a_host_name_stays_text_on_its_page(proxy):
    name = "</dd><script>alert(\"x\")</script><img src='y'>&amp;"
    page, plain = Page(proxy.ask(name)), Page(proxy.ask("plain.test"))
    assert name in page.texts and page.tags == plain.tags
    assert ("name", "viewport") in sum((attributes for _, attributes in page.tags), [])
    assert "caf\ufffd.test" in Page(proxy.ask(b"caf\xe9.test")).texts
    assert exchange(proxy, request(method="HEAD", host="plain.test")).endswith(b"\r\n\r\n")


def test_a_hanging_service_times_out(host, site):
    with Proxy(host, response_timeout="200ms") as proxy:
        response = proxy.ask(WEB, "/hang")
        assert failure(response) == (504, "TIMEOUT") and {"web", "3000"} <= {*Page(response).texts}
        assert exchange(proxy, request("/", "POST", "Content-Length: 9\r\n")).startswith(
            (b"HTTP/1.1 408 ", b"HTTP/1.1 504 "))


def test_a_stopped_shed_keeps_its_names_and_a_deleted_one_does_not(host, proxy):
    host.create("brief")
    host.ssh("brief", f"until systemctl is-active -q {UNIT}; do sleep 0.1; done; "
                      f"sudo systemctl stop {UNIT}")
    register(host, "brief", "app.dev.test")
    assert host.api("POST", "/api/sheds/brief/stop").status == 200
    assert failure(proxy.ask("app.dev.test")) == (503, "SHED_NOT_RUNNING")
    assert host.api("DELETE", "/api/sheds/brief").status == 204
    assert failure(proxy.ask("app.dev.test")) == (404, "SHED_NOT_FOUND")
    assert register(host, "web", "app.dev.test") == {"status": "ok", "registered": True}


def test_a_shed_cannot_take_the_names_of_another(host, proxy):
    register(host, "web", "app.dev.test")
    answer = register(host, "api", "APP.dev.test", WEB, "web.localhost", "api.dev.test", "\x1b[2J")
    assert "'app.dev.test' is refused: another shed has it" in answer["refused"]
    assert publish(host, "api", [1])["code"] == "INVALID_PAYLOAD"
    assert proxy.names() == {("app.dev.test", "web"), ("api.dev.test", "api")}
    assert proxy.ask("App.Dev.Test:443").status == proxy.ask(WEB).status == 200
    shown = run([*proxy.argv, "status"], env=host.env).stdout
    assert "http://app.dev.test:80  -> web:3000\n" in shown and "another shed has it" in shown
    assert "\x1b" not in shown + proxy.log()


def test_a_silent_shed_turns_unhealthy_and_then_goes(host, site):
    with Proxy(host, unhealthy_after="100ms") as proxy:
        register(host, "web", "app.dev.test")
        wait_for(lambda: failure(proxy.ask("app.dev.test")) == (503, "ROUTE_UNHEALTHY"), "a 503")
    with Proxy(host, remove_after="100ms") as proxy:
        register(host, "web", "app.dev.test")
        wait_for(lambda: failure(proxy.ask("app.dev.test")) == (404, "NO_ROUTE"), "a 404")


def test_routes_are_kept_in_the_hosts_prox(host, site):
    path = host.dir / "prox.sock"
    proxy = Proxy(host, prox_socket=str(path))
    theirs = {"hostname": "own.dev.test", "port": 443, "protocol": "https", "project_dir": "/p",
              "pid": 1}
    stale = {**theirs, "hostname": "app.dev.test",
             "project_dir": f"shed-ext-proxy:{proxy.port}:https://app.dev.test:443"}
    with contextlib.ExitStack() as stack:
        with proxy:
            assert proxy.status()["prox"] == {"connected": False, "problems": []}
            prox = stack.enter_context(Prox(path, [theirs, stale]))
            register(host, "web", "own.dev.test", "app.dev.test", port=443, protocol="https")
            assert wait_for(lambda: proxy.status()["prox"]["problems"], "a refusal") == [
                "prox refuses https://own.dev.test:443: status 409: already taken"]
            assert prox.routes == [theirs, {**stale, "pid": proxy.process.pid,
                                            "target": {"host": "127.0.0.1", "port": proxy.port}}]
            register(host, "web", "new.dev.test")
            wait_for(lambda: prox.urls() == {"https://own.dev.test:443", "http://new.dev.test:80"},
                     "the change")
        assert prox.routes == [theirs]


@contextlib.contextmanager
def in_shed(server, command):
    """Runs a command that ends with its input."""
    with subprocess.Popen(server.ssh_command("web", command), env=server.env, text=True,
                          stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        yield process.stdout


def set_prox_answer(server, *names, text=None):
    body = json.dumps({"routes": [
        {"hostname": name, "port": 443, "protocol": "https", "pid": 42, "later": True,
         "target": {"host": "db.test" if name.startswith("far") else "localhost", "port": 3000}}
        for name in names]})
    server.ssh("web", "mkdir -p ~/.prox && cd ~/.prox && cat > new && mv new answer",
               input=text or "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"
                             f"{len(body):x}\r\n{body}\r\n0\r\n\r\n")


@contextlib.contextmanager
def guest_prox(server):
    program = pathlib.Path(__file__).with_name("prox.pl").read_text()
    with in_shed(server, "perl -e " + shlex.quote(program)) as output:
        assert output.readline() == "ready\n"
        yield


def test_the_unit_publishes_what_prox_has(host, proxy):
    set_prox_answer(host, "app.dev.test", "far.dev.test")
    with guest_prox(host):
        host.ssh("web", f"sudo systemctl start {UNIT}")
        try:
            assert wait_for(lambda: proxy.status()["routes"], "the routes") == [
                {"hostname": "app.dev.test", "port": 443, "protocol": "https", "shed": "web",
                 "target_port": 3000, "healthy": True}]
        finally:
            host.ssh("web", f"sudo systemctl stop {UNIT}")
    assert proxy.ask("app.dev.test").status == 200
    assert publish(host, "web", {"operation": "ping"})["status"] == "ok"


def test_the_watcher_follows_prox_and_teaches_a_restarted_proxy(host, site):
    set_prox_answer(host, "a.dev.test")
    watcher = "shed-ext-proxy --interval 50ms 2>&1 & cat; kill $!"
    with in_shed(host, watcher) as log, contextlib.ExitStack() as prox:
        prox.enter_context(guest_prox(host))
        with Proxy(host) as proxy:
            wait_for(lambda: proxy.names() == {("a.dev.test", "web")}, "the route")
        with Proxy(host) as proxy:
            wait_for(lambda: proxy.names() == {("a.dev.test", "web")}, "the route again")
            set_prox_answer(host, text="HTTP/1.1 200 OK\r\n\r\n{}")
            assert any("has no list of routes" in line for line in log)
            assert proxy.names() == {("a.dev.test", "web")}
            set_prox_answer(host, "b.dev.test")
            wait_for(lambda: proxy.names() == {("b.dev.test", "web")}, "the change")
            prox.close()
            wait_for(lambda: not proxy.names(), "the routes to go")


def test_unless_it_is_enabled_the_namespace_is_open_but_gives_no_route(server, shed):
    with Listener(server, "proxy") as listener:
        server.ssh(shed, "shed-agent publish --event proxy 7")
        assert listener.next()["payload"] == 7
    with Proxy(server) as proxy:
        assert register(server, shed, "app.dev.test")["code"] == "NOT_ENABLED"
        assert not proxy.names() and "extensions.enabled" in proxy.log()


def test_secure_mode_across_a_restart_that_enables_it(site):
    with SecureServer() as server:
        server.start().create("web")
        server.cli("list")
        with Proxy(server, shed_server="test") as proxy:
            with offered(server, "web", {3000: site.port}):
                assert proxy.ask(WEB, method="POST", body=BLOCK).json["sha256"] == (
                    hashlib.sha256(BLOCK).hexdigest())
            assert register(server, "web", "app.dev.test")["code"] == "NOT_ENABLED"
            server.config["extensions"] = {"enabled": ["proxy"]}
            server.restart()
            wait_for(lambda: proxy.log().count("connected to the") == 2, "the bus again")
            wait_for(lambda: server.api("GET", "/api/plugins/sheds").json["sheds"], "the shed")
            assert register(server, "web", "app.dev.test")["status"] == "ok"
            with offered(server, "web", {3002: site.port}):
                assert proxy.ask("3002.web.localhost").status == 200


def test_it_outlasts_an_absent_server(host):
    closed, port = free_ports(2)
    argv = [PROGRAM, "--server", f"http://127.0.0.1:{closed}", "--listen", str(port)]
    with subprocess.Popen(argv, env=host.env, stderr=subprocess.PIPE) as bare:
        try:
            assert any(b"trying again" in line for line in bare.stderr)
            with dial(port, request()) as peer:
                assert "X-Shed-Error: SERVER_UNREACHABLE" in read_head(peer)
            assert "(not connected)" in run([*argv, "status"], env=host.env).stdout
        finally:
            bare.terminate()
    assert bare.returncode == 0


def test_a_frozen_shed_is_not_blamed_on_its_server(host):
    with contextlib.ExitStack() as stack:
        server = StandIn("lab", "")
        stack.callback(server.stop)
        server.replies["GET /api/plugins/listeners/proxy/messages"] = Stream(hold=True)
        server.replies["GET /api/sheds/web/connect/3000"] = (504, refusal("SHED_UNRESPONSIVE", "x"))
        proxy = stack.enter_context(Proxy(host, shed_server=f"http://127.0.0.1:{server.port}"))
        assert failure(proxy.ask(WEB)) == (504, "SHED_UNRESPONSIVE")


def test_mistakes_are_explained(host, proxy):
    def complaint(*arguments, config=""):
        (host.dir / "bad.yaml").write_text(config)
        done = run([PROGRAM, "--config", host.dir / "bad.yaml", *arguments], env=host.env,
                   check=False)
        assert done.returncode == 1
        return done.stderr

    spare, = free_ports(1)
    ours = ["--server", f"http://127.0.0.1:{host.http_port}"]
    assert "bad.yaml:2: listen: must be like" in complaint(config="\nlisten: nowhere")
    assert "domains[0]: must be a domain" in complaint(config="domains: ['*.test']")
    assert "shed server add" in complaint("--server", f"https://{CLOSED}")
    assert "already in use" in complaint(*ours, "--listen", proxy.port)
    assert "another shed-ext-proxy-host" in complaint(*ours, "--listen", spare)
    assert f"no proxy of yours runs on port {spare}" in complaint("status", "--listen", spare)
    assert proxy.status()["connected"]
