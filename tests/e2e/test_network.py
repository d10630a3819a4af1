"""A guest reaches the outside and DNS, and never its host.

Every test makes a small world of its own: a `host` namespace where shed runs, and a `remote` one
that stands for the internet. The guest is a third namespace behind a tap, a socket that plays
QEMU, or a real shed.
"""
import concurrent.futures
import contextlib
import errno
import hashlib
import os
import pathlib
import random
import select
import socket
import struct
import subprocess
import threading
from socket import SOCK_DGRAM, SOCK_STREAM

import pytest

from harness import BIN, FAST_BACKEND, wait_for
from netns import TIMEOUT, Namespace

GUEST, GATEWAY = '192.168.127.2', '192.168.127.1'
HOST, REMOTE, LINK_LOCAL = '192.0.2.1', '192.0.2.2', '169.254.7.7'
PORT = 7000
MIB = 1 << 20
SYN, RST, ACK = 2, 4, 16


@contextlib.contextmanager
def serving(sock, answer):
    """Calls `answer` with each connection or datagram of `sock`, until the block ends."""
    def converse(connection):
        with connection, contextlib.suppress(OSError):
            connection.settimeout(TIMEOUT)
            answer(connection)

    def loop():
        while stopped not in select.select([sock, stopped], [], [])[0]:
            if sock.type == SOCK_STREAM:
                threading.Thread(target=converse, args=[sock.accept()[0]], daemon=True).start()
            else:
                data, sender = sock.recvfrom(65536)
                sock.sendto(answer(data), sender)

    stop, stopped = socket.socketpair()
    thread = threading.Thread(target=loop)
    with sock, stopped:
        thread.start()
        try:
            yield
        finally:
            stop.close()
            thread.join()


def echo(connection):
    while data := connection.recv(MIB):
        connection.sendall(data)


@contextlib.contextmanager
def name_server(namespace, address, result, kind=SOCK_DGRAM):
    """Gives every name the IPv4 address `result`."""
    def answer(query):
        question = query[12:query.index(b'\0', 12) + 5]
        record = struct.pack('!HHHIH4s', 0xc00c, 1, 1, 0, 4, socket.inet_aton(result))
        wants_ipv4 = question.endswith(b'\0\1\0\1')
        return (query[:2] + struct.pack('!5H', 0x8180, 1, wants_ipv4, 0, 0) + question +
                record * wants_ipv4)

    def answer_stream(connection):
        with connection.makefile('rb') as stream:
            while prefix := stream.read(2):
                reply = answer(stream.read(int.from_bytes(prefix, 'big')))
                connection.sendall(struct.pack('!H', len(reply)) + reply)

    with serving(namespace.listen((address, 53), kind),
                 answer if kind == SOCK_DGRAM else answer_stream):
        yield


# Naming the service keeps the C library from asking a cache outside the namespace.
LOOK_UP = ['getent', '-s', 'hosts:dns', 'ahostsv4', 'service.test.']


def look_up(guest, options=''):
    found = guest.run('env', f'RES_OPTIONS={options}', *LOOK_UP, check=False).stdout.split()
    return found[0] if found else None


def dial(guest, address, kind=SOCK_STREAM):
    client = guest.socket(kind)
    client.connect((address, PORT))
    return client


def assert_echoes(guest, address):
    with dial(guest, address) as client:
        client.sendall(b'hello')
        assert client.recv(5) == b'hello'


def assert_untouched(*listeners):
    assert select.select(listeners, [], [], 0)[0] == []


def proc_status(process, field):
    lines = pathlib.Path(f'/proc/{process.pid}/status').read_text().splitlines()
    return next(line.split()[1] for line in lines if line.startswith(f'{field}:'))


@contextlib.contextmanager
def shed_net(host, flag, fd, *options):
    process = subprocess.Popen(host.prefix + [BIN / 'shed-net', flag, str(fd), *options],
                               pass_fds=[fd])
    os.close(fd)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


