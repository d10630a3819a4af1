"""The SSH, AWS and Docker extensions, from real clients in a shed to shed-host-agent."""
import base64
import contextlib
import http.server
import io
import json
import os
import re
import shutil
import subprocess
import tarfile

import pytest
import yaml

from bus_clients import Listener, later
from credentials import (AWS, DOCKER, ENABLED, NAMESPACES, SSH, HostAgent, SecurityKey, Sts,
                         serving, strings)
from gitserver import GitServer
from harness import BIN, FAST_BACKEND, Server, free_ports, run, wait_for
from netns import Namespace
from oci import Image, busybox, file, layer
from registries import Registry
from secure import SecureServer

ROLE, OTHER_ROLE = "arn:aws:iam::123456789012:role/dev", "arn:aws:iam::123456789012:role/a+b"
HOST_KEYS = "[default]\naws_access_key_id = AKIDHOST\naws_secret_access_key = host/secret+key\n"
ANONYMOUS = "credentials not found in native keychain\n"
# Signs with each of the agent's keys, and has ssh-keygen check the signature.
SIGN_WITH_ALL = """set -e; cd $(mktemp -d); echo text >text
ssh-add -L | while read -r key; do
    echo "$key" >key.pub; echo "me $key" >signers
    ssh-keygen -q -Y sign -f key.pub -n file <text >sig
    ssh-keygen -q -Y verify -f signers -I me -n file -s sig <text
    echo "$key" | cut -d' ' -f1,2
done"""


@pytest.fixture(scope="module")
def sheds():
    """A server with the extensions enabled, and the sheds "a" and "b"."""
    with Server(ENABLED) as server:
        server.start().create("a")
        server.create("b")
        yield server


@pytest.fixture
def agent(sheds):
    with HostAgent(sheds) as made:
        yield made


@pytest.fixture
def sts(agent):
    with serving(Sts()) as made:
        agent.env["AWS_ENDPOINT_URL_STS"] = made.url
        agent.write(".aws/credentials", HOST_KEYS)
        yield made
        made.release.set()


def b64(content):
    return base64.b64encode(content if isinstance(content, bytes) else content.encode()).decode()


def ask_all(server, shed, namespace, payloads):
    lines = "".join(f"{json.dumps(each)}\n" for each in payloads)
    done = server.ssh(shed, f'while read -r line; do shed-agent publish {namespace} "$line"; done',
                      input=lines)
    return [json.loads(line) for line in done.stdout.splitlines()]


def ask(server, shed, namespace, operation, /, **fields):
    return ask_all(server, shed, namespace, [{"operation": operation, **fields}])[0]


def sign(server, shed, key):
    return ask(server, shed, SSH, "sign", public_key=key.split()[1], data=b64("x"), flags=0)


def aws_keys(server, shed):
    return json.loads(server.ssh(shed, 'curl -s "$AWS_CONTAINER_CREDENTIALS_FULL_URI"').stdout)


def login(server, shed, registry):
    """A user and a secret, None for an anonymous pull, or the message of a failure."""
    done = server.ssh(shed, "docker-credential-shed get", input=f"{registry}\n", check=False)
    if done.returncode:
        return None if done.stdout == ANONYMOUS else done.stderr
    answer = json.loads(done.stdout)
    assert answer["ServerURL"] == registry
    return answer["Username"], answer["Secret"]


