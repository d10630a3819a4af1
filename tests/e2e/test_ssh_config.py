"""shed ssh-config, judged by what the real ssh makes of the file before and after."""
import os
import random
import re

import pytest

from harness import run
from standin_server import StandIn
from test_cli_standin import User

BEGIN = '# --- BEGIN SHED MANAGED BLOCK ---\n'
END = '# --- END SHED MANAGED BLOCK ---\n'


def go_block(port, *names):
    stanzas = [f'Host shed-{name}\n    HostName 127.0.0.1\n    Port {port}\n    User {name}\n'
               for name in names]
    return BEGIN + '# Last updated: 2026-06-15T09:00:00Z\n\n' + '\n'.join(stanzas) + END


class SshUser(User):
    def __init__(self, home):
        super().__init__(home)
        self.file = home / '.ssh/config'
        self.file.parent.mkdir(parents=True)

    def write(self, content):
        self.file.write_bytes(content.encode())

    def read(self):
        return self.file.read_bytes().decode()

    def meaning(self, host):
        return run(['ssh', '-G', '-F', self.file, host]).stdout

    def option(self, host, name):
        return re.search(f'^{name} (.*)', self.meaning(host), re.M)[1]

    def aliases(self):
        return re.findall(r'^Host (shed-\S+)', self.read(), re.M)

    def install(self, *args):
        return self.run('ssh-config', '--install', *args)


@pytest.fixture
def user(tmp_path):
    return SshUser(tmp_path / 'my 100% "home"')


@pytest.fixture
def add_server(user, tmp_path):
    run(['ssh-keygen', '-q', '-t', 'ed25519', '-N', '', '-f', tmp_path / 'key'])
    made = []

    def add(name, *sheds):
        made.append(StandIn(name, (tmp_path / 'key.pub').read_text()))
        serve(made[-1], *sheds)
        user.run('server', 'add', f'127.0.0.1:{made[-1].port}')
        return made[-1]

    yield add
    for server in made:
        server.stop()


def serve(server, *names):
    server.has(*({'name': name, 'status': 'running'} for name in names))


@pytest.fixture
def lab(add_server):
    return add_server('lab', 'web', 'db')


def test_printing_writes_nothing(user, lab):
    assert user.json('ssh-config', 'web') == [
        {'name': 'shed-web', 'host': '127.0.0.1', 'port': lab.port, 'user': 'web',
         'known_hosts_file': str(user.known_hosts)}]
    assert user.json('ssh-config', '--dry-run') == {
        'status': 'ok', 'action': 'dry-run',
        'details': {'path': str(user.file), 'added': ['shed-db', 'shed-web'], 'removed': []}}
    printed = user.run('ssh-config').stdout
    assert not user.file.exists()
    user.write(printed)
    assert user.aliases() == ['shed-db', 'shed-web']
    assert user.option('shed-db', 'userknownhostsfile') == str(user.known_hosts)


def test_a_file_that_was_missing_is_missing_again(user, lab):
    assert user.json('ssh-config', '--install')['action'] == 'installed'
    assert user.file.stat().st_mode & 0o777 == 0o600
    inode = user.file.stat().st_ino
    assert 'needs no change' in user.install().stdout
    assert user.file.stat().st_ino == inode
    result = user.json('ssh-config', '--uninstall')
    assert result['action'] == 'uninstalled'
    assert result['details']['removed'] == ['shed-db', 'shed-web']
    assert os.listdir(user.file.parent) == []


@pytest.mark.parametrize('original', [
    '', 'User me', '\n\nPort 7\n# last', 'User me\r\nHost a\r\n  Port 7\r\n', '# caf\udce9\n',
    'Host *\n User me\n Port 7\n ProxyJump gate\n ControlPath /tmp/%h\n HostKeyAlias x\n'
    ' StrictHostKeyChecking no\n HostName %h.example\n',
    'Match all\n User me\nMatch final host a\n Port 7\n',
])
def test_ours_win_and_other_hosts_mean_the_same(user, lab, original):
    original = original.encode(errors='surrogateescape')
    user.file.write_bytes(original)
    before = user.meaning('a')
    user.install()
    assert user.meaning('a') == before
    ours = user.meaning('shed-web').splitlines()
    assert {'user web', f'port {lab.port}', 'hostname 127.0.0.1', 'stricthostkeychecking true',
            f'hostkeyalias [127.0.0.1]:{lab.port}'} <= set(ours)
    assert not [line for line in ours if line.startswith(('proxy', 'controlpath /tmp/127'))
                and line != 'proxyusefdpass no']
    if b'\r\n' in original:
        assert b'\n' not in user.file.read_bytes().replace(b'\r\n', b'')
    user.run('ssh-config', '--uninstall')
    assert user.file.read_bytes() == original


def random_lines(rng, include):
    def line():
        number = rng.randrange(1, 99)
        return rng.choice([
            'Host a', 'host=b c*', 'Host * !a', 'Host *', '"Host" b', 'Match all', 'Match host a',
            'Match user u1', 'Match final host h1', f'Include "{include}"', '', '# Host a',
            f'User u{number % 3}', f'  Port={number}', f'HostName h{number % 3}',
            f'\tIdentityFile /k{number}', f'SendEnv V{number} # note',
            f'LocalForward {number} h:1'])
    return ''.join(line() + '\n' for _ in range(rng.randrange(6)))