@contextlib.contextmanager
def tap_guest(host, mtu=65520):
    with Namespace(host) as guest:
        with shed_net(host, '--tap-fd', guest.tap('eth0'), '--mtu', str(mtu)) as guest.net:
            guest.ip(f'address add {GUEST}/24 dev eth0', f'link set eth0 up mtu {mtu}',
                     f'route add default via {GATEWAY}')
            guest.write_resolv_conf(f'nameserver {GATEWAY}\n')
            yield guest
            guest.ip('link delete eth0')
            assert guest.net.wait(TIMEOUT) == 0


@contextlib.contextmanager
def internet(host):
    with Namespace(host) as remote:
        host.cable = host.connect(f'{HOST}/24', remote, f'{REMOTE}/24')
        remote.ip(f'address add {LINK_LOCAL}/32 dev {host.cable}')
        host.ip(f'route add {LINK_LOCAL} dev {host.cable}')
        with serving(remote.listen((REMOTE, PORT)), echo):
            yield remote


@pytest.fixture
def host():
    with Namespace() as made:
        yield made


@pytest.fixture
def remote(host):
    with internet(host) as made:
        yield made


@pytest.fixture
def guest(host):
    with tap_guest(host) as made:
        yield made


# A namespace behind a tap.

@pytest.mark.parametrize('mtu', [1500, 65520])
def test_tcp_carries_bulk_both_ways_and_a_half_close(host, remote, mtu):
    data = random.Random(1).randbytes(16 * MIB)
    with tap_guest(host, mtu) as guest, concurrent.futures.ThreadPoolExecutor() as pool:
        client = dial(guest, REMOTE)
        back = pool.submit(client.makefile('rb').read)
        client.sendall(data)
        client.shutdown(socket.SHUT_WR)
        assert hashlib.sha256(back.result()).digest() == hashlib.sha256(data).digest()


def test_many_connections_at_once(guest, remote):
    clients = [dial(guest, REMOTE) for _ in range(200)]
    for number, client in enumerate(clients):
        client.sendall(b'%03d' % number)
    assert [int(client.recv(3)) for client in clients] == list(range(200))


def test_udp_of_any_size(guest, remote):
    with serving(remote.listen((REMOTE, PORT), SOCK_DGRAM), lambda data: data[::-1]):
        client = dial(guest, REMOTE, SOCK_DGRAM)
        for size in 1, 1472, 9000, 65492:
            data = random.Random(size).randbytes(size)
            client.send(data)
            assert client.recv(65536) == data[::-1]


@pytest.mark.parametrize('address', [GATEWAY, REMOTE])
def test_ping(host, guest, remote, address):
    groups = '0 65534' if os.geteuid() == 0 else '0 0'
    for namespace in host, guest:
        namespace.run('sh', '-c', f'echo {groups} >/proc/sys/net/ipv4/ping_group_range')
    client = guest.socket(SOCK_DGRAM, socket.IPPROTO_ICMP)
    client.sendto(b'\x08' + bytes(7) + b'anyone there', (address, 0))
    reply, sender = client.recvfrom(100)
    assert (reply[0], reply[8:], sender[0]) == (0, b'anyone there', address)


def test_a_closed_remote_port_is_refused(guest, remote):
    assert guest.socket().connect_ex((REMOTE, PORT + 1)) == errno.ECONNREFUSED


@pytest.mark.parametrize('kind', [SOCK_DGRAM, SOCK_STREAM], ids=['udp', 'tcp'])
@pytest.mark.parametrize('resolver', ['127.0.0.53', '127.0.0.1', HOST, REMOTE])
def test_dns_goes_to_the_hosts_resolver(host, guest, remote, resolver, kind):
    host.write_resolv_conf(f'# comment\nnameserver {resolver}\n')
    with name_server(remote if resolver == REMOTE else host, resolver, '198.51.100.1', kind):
        assert look_up(guest, 'use-vc' if kind == SOCK_STREAM else '') == '198.51.100.1'


