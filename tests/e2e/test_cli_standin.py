"""The CLI with no server, with one that has the Go shed's quirks, and with one that misbehaves."""
import json
import os
import pty
import re
import signal
import subprocess
import threading

import pytest

from harness import BIN, CLOSED
from standin_server import TIMEOUT, StandIn, Stream, event, refusal

SHED = BIN / 'shed'
WEB = {'name': 'web', 'status': 'running', 'created_at': '2026-01-20T12:30:00.5+02:00',
       'backend': 'vz', 'ip_address': '127.0.0.1', 'cpus': 2, 'memory_mb': 4096, 'repo': 'a/b'}
NASTY = 'a\x1b]0;title\x07\x1b[2J\x9b2J\rz'


class User:
    """Someone with an empty home directory."""

    def __init__(self, home):
        self.home = home
        self.config = home / '.shed/config.yaml'
        self.known_hosts = home / '.shed/known_hosts'
        self.env = {'HOME': str(home), 'PATH': os.environ['PATH'], 'TZ': 'UTC'}

    def run(self, *args, status=0, **options):
        if 'stdin' not in options:
            options.setdefault('input', '')
        done = subprocess.run([SHED, *args], env=self.env, capture_output=True, encoding='utf-8',
                              timeout=TIMEOUT, **options)
        assert done.returncode == status, done.stderr
        return done

    def start(self, *args):
        return subprocess.Popen([SHED, *args], env=self.env, stdin=subprocess.DEVNULL,
                                stdout=subprocess.PIPE, stderr=subprocess.PIPE, encoding='utf-8',
                                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))

    def json(self, *args):
        return json.loads(self.run('--json', *args).stdout)

    def error(self, *args):
        stderr = self.run(*args, status=1).stderr
        assert stderr.startswith('Error: ')
        return stderr


@pytest.fixture
def user(tmp_path):
    return User(tmp_path)


@pytest.fixture
def stand_in(tmp_path):
    """Makes stand-ins, each with a host key of its own."""
    made = []

    def make(name):
        key = tmp_path / f'key{len(made)}'
        subprocess.run(['ssh-keygen', '-q', '-t', 'ed25519', '-N', '', '-f', key], check=True)
        public = key.with_suffix('.pub').read_text()
        server = StandIn(name, public)
        server.key = ' '.join(public.split()[:2])
        server.fingerprint = subprocess.check_output(['ssh-keygen', '-lf', key]).decode().split()[1]
        server.address = f'127.0.0.1:{server.port}'
        made.append(server)
        return server

    yield make
    for server in made:
        server.stop()


@pytest.fixture
def lab(user, stand_in):
    server = stand_in('lab')
    user.run('server', 'add', server.address)
    return server


@pytest.fixture
def other(user, lab, stand_in):
    server = stand_in('other')
    user.run('server', 'add', server.address)
    return server


def test_every_example_in_the_help_names_real_flags(user):
    pending, pages = [[]], 0
    while pending:
        command = pending.pop()
        page = user.run('help', *command).stdout
        pages += 1
        listed = re.search(r'^Commands:\n(.*?)\n\n', page, re.M | re.S)
        pending += [[*command, name] for name in re.findall(r'^  ([\w-]+)', listed[1], re.M)
                    ] if listed else []
        for example in re.findall(r'\bshed ([^|\n]*)', page.split('Examples:')[1].split('\n\n')[0]):
            user.run('--help', *example.split())
    assert pages > 10


def test_a_new_user_is_told_what_to_do(user):
    for command in (['list'], ['create', 'web'], ['exec', 'web', 'true'], ['stop', 'web']):
        assert 'shed server add HOST' in user.error(*command)
    assert user.json('server', 'list') == []
    assert list(user.home.iterdir()) == []


@pytest.mark.parametrize('args, cause', [
    (['craete'], "did you mean 'create'?"),
    (['create', 'Web'], "invalid shed name 'Web'"),
    (['stop', '../info'], 'invalid shed name'),
    (['create', 'web', '--cpus', 'two'], '--cpus must be a whole number'),
    (['create', 'web', '--memory', '4G'], 'megabytes'),
    (['create', 'web', '--upper-size', '5'], 'from 1G to 100G'),
    (['create', 'web', '--timeout', '5'], 'such as 90s'),
    (['delete', 'web'], 'add --force'),
    (['list', '-s', 'lab'], "server 'lab' not found"),
    (['server', 'add', 'a b'], 'invalid host'),
    (['server', 'add', CLOSED, '-p', '2'], 'different ports'),
    (['server', 'add', CLOSED, '--secure'], 'at https://'),
])
def test_a_mistake_is_one_json_error(user, args, cause):
    done = user.run(*args, '--json', status=1)
    assert done.stdout == ''
    assert cause in json.loads(done.stderr)['error']