@pytest.mark.every_backend
def test_enabling_and_disabling(make_server):
    server = make_server(ENABLED)
    with HostAgent(server) as agent:
        key = agent.make_key("id_ed25519")
        agent.start()
        server.create("a")
        assert server.ssh("a", "ssh-add -L").stdout == f"{key} id_ed25519\n"
        # The units take over from the early copies, and no request is lost meanwhile.
        server.ssh("a", 'set -e; while pgrep -f "^shed-ext install" >/dev/null; do ssh-add -l; '
                   "sleep 1; done; ssh-add -l; curl -s 127.0.0.1:499")
        wait_for(lambda: server.get("a").get("extensions", {}).get(SSH)
                 == {"guest": "running", "host": "connected"}, "its health")
        config = "~/.docker/config.json"
        modes = server.ssh("a", f"stat -c '%a %U' $SSH_AUTH_SOCK {config}").stdout
        assert modes == "600 shed\n" * 2
        assert json.loads(server.ssh("a", f"cat {config}").stdout) == {"credsStore": "shed"}
        if server.backend != FAST_BACKEND:
            return  # what follows is the same everywhere, and takes two more boots

        server.ssh("a", f"""echo '{{"mine": 1, "credsStore": "shed"}}' >{config}""")
        server.stop()
        server.config["extensions"] = {"enabled": []}
        server.start()
        wait_for(agent.connected, "the host agent to connect again")
        wait_for(lambda: server.api("GET", "/api/plugins/sheds").json["sheds"], "the shed")
        asked = agent.audit("op")
        assert {ask(server, "a", each, "list")["code"] for each in NAMESPACES} == {"NOT_ENABLED"}
        assert agent.audit("op") == asked
        server.cli("stop", "a")
        server.cli("start", "a")
        left = server.ssh("a", "env; sudo find /etc /usr/local -lname '/run/shed/extensions/*'")
        assert not re.search("SSH_AUTH_SOCK|AWS_|shed-ext|credential", left.stdout)
        assert json.loads(server.ssh("a", f"cat {config}").stdout) == {"mine": 1}

        # A running shed gets them when the server restarts, and keeps logins of its own.
        own = {"auths": {"registry.test": {"auth": b64("me:mine")}}}
        server.ssh("a", f"cat >{config}", input=json.dumps(own))
        server.stop()
        server.config.update(ENABLED)
        server.start()
        wait_for(lambda: key in server.ssh("a", "ssh-add -L", check=False).stdout, "the key")
        assert json.loads(server.ssh("a", f"cat {config}").stdout) == own


def test_a_bare_image_works_and_a_mounted_docker_config_is_left_alone(make_server, tmp_path):
    (tmp_path / "config.json").write_text("{}")
    mounts = {"docker": {"source": str(tmp_path), "target": "/home/shed/.docker"}}
    server = make_server({**ENABLED, "mounts": mounts})
    with Registry() as registry, HostAgent(server) as agent:
        agent.write(".docker/config.json", json.dumps({"auths": {"r.test": {"auth": b64("a:b")}}}))
        agent.write(".aws/credentials", HOST_KEYS + "aws_session_token = t\n")
        agent.start(docker={"allow_all": True}, aws={"mode": "passthrough"})
        server.create("a", image=registry.add("bare", Image(busybox())))
        assert login(server, "a", "r.test") == ("a", "b")
        keys = server.ssh("a", "wget -qO- $AWS_CONTAINER_CREDENTIALS_FULL_URI").stdout
        assert json.loads(keys)["Token"] == "t"
        assert server.ssh("a", "cat ~/.docker/config.json").stdout == "{}"
    assert os.listdir(tmp_path) == ["config.json"]


def test_a_clone_a_hook_and_a_push_use_the_hosts_key(sheds):
    with Namespace() as host, Namespace(host) as remote:
        host.connect("192.0.2.1/24", remote, "192.0.2.2/24")
        with GitServer(remote, "192.0.2.2") as git, \
                Server({**ENABLED, "git": {"extra_known_hosts": [git.known_host]}},
                       prefix=host.prefix) as server, HostAgent(server) as agent:
            git.publish("app", {".shed/provision.yaml": "hooks: {install: i.sh}",
                                "i.sh": "git push origin HEAD:refs/heads/by-hook"})
            agent.write(".ssh/id_ed25519", (git.root / "user").read_bytes())
            server.start()
            agent.start()
            server.cli("create", "a", "--repo", git.ssh_url("app"))
            server.ssh("a", "git push origin HEAD:refs/heads/by-hand")
            branches = run(["git", "branch"], cwd=git.root / "app", env=git.env).stdout.split()
            assert {"by-hook", "by-hand"} < set(branches)
            assert agent.audit("shed", "op", "result").count(("a", "sign", "ok")) == 3
            found = server.ssh("a", "grep -rls 'PRIVATE KEY-' ~ /run/shed-extensions", check=False)
            assert found.stdout == ""


