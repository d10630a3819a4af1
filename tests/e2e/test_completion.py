"""Completion: what `shed __complete` offers, and what real shells make of it."""
import os
import pty
import re
import select
import socket
import subprocess

import pytest

from harness import BIN, run
from standin_server import TIMEOUT, StandIn
from test_cli_standin import User


@pytest.fixture
def lab():
    server = StandIn('lab', '')
    server.has(*({'name': name, 'status': 'running'}
                 for name in ('web', 'db-main', 'w$(touch hacked)', 'w\nx')))
    server.replies['GET /api/images'] = (200, {'images': [{'name': 'reg.example/base:v1'}]})
    server.replies['GET /api/sheds/web/sessions'] = (200, {'sessions': [{'name': 'build'}]})
    yield server
    server.stop()


def configure(path, **ports):
    servers = ', '.join(f'{name}: {{host: 127.0.0.1, http_port: {port}}}'
                        for name, port in ports.items())
    path.parent.mkdir(exist_ok=True)
    path.write_text(f'servers: {{{servers}}}\nsheds: {{seen: {{server: far, status: running}}}}\n')


@pytest.fixture
def user(tmp_path, lab):
    user = User(tmp_path)
    user.env.update(PATH=f'{BIN}:{user.env["PATH"]}', TERM='vt100')
    configure(user.config, lab=lab.port)
    return user


def offered(user, line):
    done = user.run('__complete', '--', *line.split(' '))
    assert done.stderr == ''
    return [each.split('\t')[0] for each in done.stdout.splitlines()[1:]]


def test_everything_in_the_help_is_offered(user):
    def check(path):
        page = user.run(*path, '--help').stdout
        flags = re.findall(r'^  (?:-\w,|   ) (--[\w-]+)', page, re.M)
        assert set(offered(user, ' '.join([*path, '-']))) == set(flags)
        section = page.partition('\nCommands:\n')[2].partition('\n\n')[0]
        commands = re.findall(r'^  ([\w-]+)', section, re.M)
        assert set(commands) <= set(offered(user, ' '.join([*path, ''])))
        return 1 + sum(check([*path, command]) for command in commands)

    assert check([]) > 15


@pytest.mark.parametrize('line, words', [
    ('stop ', ['web', 'db-main']), ('-v rm -f w', ['web']), ('stop web ', []), ('create ', []),
    ('sessions ', ['kill', 'web', 'db-main']), ('sessions kill web ', ['build']),
    ('attach web -S ', ['build']), ('attach -S ', []), ('exec web ls -', []), ('exec web l', []),
    ('-s ', ['lab']), ('list --server=', ['--server=lab']), ('server remove ', ['lab']),
    ('help sto', ['stop']), ('help stop ', []), ('bogus ', []), ('_', []), ('--json=', []),
    ('completion ', ['bash', 'zsh', 'fish']), ('-s nope stop ', []), ('-c / stop ', []),
])
def test_offers(user, line, words):
    assert offered(user, line) == words


def test_a_server_that_is_hung_or_down_is_passed_over(user, lab):
    with socket.create_server(('127.0.0.1', 0)) as hung:
        configure(user.config, lab=lab.port, far=hung.getsockname()[1])
        assert offered(user, 'stop ') == ['web', 'db-main', 'seen']
    assert offered(user, 'stop ') == ['web', 'db-main', 'seen']
    assert offered(user, '-s lab stop ') == ['web', 'db-main']


# What is typed before Tab, and what that adds.
TYPED = [
    ('shed ssh-c', 'onfig'), ('shed stop w', 'eb'), ('shed -v  rm db-', 'main'),
    ('shed create x --upper', '-size'), ('shed list --server=l', 'ab'),
    ('shed --server=lab stop d', 'b-main'), ('shed create x -i reg.example/base:', 'v1'),
    ('shed sessions kill web ', 'build'), ('shed -c only', '.yaml'), ('shed create only', ''),
    ('shed -c "my dir/c" -s ', 'far'), ('shed list --config=only', '.yaml'),
]


@pytest.fixture
def folder(user):
    (user.home / 'only.yaml').touch()
    configure(user.home / 'my dir/c', far=1)
    return user.home


def read_until(terminal, pattern):
    seen = b''
    while not (found := re.search(pattern, seen)):
        assert select.select([terminal], [], [], TIMEOUT)[0], seen
        seen += os.read(terminal, 4096)
    return found


@pytest.mark.parametrize('shell, setup', [
    ('bash --norc', 'eval "$(shed completion bash)"'),
    ('zsh -f', 'bindkey -e; autoload compinit; compinit -uD; eval "$(shed completion zsh)"'),
    ('zsh -f', 'bindkey -e; shed completion zsh >_shed; fpath=(~ $fpath); autoload compinit; '
               'compinit -uD'),
])
def test_tab_in_a_terminal(user, folder, shell, setup):
    terminal, its = pty.openpty()
    process = subprocess.Popen(['setsid', '-cw', *shell.split(), '-i'], stdin=its, stdout=its,
                               stderr=its, env=user.env, cwd=folder)
    os.close(its)
    try:
        os.write(terminal, f'{setup}; PS1=ready$((1+1)):\n'.encode())
        read_until(terminal, b'ready2:')
        for typed, added in TYPED:
            # Ctrl-A goes to the start of the line, to have it shown rather than run.
            os.write(terminal, f'{typed}\t\x01echo line$((1+1)) \n'.encode())
            line = read_until(terminal, rb'(?s)line2 ([^\r]*)\r\n.*ready2:')[1].decode()
            assert line.split() == (typed + added).replace('"', '').split()
    finally:
        process.kill()
        process.wait()
        os.close(terminal)


def test_fish(user, folder):
    script = 'shed completion fish | source; for line in $argv; echo (complete -C $line); end'
    done = run(['fish', '-c', script, *(typed for typed, _ in TYPED)], env=user.env, cwd=folder)
    assert done.stderr == ''
    assert [line.split('\t')[0] for line in done.stdout.splitlines()] == [
        (typed + added).split()[-1] if added else '' for typed, added in TYPED]


def test_the_bash_script_is_clean_and_other_shells_are_refused(user):
    run(['shellcheck', '-s', 'bash', '-'], input=user.run('completion', 'bash').stdout)
    assert 'bash, zsh or fish' in user.error('completion', 'csh')