def test_version(user):
    version = user.json('version')
    assert set(version) == {'version', 'git_commit', 'build_date'}
    assert user.run('version').stdout == f'shed {version["version"]}\n'


def test_add_pins_the_key_and_keeps_the_port_that_worked(user, lab):
    assert user.known_hosts.read_text() == f'[127.0.0.1]:{lab.port} {lab.key}\n'
    assert user.json('server', 'list') == [{
        'name': 'lab', 'host': '127.0.0.1', 'endpoint': f'http://{lab.address}',
        'http_port': lab.port, 'ssh_port': lab.port, 'security': 'open', 'tls_pinned': False,
        'status': 'online', 'default': True}]
    assert user.config.stat().st_mode & 0o777 == 0o600
    assert 'already exists' in user.error('server', 'add', lab.address)


def test_add_trusts_only_as_told(user, stand_in):
    server = stand_in('lab')
    add = ['server', 'add', server.address]
    assert server.fingerprint in user.error(*add, '--fingerprint', 'SHA256:other')
    assert '--trust-on-first-use' in user.run(*add, '--json', status=1).stderr
    keyboard, terminal = pty.openpty()
    os.write(keyboard, b'\n')
    assert server.fingerprint in user.run(*add, stdin=terminal).stderr
    os.close(keyboard)
    os.close(terminal)
    assert not user.config.parent.exists()
    assert user.json(*add, '--fingerprint', server.fingerprint)['action'] == 'added'


@pytest.mark.parametrize('info, extra_line, cause', [
    ({'name': 'a\nhost: b'}, '', '--name'),
    ({'ssh_port': '22 -oBad'}, '', 'no valid SSH port'),
    ({'auth_mode': 'secure'}, '', 'secure mode'),
    ({}, '\n* ssh-ed25519 AAAA', 'not a single public key'),
])
def test_a_bad_introduction_writes_nothing(user, stand_in, info, extra_line, cause):
    server = stand_in('lab')
    server.info.update(info)
    server.replies['GET /api/ssh-host-key'] = (200, {'host_key': server.key + extra_line})
    assert cause in user.error('server', 'add', server.address)
    assert not user.config.parent.exists()


def test_a_server_cannot_replace_the_pin_of_another(user, lab, stand_in):
    impostor = stand_in('impostor')
    impostor.info['ssh_port'] = lab.port
    assert "server 'lab' already uses" in user.error('server', 'add', impostor.address)
    assert impostor.key not in user.known_hosts.read_text()
    user.run('server', 'remove', 'lab')
    assert 'another host key before' in user.run('server', 'add', impostor.address).stderr
    assert user.known_hosts.read_text() == f'[127.0.0.1]:{lab.port} {impostor.key}\n'


def test_commands_at_once_lose_nothing(user, stand_in):
    servers = [stand_in(f's{number}') for number in range(8)]
    for command in [user.start('server', 'add', server.address) for server in servers]:
        _, stderr = command.communicate(timeout=TIMEOUT)
        assert command.returncode == 0, stderr
    assert len(user.json('server', 'list')) == len(servers)
    assert all(server.key in user.known_hosts.read_text() for server in servers)


def test_a_broken_config_is_never_overwritten(user, lab):
    user.config.write_text('servers:\n\tlab: {}\n')
    assert f'{user.config}:2' in user.error('server', 'add', lab.address)
    assert user.config.read_text() == 'servers:\n\tlab: {}\n'


def test_a_misspelt_default_is_named_and_can_be_mended(user, lab):
    user.config.write_text(user.config.read_text().replace('_server: lab', '_server: Lab'))
    place = f'{user.config}:2: default_server: '
    assert place + "there is no server 'Lab'" in user.run('server', 'list').stderr
    proxy = subprocess.run([BIN / 'shed-ext-proxy-host', '--listen', str(lab.port)], env=user.env,
                           capture_output=True, text=True, timeout=TIMEOUT)
    assert proxy.returncode == 1 and place in proxy.stderr
    user.run('server', 'set-default', 'lab')
    assert user.run('list').stderr == ''