@pytest.mark.parametrize("mode, form, curve", [
    ("local-keys", "RFC4716", "256"), ("local-keys", "RFC4716", "521"),
    ("local-keys", "PEM", "384"), ("agent-forward", "RFC4716", "256")])
def test_every_kind_of_key_signs(sheds, agent, mode, form, curve):
    keys = [agent.make_key("id_ed25519"),
            agent.make_key("id_rsa", "-t", "rsa", "-b", "2048", "-m", form),
            agent.make_key("id_ecdsa", "-t", "ecdsa", "-b", curve, "-m", form)]
    if mode == "agent-forward":
        agent.start_ssh_agent("id_ed25519", "id_rsa", "id_ecdsa")
    agent.start()
    assert sheds.ssh("a", SIGN_WITH_ALL).stdout.splitlines() == keys
    assert ask(sheds, "a", SSH, "status") == {"connected": True, "mode": mode, "key_count": 3}
    answers = ask_all(sheds, "a", SSH, [
        {"operation": "sign", "public_key": keys[1].split()[1], "data": "", "flags": flags}
        for flags in (2, 4, 6, 0)])
    assert [each["format"] for each in answers] == [
        "rsa-sha2-256", "rsa-sha2-512", "rsa-sha2-256", "ssh-rsa"]
    assert ("a", SSH, "sign", "ok", "ssh-rsa", "none") in agent.audit(
        "shed", "ns", "op", "result", "detail", "approval")
    assert agent.audit_file.stat().st_mode & 0o777 == 0o600


def test_a_security_keys_signature_stays_whole(sheds, agent):
    agent.env["SSH_AUTH_SOCK"] = str(agent.home / "token")
    with serving(SecurityKey(agent.home / "token")) as key:
        agent.start()
        assert sheds.ssh("a", SIGN_WITH_ALL).stdout == f"{key.TYPE.decode()} {b64(key.blob)}\n"
    assert sign(sheds, "a", f"- {b64(key.blob)}")["code"] == "SIGN_FAILED"


def test_unusable_keys_are_skipped_and_forwarding_wins(sheds, agent):
    locked = agent.make_key("id_ed25519", "-t", "ed25519", "-N", "phrase")
    agent.make_key("id_ecdsa", "-t", "ecdsa", "-m", "PEM", "-N", "phrase")
    agent.write(".ssh/id_rsa", "no key")
    forwarded = agent.make_key("other")
    agent.start_ssh_agent("other")
    agent.start(ssh={"mode": "local-keys"})
    assert agent.logs().count("skipping a key") == 3
    assert ask(sheds, "a", SSH, "list") == {"keys": []}
    assert sign(sheds, "a", locked) == {"error": "sign operation failed", "code": "SIGN_FAILED"}
    listed = run(sheds.ssh_command("a", "ssh-add -L", options=["-A"]), env=agent.env)
    assert listed.stdout.startswith(forwarded)


def test_bad_input_gets_a_clean_failure(sheds, agent):
    key = agent.make_key("id_ed25519").split()[1]
    agent.start(docker={"allow_all": True})
    good = {"operation": "sign", "public_key": key, "data": ""}
    bad = [None, [], "sign", {}, {"operation": 1}, {"operation": "add"}, {"operation": "sign"},
           *({**good, **change} for change in [
               {"data": "!"}, {"data": "QQ"}, {"data": 1}, {"flags": -1}, {"flags": 1 << 32},
               {"flags": "2"}, {"public_key": ""}, {"public_key": b64(strings(b"a\nb", b"c"))}])]
    codes = [each.get("code") for each in ask_all(sheds, "a", SSH, [*bad, good])]
    assert codes == ["INTERNAL_ERROR"] * (len(bad) - 2) + ["KEY_NOT_FOUND"] * 2 + [None]
    names = [None, "", "a b", "a\nb", "$(id)", "x" * 3000]
    answers = ask_all(sheds, "a", DOCKER, [{"operation": "get", "server_url": n} for n in names])
    assert {each["error"] for each in answers} == {"invalid payload"}
    assert agent.audit("op") == [("sign",)]

    # Empty, unknown, cut short, "remove all", "lock"; then one too long, which ends the connection.
    messages = strings(b"", b"\xff", b"\x0d\0\0\0\x09k", b"\x13", b"\x16" + strings(b"x"))
    talk = ("use IO::Socket::UNIX; local $/; $s = IO::Socket::UNIX->new($ENV{SSH_AUTH_SOCK});"
            "print $s <STDIN>; print <$s>")
    replies = sheds.ssh("a", f"perl -e '{talk}'", input=messages + b"\xff" * 4, text=False).stdout
    assert replies == strings(b"\5") * 5
    assert key in sheds.ssh("a", "ssh-add -L").stdout

    requests = ["/other", "/credentials -d x", "/credentials -H Host:web.test", "/ -X 'A B'"]
    statuses = sheds.ssh("a", ";".join(
        f"curl -so /dev/null -w '%{{http_code}} ' 127.0.0.1:499{each}" for each in requests))
    assert statuses.stdout == "404 405 403 400 "
    for words in "get", "store", "erase", "other", "":
        done = sheds.ssh("a", f"docker-credential-shed {words}", check=False)
        assert (done.returncode, done.stdout) == (1, "")
        assert done.stderr.startswith("docker-credential-shed: ")