@pytest.mark.parametrize('seed', range(40))
def test_random_files(user, lab, tmp_path, seed):
    rng = random.Random(seed)
    include = tmp_path / 'included'
    include.write_text(random_lines(rng, '/nonexistent'))
    user.install()
    blocks = [user.read(), go_block(lab.port, 'old', 'web'), BEGIN + END]
    chosen = [rng.choice(blocks) for _ in range(seed % 3)]
    original = ''.join(random_lines(rng, include) + block for block in [*chosen, ''])
    original = rng.choice([original, original.rstrip('\n'), original.replace('\n', '\r\n')])
    user.write(original)

    def meanings():
        return [user.meaning(host) for host in ('a', 'b', 'shed-mine')]

    before = meanings()
    user.install()
    assert meanings() == before
    assert user.read().count(BEGIN.strip()) == 1
    assert f'user web\nhostname 127.0.0.1\nport {lab.port}\n' in user.meaning('shed-web')
    user.run('ssh-config', '--uninstall')
    if chosen:
        assert meanings() == before
    else:
        assert user.read() == original


def test_lines_after_a_go_block_stay_with_its_last_shed(user, lab):
    user.write('Host a\n User me\n' + go_block(lab.port, 'web') + 'ForwardAgent yes\nPort 7\n')
    user.install()
    user.install()
    assert user.option('shed-web', 'port') == str(lab.port)
    assert [user.option(host, 'forwardagent') for host in ('a', 'shed-db', 'shed-web')] == [
        'no', 'no', 'yes']


def test_a_go_rewrite_of_our_block_harms_no_host(user, lab):
    user.write('User me\n')
    user.install()
    user.write(go_block(lab.port, 'web') + user.read().partition(END)[2])
    assert user.option('a', 'user') == 'me'


@pytest.mark.parametrize('content, complaint', [
    ('User me\n' + BEGIN + 'Host shed-web\n', ':2: this marker has no'),
    ('Host shed-web\n' + END, ':2: this marker has no'),
    (BEGIN + BEGIN + END, ':1: this marker has no'),
    (BEGIN + END + END, ':3: this marker has no'),
    (BEGIN + 'Host shed-web\nHost mine\n' + END, ':3: this line is not about a shed'),
    (BEGIN + 'User me\n' + END, ':2: this line is not about a shed'),
    ('U\0s\0e\0r\0', ' holds NUL bytes'),
])
def test_an_unclear_file_is_left_alone(user, lab, content, complaint):
    user.write(content)
    for flag in ('--install', '--uninstall'):
        assert f'{user.file}{complaint}' in user.error('ssh-config', flag)
    assert user.read() == content
    assert len(user.json('ssh-config')) == 2


def test_a_byte_order_mark_stays_first_and_is_pointed_out(user, lab):
    user.write('\ufeffUser me\n')
    assert run(['ssh', '-G', '-F', user.file, 'a'], check=False).returncode != 0
    assert 'byte-order mark' in user.install().stderr
    assert user.read().startswith('\ufeff' + BEGIN)
    user.run('ssh-config', '--uninstall')
    assert user.read() == '\ufeffUser me\n'


def test_links_and_modes(user, lab, tmp_path):
    target = tmp_path / 'dotfiles/ssh'
    user.file.symlink_to(target)
    assert 'cannot follow the link' in user.error('ssh-config', '--install')
    target.parent.mkdir()
    target.write_text('User me\n')
    target.chmod(0o444)
    assert 'read-only' in user.error('ssh-config', '--install')
    assert target.read_text() == 'User me\n'
    target.chmod(0o640)
    user.install()
    assert user.file.is_symlink() and user.aliases() == ['shed-db', 'shed-web']
    assert target.stat().st_mode & 0o777 == 0o640
    assert os.listdir(target.parent) == ['ssh']


def test_an_alias_of_the_users_own_is_not_taken(user, lab, tmp_path):
    (tmp_path / 'more.conf').write_text('Host x shed-web\n HostName real.example\n')
    user.write(f'Include {tmp_path}/*.conf\nHost shed-db\n ForwardAgent yes\n')
    before = user.meaning('shed-web')
    assert 'a host of your own' in user.install().stderr
    assert user.meaning('shed-web') == before
    assert user.option('shed-web.lab', 'user') == 'web'
    assert (user.option('shed-db', 'user'), user.option('shed-db', 'forwardagent')) == ('db', 'yes')


def test_two_servers(user, lab, add_server):
    other = add_server('Far', 'web', 'far', 'bad\nHost *')
    assert 'another server' in user.install().stderr
    everything = ['shed-db', 'shed-far', 'shed-web', 'shed-web.far']
    assert user.aliases() == everything
    assert user.option('shed-web', 'port') == str(lab.port)
    assert user.option('shed-web.far', 'port') == str(other.port)

    for narrower in (['db'], ['-s', 'lab']):
        user.install(*narrower)
        assert user.aliases() == everything
    user.run('ssh-config', '--uninstall', 'db')
    assert user.aliases() == everything[1:]

    # An alias never comes to mean another shed, and a silent server loses nothing.
    serve(lab, 'db')
    other.stop()
    assert 'cannot reach' in user.install().stderr
    assert user.aliases() == ['shed-db', 'shed-far', 'shed-web.far']
    user.run('server', 'remove', 'Far')
    user.install()
    assert user.aliases() == ['shed-db']


def test_mistakes(user, lab):
    assert 'not both' in user.error('ssh-config', '--install', '--uninstall')
    assert 'not both' in user.error('ssh-config', 'web', '--all')
    assert 'not found' in user.error('ssh-config', '--install', 'nope')
    assert 'not found' in user.error('ssh-config', '--uninstall', '-s', 'nope')
    assert not user.file.exists()


def test_logging_in(user, server, shed):
    user.write('Host *\n User me\n Port 1\n BatchMode yes\n')
    user.run('server', 'add', f'127.0.0.1:{server.http_port}')
    user.install()
    login = run(['ssh', '-F', user.file, f'shed-{shed}', 'echo $SHED_NAME'], env=user.env)
    assert (login.stdout, login.stderr) == (f'{shed}\n', '')
