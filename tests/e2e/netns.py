"""Network namespaces for tests, so that no traffic can leave the machine.

    with Namespace() as host, Namespace(host) as remote:
        host.connect('192.0.2.1/24', remote, '192.0.2.2/24')
        listener = remote.listen(('192.0.2.2', 80))   # an ordinary socket, living in `remote`
        host.run('curl', 'http://192.0.2.2/')

A namespace starts with only loopback. It has its own mounts and an empty /etc/resolv.conf of its
own. Without root it lies in a user namespace, and the test is skipped if the kernel refuses one.
It lasts as long as its keeper, which is this file run as a program, and which ends with the test.
"""
import fcntl
import itertools
import json
import os
import socket
import struct
import subprocess
import sys
import tempfile
from socket import SOCK_STREAM

TIMEOUT = 30
TUNSETIFF, IFF_TAP, IFF_NO_PI = 0x400454ca, 0x0002, 0x1000
ENV = {**os.environ, 'PATH': os.environ.get('PATH', '/usr/bin:/bin') + ':/usr/sbin:/sbin'}


def _skip(reason):
    import pytest  # not at the top, where it would slow every keeper's start
    pytest.skip(reason)


class Namespace:
    """`prefix` runs a command inside. Namespaces that are to be connected need a common root:
    make the first with no `parent`, and the others from it."""

    _cables = itertools.count()

    def __init__(self, parent=None):
        rootless = os.geteuid() != 0
        command = (parent.prefix if parent else []) + ['unshare', '--net', '--mount']
        if rootless and not parent:
            command += ['--user', '--map-root-user']
        self._sockets = []
        self._resolv_conf = tempfile.NamedTemporaryFile('w', prefix='resolv.')
        os.chmod(self._resolv_conf.name, 0o644)
        self._control, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        with theirs:
            self._keeper = subprocess.Popen(
                command + [sys.executable, '-S', __file__, self._resolv_conf.name],
                stdin=theirs, stderr=subprocess.PIPE, text=True, env=ENV)
        self._control.settimeout(TIMEOUT)
        if not self._control.recv(1):
            reason = self._keeper.stderr.read().strip()
            self.close()
            _skip(f'cannot make a network namespace: {reason}')
        self.pid = self._keeper.pid
        self.prefix = ['nsenter', f'--target={self.pid}', '--net', '--mount', '--wd=.']
        if rootless:
            self.prefix += ['--user', '--preserve-credentials']

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        for each in self._sockets + [self._control, self._resolv_conf]:
            each.close()
        self._keeper.communicate(timeout=TIMEOUT)

    def run(self, *argv, check=True):
        done = subprocess.run(self.prefix + list(argv), capture_output=True, text=True, env=ENV,
                              timeout=TIMEOUT)
        assert not check or done.returncode == 0, f'{argv}: {done.stderr}'
        return done

    def ip(self, *commands):
        """Runs ip(8) commands, each a string such as 'route add default via 192.0.2.2'."""
        for command in commands:
            self.run('ip', *command.split())

    def connect(self, address, other, other_address):
        """Joins two namespaces by a veth pair, and returns the name that it has in both."""
        name = f'cable{next(self._cables)}'
        self.ip(f'link add name {name} type veth peer name {name} netns {other.pid}')
        for side, its_address in (self, address), (other, other_address):
            side.ip(f'address add {its_address} dev {name}', f'link set {name} up')
        return name

    def write_resolv_conf(self, text):
        with open(self._resolv_conf.name, 'w') as file:
            file.write(text)

    def socket(self, kind=SOCK_STREAM, protocol=0, family=socket.AF_INET):
        """A socket that lives inside, and is closed with the namespace."""
        made = socket.socket(fileno=self._ask('socket', family, kind, protocol))
        made.settimeout(TIMEOUT)
        self._sockets.append(made)
        return made

    def listen(self, address, kind=SOCK_STREAM):
        made = self.socket(kind)
        made.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        made.bind(address)
        if kind == SOCK_STREAM:
            made.listen(1024)
        return made

    def tap(self, name):
        """The descriptor of a new tap, for the caller to close."""
        try:
            return self._ask('tap', name)
        except (PermissionError, FileNotFoundError) as error:
            _skip(f'cannot open /dev/net/tun: {error.strerror}')

    def _ask(self, *request):
        self._control.send(json.dumps(request).encode())
        answer, fds, _, _ = socket.recv_fds(self._control, 16, 1, socket.MSG_CMSG_CLOEXEC)
        if not fds:
            raise OSError(int(answer), os.strerror(int(answer)))
        return fds[0]


def _open_tap(name):
    with open('/dev/net/tun', 'r+b', buffering=0) as tun:
        fcntl.ioctl(tun, TUNSETIFF, struct.pack('16sH22x', name.encode(), IFF_TAP | IFF_NO_PI))
        return os.dup(tun.fileno())


def _keep(resolv_conf):
    """Makes descriptors on request until the test lets go."""
    subprocess.run(['ip', 'link', 'set', 'lo', 'up'], check=True)
    subprocess.run(['mount', '--bind', resolv_conf, '/etc/resolv.conf'], check=True)
    control = socket.socket(fileno=0)
    control.send(b'.')
    while request := control.recv(256):
        what, *arguments = json.loads(request)
        try:
            fd = _open_tap(*arguments) if what == 'tap' else socket.socket(*arguments).detach()
        except OSError as error:
            control.send(str(error.errno).encode())
        else:
            socket.send_fds(control, [b'0'], [fd])
            os.close(fd)


if __name__ == '__main__':
    _keep(sys.argv[1])