def test_a_token_is_never_sent_without_tls(user, lab):
    entry = f'  safe:\n    host: 127.0.0.1\n    http_port: {lab.port}\n    control_token: secret\n'
    user.config.write_text(user.config.read_text().replace('sheds:', entry + 'sheds:'))
    lab.requests.clear()
    assert 'secure mode' in user.error('list', '-s', 'safe')
    assert lab.requests == []
    user.run('server', 'set-default', 'safe')
    assert entry in user.config.read_text()
    assert 'secret' not in user.run('server', 'list', '--json').stdout


def test_a_null_list_is_empty(user, lab):
    assert user.json('list') == []
    assert 'shed create' in user.run('list').stdout


def test_the_tables_of_list(user, lab):
    lab.has(WEB, {'name': 'db', 'status': 'error', 'error': 'no disk\nat all'})
    login = f'web@127.0.0.1:{lab.port}'
    assert user.run('ls').stdout == (
        f'NAME  BACKEND  STATUS   {"SSH":{len(login)}}  CREATED\n'
        f'db    -        error    {"-":{len(login)}}  -\n'
        f'web   vz       running  {login}  2026-01-20 10:30\n'
        "\nShed 'db' on lab has an error:\n  no disk\n  at all\n")
    heading, _, web = [line.split() for line in user.run('ls', '-av').stdout.splitlines()[:3]]
    assert heading == 'NAME SERVER BACKEND STATUS SSH IP RESOURCES SOURCE UPTIME'.split()
    assert web == ['web', 'lab', 'vz', 'running', login, '127.0.0.1', '2c/4096MB', 'a/b', '-']
    assert '  at all\n---\nName:' in user.run('ls', '-vv').stdout
    assert user.json('ls')[1] == {**WEB, 'server': 'lab', 'ssh': login}


def test_a_dead_server_is_only_a_warning_with_all(user, lab, other):
    other.has(WEB)
    lab.stop()
    done = user.run('list', '--all')
    assert 'web   other' in done.stdout
    assert done.stderr.startswith("Warning: cannot reach server 'lab'")
    assert 'shed-server serve' in user.error('list')
    assert [entry['status'] for entry in user.json('server', 'list')] == ['offline', 'online']


def test_create_sends_its_flags_and_shows_progress(user, lab):
    lab.replies['POST /api/sheds'] = lab.replies['POST /api/sheds?progress=blob'] = Stream(
        b': keepalive\n\n', event('progress', {'phase': '', 'message': 'Booting'}),
        event('progress', {'message': 'hook failed', 'warning': True}), event('novel', {}),
        event('complete', WEB), hold=True)
    done = user.run('create', 'web', '-i', 'full', '--backend=vz', '--cpus', '4', '--memory', '512',
                    '--upper-size', '2048M')
    assert lab.requests[-1][1] == {'name': 'web', 'image': 'full', 'backend': 'vz', 'cpus': 4,
                                   'memory_mb': 512, 'upper_size_bytes': 2 << 30}
    assert "  Booting\n✓ Created shed 'web' on lab\n" in done.stdout
    assert done.stderr == 'Warning: hook failed\n'
    assert user.json('create', 'web') == {
        'status': 'ok', 'action': 'created', 'name': 'web', 'server': 'lab', 'details': WEB}
    assert lab.requests[-1][1] == {'name': 'web'}


@pytest.mark.parametrize('reply, cause', [
    (Stream(event('error', refusal('BACKEND_ERROR', 'nested'))), 'Error: nested\n'),
    (Stream(event('error', {'code': 'NOVEL', 'message': 'flat'})), 'Error: flat\n'),
    (Stream(event('error', refusal('SHED_ALREADY_EXISTS', 'x'))), 'Choose another name'),
    (Stream(b'event: error\ndata: ?\n\n'), 'gave no reason'),
    (Stream(b'event: complete\ndata: ?\n\n'), 'unreadable'),
    (Stream(event('progress', {'message': 'x'})), 'ended early'),
    (Stream(b'data: ', b'x' * (2 << 20), hold=True), 'larger than the limit'),
    ((400, refusal('UNKNOWN_IMAGE', 'plain')), 'Error: plain\n'),
    ((401, refusal('UNAUTHORIZED', 'x')), 'secure mode'),
    ((502, b'<html>'), 'does not answer like a shed server: status 502'),
    ((200, b' ' * (17 << 20)), 'larger than the limit'),
])
def test_a_failed_create_names_the_cause(user, lab, reply, cause):
    lab.replies['POST /api/sheds'] = reply
    assert cause in user.error('create', 'web')
    assert 'web' not in user.config.read_text()