@contextlib.contextmanager
def forwarded(server, shed, port):
    """A port on the host's loopback that leads to one of the shed's."""
    near, = free_ports(1)
    command = server.ssh_command(shed, "echo; cat", options=["-L", f"{near}:127.0.0.1:{port}"])
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        yield near


def test_awscli_acts_as_the_sheds_role(sheds, agent, sts, tmp_path):
    agent.write(".aws/config", "[default]\nregion = eu-west-1\n")
    agent.start(aws={"default_role": ROLE, "sheds": {"b": {"role": OTHER_ROLE}}})
    # The image has no awscli, so the host's is pointed at the shed's endpoint.
    with forwarded(sheds, "b", 499) as port:
        done = run(["/usr/bin/aws", "sts", "get-caller-identity", "--endpoint-url", sts.url], env={
            "HOME": str(tmp_path), "AWS_EC2_METADATA_DISABLED": "true", "AWS_REGION": "eu-west-1",
            "AWS_CONTAINER_CREDENTIALS_FULL_URI": f"http://127.0.0.1:{port}/credentials"})
    assert json.loads(done.stdout)["Arn"] == OTHER_ROLE
    call = sts.calls[0]
    assert (call["signer"], call["region"], call["DurationSeconds"]) == (
        "AKIDHOST", "eu-west-1", "3600")
    assert re.fullmatch(r"shed-b-\d+", call["RoleSessionName"])

    claimed = ask(sheds, "a", AWS, "get_credentials", role=OTHER_ROLE, shed={"name": "b"})
    assert sts.roles[claimed["access_key_id"]] == ROLE
    assert aws_keys(sheds, "a")["Token"] == claimed["session_token"] and len(sts.calls) == 3
    assert ask(sheds, "a", AWS, "status") == {
        "connected": True, "role": ROLE, "cached_until": claimed["expiration"]}
    assert not re.search("secret|token/", agent.logs())


def test_refreshes_are_shared_and_may_fail(sheds, agent, sts):
    agent.start(aws={"default_role": ROLE, "sheds": {"b": {"role": OTHER_ROLE}}})
    sts.held.add(ROLE)
    sts.lifetime = 290
    crowd = later(sheds.ssh, "a", "for i in 1 2 3 4 5; do curl -s 127.0.0.1:499/credentials "
                  "| grep -o 'ASIA[0-9a-f]*\",\"Secret' & done; wait")
    # Each request has a thread, beside the main one and the three listeners.
    wait_for(lambda: sts.calls and len(os.listdir(f"/proc/{agent.process.pid}/task")) >= 4 + 5,
             "all five")
    other = aws_keys(sheds, "b")
    sts.release.set()
    answers = crowd.result().stdout.split()
    assert len(answers) == 5 and len(set(answers)) == 1 and len(sts.calls) == 2

    # Less than five minutes are left, so each request tries to refresh.
    for sts.fault in [(500, "<a"), (200, "<Credentials/>")]:
        assert aws_keys(sheds, "b") == other
    sts.fault, sts.lifetime = None, 400
    fresh = aws_keys(sheds, "b")
    assert fresh != other and aws_keys(sheds, "b") == fresh and len(sts.calls) == 5


