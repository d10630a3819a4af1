#!/usr/bin/perl
# A stand-in for the Go shed's agent, as process 1 of a guest. It speaks only the original
# protocol: health on vsock port 1026, and commands without a terminal on 1024.
use strict;
use warnings;
use POSIX ();

$ENV{PATH} = '/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin';

sub take {
    my ($peer, $count) = @_;
    my $bytes = '';
    sysread($peer, $bytes, $count - length $bytes, length $bytes) or POSIX::_exit(0)
        while length $bytes < $count;
    return $bytes;
}

sub frame {
    my ($type, $length) = unpack 'CN', take($_[0], 5);
    return take($_[0], $length);
}

sub put { syswrite $_[0], pack('CN/a*', $_[1], $_[2]) }

sub health {
    my ($peer) = @_;
    while (1) {
        my $envelope = frame($peer);
        my ($id) = $envelope =~ /"id":"([^"]+)"/;
        put($peer, 0x20, qq({"id":"1","namespace":"system:health","type":"response",)
            . qq("in_reply_to":"$id","final":true,"payload":null}))
            if $envelope =~ /"system:health"/;
    }
}

sub command {
    my ($peer) = @_;
    my ($list) = frame($peer) =~ /"cmd":\[((?:"(?:[^"\\]|\\.)*",?)*)\]/;
    my @words = map { s/\\(.)/$1/gr } $list =~ /"((?:[^"\\]|\\.)*)"/g;
    open my $output, '-|', 'sh', '-c', 'exec "$@" 2>&1 </dev/null', 'sh', @words or die;
    put($peer, 5, $_) while sysread $output, $_, 4096;
    close $output;
    put($peer, 4, '{"code":' . ($? & 127 ? -1 : $? >> 8) . '}');
}

for ([1026, \&health], [1024, \&command]) {
    my ($port, $serve) = @$_;
    socket my $listener, 40, 1, 0 or die "vsock: $!";
    bind $listener, pack('SSLLx4', 40, 0, $port, 0xFFFFFFFF) or die "bind: $!";
    listen $listener, 16;
    next if fork;
    while (accept my $peer, $listener) {
        next if fork;
        $serve->($peer);
        POSIX::_exit(0);
    }
}
sleep while 1;