def test_ctrl_c_hangs_up(user, lab):
    reply = lab.replies['POST /api/sheds'] = Stream(event('progress', {'message': 'x'}), hold=True)
    command = user.start('create', 'web')
    assert [command.stdout.readline() for _ in range(2)][1] == '  x\n'
    command.send_signal(signal.SIGINT)
    assert 'interrupted' in command.communicate(timeout=TIMEOUT)[1]
    assert command.returncode == -signal.SIGINT
    assert reply.hung_up.wait(TIMEOUT)


def test_a_timeout_says_how_to_wait_longer(user, lab):
    lab.replies['POST /api/sheds'] = Stream(hold=True)
    assert 'pass --timeout' in user.error('create', 'web', '--timeout', '1s')


def test_no_control_character_reaches_the_terminal(user, lab):
    lab.has({**{key: NASTY for key in [*WEB, 'error']}, 'name': 'web'},
            {'name': NASTY, 'status': 'running'})
    lab.replies['POST /api/sheds'] = Stream(
        event('progress', {'message': NASTY}),
        event('progress', {'message': NASTY, 'warning': True}),
        event('error', refusal(NASTY, NASTY)))
    for args, status in ((['ls'], 0), (['ls', '-vv'], 0), (['create', 'web'], 1)):
        for mode in ([], ['--json']):
            done = user.run(*args, *mode, status=status)
            assert not re.search('[\x00-\x09\x0b-\x1f\x7f-\x9f]', done.stdout + done.stderr)
    assert user.json('ls')[0]['name'] == NASTY


def test_start_and_stop_take_plain_json(user, lab):
    lab.has(WEB)
    lab.replies['POST /api/sheds/web/stop'] = (200, {**WEB, 'status': 'stopped'})
    lab.replies['POST /api/sheds/web/start'] = (200, WEB)
    assert user.run('stop', 'web').stdout == "✓ Stopped shed 'web' on lab\n"
    assert 'status: stopped' in user.config.read_text()
    assert user.json('start', 'web')['action'] == 'started'


def test_delete_asks(user, lab):
    lab.has(WEB)
    for answer in ('', 'n\n', 'yellow\n'):
        assert 'Cancelled' in user.run('delete', 'web', input=answer).stdout
    assert 'DELETE /api/sheds/web' not in lab.routes()
    assert '✓ Deleted' in user.run('rm', 'web', input='Y\n').stdout
    assert 'DELETE /api/sheds/web' in lab.routes()
    assert 'web' not in user.config.read_text()


def server_meant(user, *args):
    return re.search(r"'web' on (\w+),", user.run('delete', 'web', *args).stderr)[1]


def test_a_shed_is_found_wherever_it_is_unless_its_name_is_ambiguous(user, lab, other):
    assert "not found on servers 'lab', 'other'" in user.error('stop', 'web')
    other.has(WEB)
    assert server_meant(user) == 'other'
    lab.has(WEB)
    for command in ['delete', '-f', 'web'], ['exec', 'web', 'true']:
        assert "'web' is ambiguous: servers 'lab', 'other'" in user.error(*command)
    assert 'DELETE /api/sheds/web' not in lab.routes() + other.routes()
    assert server_meant(user, '-s', 'lab') == 'lab'
    assert server_meant(user, '-s', 'other') == 'other'
    del other.replies['GET /api/sheds/web']
    assert server_meant(user) == 'lab'