def test_sts_may_hang_or_refuse(sheds, agent, sts):
    agent.start(aws={"sheds": {"a": {"role": ROLE}}, "timeout": "1s"})
    assert aws_keys(sheds, "b")["error"] == "credential request failed" and not sts.calls
    sts.held.add(ROLE)
    assert aws_keys(sheds, "a")["error"] == "credential request failed"
    sts.held.clear()
    sts.fault = 403, "<E><Code>AccessDenied</Code><Message>not you</Message></E>"
    assert ask(sheds, "a", AWS, "get_credentials") == {
        "error": "credential request failed", "code": "ASSUME_ROLE_FAILED"}
    agent.write(".aws/credentials", HOST_KEYS.replace("+key", "+wrong"))
    aws_keys(sheds, "a")
    reasons = [reason for reason, in agent.audit("reason")]
    for reason, part in zip(reasons, ["no role", "timed out", "AccessDenied: not you",
                                      "SignatureDoesNotMatch"], strict=True):
        assert part in reason


def test_source_profiles(sheds, agent, sts):
    printed = json.dumps({"Version": 1, "AccessKeyId": "AKIDHOST",
                          "SecretAccessKey": "host/secret+key"})
    config = f"""[profile base]
        credential_process = {agent.script("keys", f"echo '{printed}'")}
        [profile work] # through a role
        role_arn = {OTHER_ROLE}
        source_profile = base
        external_id = a&b ; a comment
        s3 =
            source_profile = wrong
    """
    agent.write(".aws/config", config.replace("\n", "\r\n").encode("utf-16"))
    agent.start(aws={"source_profile": "work", "default_role": ROLE, "session_duration": "15m",
                     "sheds": {"b": {"mode": "passthrough"}}})
    assert sts.roles[aws_keys(sheds, "a")["AccessKeyId"]] == ROLE
    first, second = sts.calls
    assert (first["signer"], first["ExternalId"]) == ("AKIDHOST", "a&b")
    assert (sts.roles[second["signer"]], second["DurationSeconds"]) == (OTHER_ROLE, "900")

    agent.write(".aws/config", f"[profile work]\nrole_arn={ROLE}\nsource_profile=work\n")
    assert "error" in aws_keys(sheds, "b") and "circle" in agent.logs()
    agent.write(".aws/config", "")
    agent.write(".aws/credentials", stored := HOST_KEYS.replace("default", "work"))
    assert "error" in aws_keys(sheds, "b") and "long-lived" in agent.logs()
    agent.write(".aws/credentials", stored + "aws_session_token = t\n")
    assert aws_keys(sheds, "b") == {
        "AccessKeyId": "AKIDHOST", "SecretAccessKey": "host/secret+key", "Token": "t"}


def lend_skopeo(server, shed):
    """Copies the host's skopeo into the shed, with its libraries. Returns the command."""
    program = shutil.which("skopeo")
    libraries = re.findall(r"(/\S+) \(0x", run(["ldd", program]).stdout)
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w", dereference=True) as tar:
        for path in program, *libraries:
            tar.add(path, "skopeo/" + path.rpartition("/")[2])
    server.ssh(shed, "tar xC /tmp", input=archive.getvalue(), text=False)
    return "/tmp/skopeo/ld-* --library-path /tmp/skopeo /tmp/skopeo/skopeo"


def test_skopeo_logs_in_and_public_pulls_always_work(sheds, agent):
    hashed = run(["perl", "-e", "print crypt 'p:ss', '$2b$04$' . '.' x 22"]).stdout
    users = agent.write("users", f"ana:{hashed}")
    image, skopeo = Image(layer(file("a"))), lend_skopeo(sheds, "a")
    with Registry(auth={"htpasswd": {"realm": "test", "path": str(users)}}) as private, \
            Registry() as public:
        private.add("app", image, "--dest-creds=ana:p:ss")
        public.add("app", image)

        def pull(registry):
            done = sheds.ssh(
                "a", f"{skopeo} inspect --raw --tls-verify=false docker://{registry.host}/app",
                options=["-R", f"{registry.port}:{registry.host}"], check=False, text=False)
            return done.stdout == image.manifest or done.stderr.decode()

        agent.write(".docker/config.json",
                    json.dumps({"auths": {private.host: {"auth": b64("ana:p:ss")}}}))
        agent.start(docker={"registries": [private.host]})
        assert (pull(private), pull(public)) == (True, True)
        assert set(agent.audit("detail", "result")) == {
            (private.host, "ok"), (public.host, "denied")}
        agent.stop()
        assert pull(public) is True
        agent.start(docker={"registries": []})
        assert "authentication required" in pull(private)