def test_a_network_and_resolvers_that_come_later_are_used(host, guest):
    assert guest.socket().connect_ex((REMOTE, PORT)) == errno.ENETUNREACH
    assert look_up(guest, 'timeout:1 attempts:1') is None
    with internet(host) as remote:
        assert_echoes(guest, REMOTE)
        with name_server(remote, REMOTE, '198.51.100.1'), \
                name_server(host, '127.0.0.53', '198.51.100.2'):
            host.write_resolv_conf(f'nameserver {REMOTE}\n')
            assert look_up(guest) == '198.51.100.1'
            host.write_resolv_conf('nameserver 127.0.0.53\n')
            wait_for(lambda: look_up(guest) == '198.51.100.2', 'the new resolver')


def assert_prohibited(guest, address):
    with pytest.raises(ConnectionRefusedError):
        dial(guest, address)
    client = dial(guest, address, SOCK_DGRAM)
    client.send(b'hello')
    with pytest.raises(OSError) as refusal:
        client.recv(1)
    assert refusal.value.errno == errno.EHOSTUNREACH


def test_the_host_and_link_local_are_refused_at_once(host, guest, remote):
    host.write_resolv_conf('nameserver 127.0.0.53\n')
    listeners = [namespace.listen((address, PORT), kind) for kind in (SOCK_STREAM, SOCK_DGRAM)
                 for namespace, address in ((host, '0.0.0.0'), (remote, LINK_LOCAL))]
    guest.ip(f'route add 192.168.127.254 via {GATEWAY}')
    for address in GATEWAY, '192.168.127.254', HOST, '192.0.2.255', LINK_LOCAL:
        assert_prohibited(guest, address)
    assert_untouched(*listeners)


@pytest.mark.parametrize('claim', ['address add 198.51.100.7/32 dev {cable}',
                                   'route add local 198.51.100.0/24 dev lo',
                                   'route add 198.51.100.7 dev lo'])
def test_an_address_is_refused_from_the_moment_the_host_has_it(host, guest, remote, claim):
    host.ip(f'route add default via {REMOTE}')
    remote.ip('address add 198.51.100.7/32 dev lo')
    with serving(remote.listen(('198.51.100.7', PORT)), echo):
        assert_echoes(guest, '198.51.100.7')
        listeners = [host.listen(('0.0.0.0', PORT), kind) for kind in (SOCK_STREAM, SOCK_DGRAM)]
        host.ip(claim.format(cable=host.cable))
        assert_prohibited(guest, '198.51.100.7')
        assert_untouched(*listeners)


# A socket in QEMU's place, for frames that no kernel would send.

def checksum(data):
    data += bytes(len(data) % 2)
    return struct.pack('!H', -int.from_bytes(data, 'big') % 0xffff)


def ip_frame(destination, protocol, payload):
    header = struct.pack('!BBHIBB2x4s4s', 0x45, 0, 20 + len(payload), 0, 64, protocol,
                         socket.inet_aton(GUEST), socket.inet_aton(destination))
    return b'RRRRRR\2GUEST\x08\0' + header[:10] + checksum(header) + header[12:] + payload


def udp_frame(destination, source_port, data=b'hello'):
    return ip_frame(destination, socket.IPPROTO_UDP,
                    struct.pack('!4H', source_port, PORT, 8 + len(data), 0) + data)


def tcp_frame(destination, source_port, flags, seq=0, ack=0, data=b''):
    segment = struct.pack('!HHIIBBH4x', source_port, PORT, seq, ack, 0x50, flags, 65535) + data
    pseudo_header = struct.pack('!4s4sHH', socket.inet_aton(GUEST), socket.inet_aton(destination),
                                socket.IPPROTO_TCP, len(segment))
    return ip_frame(destination, socket.IPPROTO_TCP,
                    segment[:16] + checksum(pseudo_header + segment) + segment[18:])