def test_two_addresses_of_one_server_have_the_same_sheds(user, lab, stand_in):
    user.run('server', 'add', f'localhost:{lab.port}', '--name', 'again')
    lab.has(WEB)
    assert server_meant(user) == 'lab'
    user.run('server', 'set-default', 'again')
    assert server_meant(user) == 'lab'
    copy = stand_in('copy')
    copy.replies['GET /api/ssh-host-key'] = (200, {'host_key': lab.key})
    copy.has({**WEB, 'created_at': '2026-02-01T00:00:00Z'})
    user.run('server', 'add', copy.address)
    assert "'web' is ambiguous" in user.error('delete', '-f', 'web')


def test_a_route_that_an_older_server_lacks_is_named(user, lab):
    lab.has(WEB)
    for route in 'logs', 'ports':
        lab.replies[f'GET /api/sheds/web/{route}'] = (404, b'404 page not found\n')
    assert "server 'lab' does not offer logs" in user.error('logs', 'web')
    assert "server 'lab' cannot list a shed's ports" in user.error('ports', 'web')


def test_a_hung_server_costs_a_timeout_and_a_warning(user, lab, other):
    other.has(WEB)
    lab.shutdown()  # its socket still listens
    done = user.run('delete', '-f', 'web')
    assert "Warning: using shed 'web' on server 'other', but" in done.stderr
    assert "'lab'" in done.stderr and 'DELETE /api/sheds/web' in other.routes()


class Rendezvous(dict):
    """Replies that are held back until every server has been asked."""

    def __init__(self, replies, barrier):
        super().__init__(replies)
        self.barrier = barrier

    def get(self, route, _):
        if '/api/system/' not in route:
            return self[route]
        self.barrier.wait(TIMEOUT / 2)
        return 200, {'items': [], 'sheds': []}


@pytest.mark.parametrize('command', [['df'], ['prune', '--force']])
def test_slow_work_goes_to_the_living_servers_at_once(user, lab, other, stand_in, command):
    hung = stand_in('hung')
    user.run('server', 'add', hung.address)
    hung.shutdown()
    barrier = threading.Barrier(2)
    for server in lab, other:
        server.replies = Rendezvous(server.replies, barrier)
    answers = user.json('system', *command, '--all')['servers']
    assert sorted('error' in answer for answer in answers) == [False, False, True]


def test_auto_picks_the_most_free_memory(user, lab, other):
    def create(*flags):
        done = user.run('--json', 'create', 'web', '--server', 'auto', *flags)
        return json.loads(done.stdout)['server'], done.stderr

    for server in lab, other:
        server.replies['POST /api/sheds'] = (201, WEB)
    other.info['memory_available_mb'] = 0
    assert create()[0] == 'other' and "'lab' does not tell its free memory" in create()[1]
    lab.info['memory_available_mb'] = 900
    assert create() == ('lab', '')
    other.info['memory_available_mb'] = 1000
    assert create() == ('other', '')
    other.stop()
    assert create()[0] == 'lab' and "cannot reach server 'other'" in create()[1]
    lab.stop()
    assert 'no server answered' in user.run('create', 'web', '-s', 'auto', status=1).stderr


def test_a_server_that_is_called_auto_is_simply_used(user, lab, stand_in):
    named = stand_in('auto')
    user.run('server', 'add', named.address)
    lab.info['memory_available_mb'] = 900
    named.replies['POST /api/sheds'] = (201, WEB)
    assert user.json('create', 'web', '-s', 'auto')['server'] == 'auto'


def test_a_namesake_is_not_deleted_while_the_sheds_server_is_down(user, lab, other):
    other.has(WEB)
    assert server_meant(user) == 'other'
    other.stop()
    lab.has(WEB)
    assert "cannot reach server 'other'" in user.error('delete', '-f', 'web')
    assert 'DELETE /api/sheds/web' not in lab.routes()


def test_exec_of_a_known_shed_goes_straight_to_ssh(user, lab):
    lab.has(WEB)
    assert server_meant(user) == 'lab'
    lab.requests.clear()
    before = user.config.stat().st_ino
    path, user.env['PATH'] = user.env['PATH'], str(user.home)
    assert 'install the OpenSSH client' in user.error('exec', 'web', 'true')
    assert lab.requests == []
    assert user.config.stat().st_ino == before

    user.env['PATH'] = path
    assert "shed 'db' not found" in user.error('exec', 'db', 'true')
    user.known_hosts.unlink()
    assert 'has no host key' in user.error('exec', 'web', 'true')
    lab.stop()
    assert 'shed-server serve' in user.error('exec', 'web', 'true')