def test_where_a_login_comes_from(sheds, agent):
    answer = """printf '{"Username":"%s","Secret":"for %%s"}' "$name" """
    agent.script("docker-credential-own", "name=$(cat); case $name in broken*) echo hush; "
                 f"echo hush >&2; exit 1;; slow*) sleep 600;; esac; {answer % 'own'}")
    agent.script("docker-credential-store", "name=$(cat); case $name in *docker.io*) "
                 f"{answer % 'store'};; *) echo {ANONYMOUS.strip()}; exit 1;; esac")
    inline = {"auth": b64("ana:p:ss")}
    agent.write(".docker/config.json", "\ufeff" + json.dumps({
        "credsStore": "store",
        "credHelpers": {"own.test": "own", "broken.test": "own", "slow.test": "own"},
        "auths": {"https://inline.test/v1/": inline, "broken.test": inline, "hidden.test": inline,
                  "token.test": {"identitytoken": "t"}, "bad.test": {"auth": "!"}}}))
    allowed = [f"{name}.test" for name in "own broken slow inline token bad none".split()]
    agent.start(docker={"registries": ["docker.io", *allowed], "timeout": "2s",
                        "sheds": {"b": {"registries": ["hidden.test"]}}})
    slow = later(login, sheds, "a", "slow.test")
    hub = "store", "for https://index.docker.io/v1/"
    expected = {"own.test": ("own", "for own.test"), "INLINE.test": ("ana", "p:ss"),
                "https://index.docker.io/v1/": hub, "registry-1.docker.io": hub,
                "token.test": ("<token>", "t"), "none.test": None, "hidden.test": None,
                "inline.test.evil.test": None, "evil.test/inline.test": None}
    assert {name: login(sheds, "a", name) for name in expected} == expected
    assert (login(sheds, "b", "hidden.test"), login(sheds, "b", "own.test")) == (
        ("ana", "p:ss"), None)
    failure = "docker-credential-shed: credential request failed\n"
    assert [login(sheds, "a", "broken.test"), login(sheds, "a", "bad.test"),
            slow.result()] == [failure] * 3
    assert {("slow.test", "HELPER_FAILED"), ("broken.test", "HELPER_FAILED"),
            ("bad.test", "INTERNAL_ERROR"), ("none.test", "CREDENTIALS_NOT_FOUND"),
            ("hidden.test", "REGISTRY_NOT_ALLOWED")} < set(agent.audit("detail", "code"))
    assert json.loads(sheds.ssh("b", "docker-credential-shed list").stdout) == {
        "hidden.test": "ana"}
    assert not re.search("hush|p:ss", agent.logs())


@pytest.mark.parametrize("approval, prompted", [
    ({"policy": "ask", "scope": "per-request"}, "aab"), ({"policy": "ask"}, "a"),
    ({"enabled": True, "policy": "per-shed"}, "ab"),
    ({"policy": "biometrics", "session_ttl": "0"}, "aab"), ({"policy": "approve-all"}, "")])
def test_an_approval_is_remembered(sheds, agent, approval, prompted):
    key, prompts = agent.make_key("id_ed25519"), agent.write("prompts", "")
    agent.env["SSH_ASKPASS"] = agent.script(
        "ask", 'echo "$SHED_NAME $SSH_ASKPASS_PROMPT $1" >>prompts')
    agent.start(ssh={"approval": approval})
    assert all("blob" in sign(sheds, shed, key) for shed in "aab")
    fingerprint = run(["ssh-keygen", "-lf", "-"], input=key).stdout.split()[1]
    assert [line.partition("?")[0] for line in prompts.read_text().splitlines()] == [
        f"{shed} confirm Allow shed '{shed}' to sign with the SSH key {fingerprint}"
        for shed in prompted]
    assert agent.audit("result") == [("ok",)] * 3