class Wire:
    def __init__(self, sock, net):
        self.sock, self.net, self.reader = sock, net, sock.makefile('rb')
        sock.settimeout(TIMEOUT)
        self.announce()

    def announce(self):
        self.send(b'\xff' * 6 + b'\2GUEST\x08\x06\0\1\x08\0\6\4\0\1\2GUEST' +
                  socket.inet_aton(GUEST) + bytes(6) + socket.inet_aton(GUEST))

    def send(self, frame):
        self.sock.sendall(struct.pack('!I', len(frame)) + frame)

    def expect(self, protocol, port):
        """The next TCP segment or UDP datagram for one of the guest's ports."""
        while True:
            frame = self.reader.read(struct.unpack('!I', self.reader.read(4))[0])
            if (frame[12:14], frame[23], frame[36:38]) == (b'\x08\0', protocol, port.to_bytes(2)):
                return frame[34:]

    def settle(self):
        """Returns once everything sent so far has been dealt with."""
        self.send(tcp_frame(GATEWAY, 1, SYN))
        assert self.expect(socket.IPPROTO_TCP, 1)[13] == RST | ACK

    def connect(self, port):
        """Connects to the remote, and returns the number that acknowledges its SYN."""
        self.send(tcp_frame(REMOTE, port, SYN))
        answer = self.expect(socket.IPPROTO_TCP, port)
        assert answer[13] == SYN | ACK
        ack = int.from_bytes(answer[4:8], 'big') + 1
        self.send(tcp_frame(REMOTE, port, ACK, 1, ack))
        return ack


@pytest.fixture
def wire(host):
    ours, theirs = socket.socketpair()
    with ours, shed_net(host, '--stream-fd', theirs.detach()) as net:
        made = Wire(ours, net)
        with made.reader:
            yield made
        ours.close()
        assert net.wait(TIMEOUT) == 0


def test_it_runs_confined(wire):
    wire.settle()
    assert [proc_status(wire.net, field) for field in ('Seccomp', 'NoNewPrivs')] == ['2', '1']
    assert int(proc_status(wire.net, 'CapPrm'), 16) == 0
    assert proc_status(wire.net, 'Uid') != '0'


def test_frames_addressed_to_loopback_are_refused(host, wire):
    listeners = [host.listen(('0.0.0.0', PORT), kind) for kind in (SOCK_STREAM, SOCK_DGRAM)]
    for port, address in enumerate(['127.0.0.1', '127.0.0.53', '0.0.0.0'], 2):
        wire.send(udp_frame(address, port))
        wire.send(tcp_frame(address, port, SYN))
        assert wire.expect(socket.IPPROTO_TCP, port)[13] == RST | ACK
    assert_untouched(*listeners)


def test_sockets_are_bounded_and_open_connections_carry_on(wire, remote):
    sink = remote.listen((REMOTE, PORT), SOCK_DGRAM)
    ack = wire.connect(2)
    for port in range(10000, 15000):
        wire.send(udp_frame(REMOTE, port))
    wire.settle()
    assert sink.recv(5) == b'hello'
    assert 500 < len(os.listdir(f'/proc/{wire.net.pid}/fd')) <= 4096
    wire.send(tcp_frame(REMOTE, 2, ACK, 1, ack, b'still here'))
    while not wire.expect(socket.IPPROTO_TCP, 2).endswith(b'still here'):
        pass


def test_a_stalled_link_holds_little_memory(wire):
    ping = b'\x08\0' + checksum(b'\x08\0') + bytes(60000)
    frame = ip_frame(GATEWAY, socket.IPPROTO_ICMP, ping)
    for _ in range(256 * MIB // len(frame)):
        wire.send(frame)
    assert 8 * 1024 < int(proc_status(wire.net, 'VmHWM')) < 128 * 1024


def test_segments_that_never_fit_together_cannot_exhaust_memory(wire, remote):
    ack = wire.connect(2)
    for seq in range(40000, 2, -2):
        wire.send(tcp_frame(REMOTE, 2, ACK, seq, ack, b'x') + bytes(60000))
    wire.announce()
    wire.connect(3)
    assert int(proc_status(wire.net, 'VmHWM')) < 900 * 1024


@pytest.mark.parametrize('arguments, complaint', [
    ([], 'exactly one of --stream-fd and --tap-fd'),
    (['--stream-fd', '0', '--tap-fd', '0'], 'exactly one of --stream-fd and --tap-fd'),
    (['--stream-fd', '0', '--mtu', '70000'], '--mtu'),
    (['--stream-fd', '9'], 'descriptor 9 is not a stream socket'),
    (['--tap-fd', '0'], 'descriptor 0 is not a tap'),
])
def test_bad_arguments_are_explained(arguments, complaint):
    done = subprocess.run([BIN / 'shed-net', *arguments], stdin=subprocess.DEVNULL,
                          capture_output=True, text=True, timeout=TIMEOUT)
    assert done.returncode == 1 and complaint in done.stderr


# A real shed.

@pytest.fixture
def base_image(server):
    """Gets the base image into the cache, which a host with no network could not."""
    server.create('first')
    assert server.api('DELETE', '/api/sheds/first').status == 204


def assert_cannot_reach(server, remote, caller, callee):
    """The callee listens on all its addresses, and a forward on the host leads to it as well."""
    greet = ('$s = IO::Socket::INET->new(Listen => 9, LocalPort => 7001, ReuseAddr => 1) or die;'
             '$| = 1; print "up\\n"; print {$s->accept} <STDIN> . "";')
    command = server.ssh_command(callee, f"perl -MIO::Socket::INET -e '{greet}'",
                                 options=['-L', '0.0.0.0:7001:127.0.0.1:7001'])
    with subprocess.Popen(command, env=server.env, stdin=subprocess.PIPE,
                          stdout=subprocess.PIPE) as service:
        assert service.stdout.readline() == b'up\n'
        for address in GUEST, GATEWAY, HOST, '127.0.0.1':
            done = server.ssh(caller, f'LC_ALL=C bash -c ": </dev/tcp/{address}/7001"', check=False)
            assert 'Connection refused' in done.stderr, address
        service.stdin.write(b'first caller')
        service.stdin.close()
        visitor = remote.socket()
        visitor.connect((HOST, 7001))
        assert visitor.recv(20) == b'first caller'
        visitor.close()


@pytest.mark.every_backend
def test_a_shed_starts_offline_then_reaches_all_but_its_host_and_neighbours(base_image, host,
                                                                            make_server):
    server = make_server({'bind_address': '0.0.0.0', 'allow_insecure_exposure': True},
                         prefix=host.prefix)
    server.cli('create', 'island')

    def refusal(address, port):
        return server.ssh('island', f'LC_ALL=C bash -c ": </dev/tcp/{address}/{port}"',
                          check=False).stderr

    assert 'Network is unreachable' in refusal(REMOTE, PORT)

    page = random.Random(1).randbytes(4 * MIB)

    def web(connection):
        connection.recv(4096)
        connection.sendall(b'HTTP/1.0 200 OK\r\n\r\n' + page)

    with internet(host) as remote, serving(remote.listen((REMOTE, 80)), web), \
            name_server(host, '127.0.0.53', REMOTE):
        host.write_resolv_conf('nameserver 127.0.0.53\n')
        fetched = server.ssh('island', 'curl -sS --noproxy "*" http://service.test./ | sha256sum')
        assert fetched.stdout.split()[0] == hashlib.sha256(page).hexdigest(), fetched.stderr

        # The server does answer at this address, to anyone but its guests.
        remote.socket().connect((HOST, server.http_port))
        listeners = [host.listen(('127.0.0.1', PORT)), remote.listen((LINK_LOCAL, PORT))]
        for address, port in [(HOST, server.http_port), (HOST, server.ssh_port),
                              (GATEWAY, server.http_port), (GATEWAY, PORT), (LINK_LOCAL, PORT)]:
            assert 'Connection refused' in refusal(address, port)
        assert_untouched(*listeners)

        server.cli('create', 'neighbour', '--backend', FAST_BACKEND)
        assert_cannot_reach(server, remote, 'island', 'neighbour')
        assert_cannot_reach(server, remote, 'neighbour', 'island')