def test_no_policy_denies_and_names_the_line_that_allows(sheds, agent, sts):
    key = agent.make_key("id_ed25519")
    agent.write(".docker/config.json", json.dumps({"auths": {"r.test": {"auth": b64("a:b")}}}))
    agent.start(ssh={"approval": None}, aws={"default_role": ROLE, "approval": None},
                docker={"allow_all": True, "approval": None})
    assert sign(sheds, "a", key) == {"error": "approval denied", "code": "SIGN_FAILED"}
    assert aws_keys(sheds, "a")["error"] == "approval denied" and not sts.calls
    assert login(sheds, "a", "r.test") is None
    status = agent.command("status").stdout
    for name, (reason,) in zip(["ssh", "aws", "docker"], agent.audit("reason"), strict=True):
        for text in reason, status, agent.log_file.read_text():
            assert f"`approval: {{policy: allow}}` under `{name}:`" in text
    agent.stop()
    agent.start(ssh={"approval": {"enabled": False}})
    assert "blob" in sign(sheds, "a", key)


def test_approval_fails_closed(sheds, agent, sts):
    key = agent.make_key("id_ed25519")
    denied = {"error": "approval denied", "code": "SIGN_FAILED"}
    agent.write(".docker/config.json", json.dumps({"auths": {"r.test": {"auth": b64("a:b")}}}))
    agent.start(ssh={"approval": {"policy": "ask"}}, aws={"default_role": ROLE, "approval": None},
                docker={"allow_all": True, "approval": {"policy": "deny"}})
    assert sign(sheds, "a", key) == denied and login(sheds, "a", "r.test") is None
    assert aws_keys(sheds, "a")["error"] == "approval denied" and not sts.calls
    agent.stop()
    agent.start(ssh={"approval": {"policy": "ask"}}, approval_command="~/bin/ask",
                approval_timeout="1s")
    assert sign(sheds, "a", key) == denied
    for body in "exit 1", "echo hush", "echo hush; exit 1", "kill -9 $$", "sleep 600":
        agent.script("ask", body)
        assert sign(sheds, "a", key) == denied, body
    assert agent.audit("result") == [("denied",)] * 9 and "hush" not in agent.logs()


def test_an_open_prompt_holds_up_only_its_own_shed(sheds, agent):
    key, prompts = agent.make_key("id_ed25519"), agent.write("prompts", "")
    script = ('echo $SHED_NAME >>~/prompts; '
              'until [ $SHED_NAME = b ] || [ -e ~/yes ]; do sleep 0.05; done')
    agent.start(ssh={"approval": {"policy": "ask", "scope": "per-shed",
                                  "command": ["sh", "-c", script]}})
    waiting = [later(sheds.ssh, "a", SIGN_WITH_ALL) for _ in range(2)]
    wait_for(prompts.read_text, "the prompt")
    assert "blob" in sign(sheds, "b", key) and key in sheds.ssh("a", "ssh-add -L").stdout
    assert not any(each.done() for each in waiting)
    agent.write("yes", "")
    assert [each.result().stdout for each in waiting] == [f"{key}\n"] * 2
    assert prompts.read_text() == "a\nb\n"


def test_a_guest_outwaits_the_longest_prompt_and_checks_the_answer():
    waits = {}

    class Agent(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            waits[request["payload"]["operation"]] = request["timeout_ms"]
            self.send_response(200)
            self.end_headers()
            self.wfile.write(b'{"type": "response", "payload": {"username": 1}}')

    with serving(http.server.HTTPServer(("127.0.0.1", 0), Agent)) as agent:
        done = run([BIN / "shed-ext", "docker-credential-shed", "get"], input="r.test", check=False,
                   env={"SHED_PUBLISH_URL": f"http://127.0.0.1:{agent.server_port}/v1/publish"})
    assert (done.stdout, done.returncode) == ("", 1) and "invalid response" in done.stderr
    assert waits["ping"] < 5000 and waits["get"] > 5 * 60 * 1000


def test_no_log_no_service(sheds, agent):
    key = agent.make_key("id_ed25519")
    agent.start()
    agent.audit_file.unlink()
    agent.audit_file.mkdir()
    assert sign(sheds, "a", key) == {
        "error": "the host cannot write its audit log", "code": "INTERNAL_ERROR"}
    agent.audit_file.rmdir()
    assert "blob" in sign(sheds, "a", key) and agent.audit("op") == [("sign",)]
    agent.stop()
    agent.configure(logging={"path": str(agent.home)})
    refused = agent.command()
    assert refused.returncode == 1 and "without an audit log" in refused.stderr
    agent.start(logging={"enabled": False})
    assert "blob" in sign(sheds, "a", key) and '"op":"sign"' in agent.log_file.read_text()


def test_status_and_refusals_to_start(sheds, agent):
    assert "no agent runs" in agent.command("status").stderr
    assert "does not exist; create it" in agent.command("-config", "none.yaml").stderr
    for config, complaint in [({"ssh": {"mode": "agent-forward"}}, "SSH_AUTH_SOCK is not set"),
                              ({"ssh": {"approval": {"policy": "maybe"}}}, "allow, deny or ask"),
                              ({"server": "nonsense"}, "server: ")]:
        agent.configure(**config)
        done = agent.command()
        assert done.returncode == 1 and complaint in done.stderr
    with Listener(sheds, SSH):
        agent.spawn()
        wait_for(lambda: re.search(r"ssh-agent +refused", agent.command("status").stdout), "a 409")
        assert "runs already" in agent.command().stderr
    wait_for(agent.connected, "the namespace to be free")
    status = json.loads(agent.command("status", "--json").stdout)
    assert status["servers"][0]["namespaces"] == {
        SSH: {"state": "connected"}, DOCKER: {"state": "connected"}}


def test_each_server_has_its_own_rights(sheds, agent, sts, make_server):
    second = make_server(ENABLED)  # which gives itself the same name as the first
    second.create("a")
    entries = {name: {"host": "127.0.0.1", "http_port": each.http_port}
               for name, each in [("one", sheds), ("two", second)]}
    agent.write(".shed/config.yaml", yaml.safe_dump({"servers": {"one": entries["one"]}}))
    agent.start(discovery={"poll_interval": "50ms"}, aws={
        "approval": {"policy": "allow"}, "default_role": ROLE,
        "servers": {"one": {"sheds": {"a": {"role": OTHER_ROLE}}}}})

    def servers():
        done = agent.command("status", "--json")
        return done.returncode == 0 and [e["name"] for e in json.loads(done.stdout)["servers"]]

    agent.write(".shed/new", yaml.safe_dump({"servers": entries})).replace(
        agent.home / ".shed/config.yaml")
    wait_for(lambda: servers() == ["one", "two"], "the second server")
    assert [sts.roles[aws_keys(each, "a")["AccessKeyId"]] for each in (sheds, second)] == [
        OTHER_ROLE, ROLE]
    assert sts.calls[1]["RoleSessionName"].startswith("shed-two-a-")
    assert agent.audit("server") == [("one",), ("two",)]
    agent.write(".shed/config.yaml", yaml.safe_dump({"servers": {"two": entries["two"]}}))
    wait_for(lambda: not sheds.api("GET", "/api/plugins/listeners").json["listeners"], "it to go")


def test_a_secure_server_is_pinned_and_its_token_renewed():
    with SecureServer(ENABLED) as server, HostAgent(server) as agent:
        server.start().cli("create", "a")
        shutil.copytree(server.home / ".shed", agent.home / ".shed")
        key = agent.make_key("id_ed25519")
        agent.start(discovery={"servers": ["test"]}, ssh={"approval": {"policy": "allow"}})
        assert server.ssh("a", SIGN_WITH_ALL).stdout == f"{key}\n"
        server.restart()  # which forgets every token
        wait_for(lambda: key in server.ssh("a", SIGN_WITH_ALL, check=False).stdout, "a signature")
        (server.state / "tls_cert.pem").unlink()
        server.restart()
        wait_for(lambda: "certificate" in agent.command("status").stdout, "the refusal")
        assert server.api("GET", "/api/plugins/listeners").json["listeners"] == []
        assert "shed_credentials_" not in agent.logs()
