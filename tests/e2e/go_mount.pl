#!/usr/bin/perl
# A stand-in for the Go shed's `shed-agent mount-9p`. It mounts with that one's options.
use strict;
use warnings;

# The base image's Perl has no Getopt::Long; 2 and 1 are AF_INET and SOCK_STREAM.
my $readonly = $ARGV[-1] eq '--readonly' && pop;
my ($command, %flags) = @ARGV;
$command eq 'mount-9p' && "@{[sort keys %flags]}" eq '--addr --tag --target' or die "usage: @ARGV";
my @address = split /[.:]/, $flags{'--addr'};
socket my $link, 2, 1, 0 or die "socket: $!";
connect $link, pack('SnC4x8', 2, @address[4, 0 .. 3]) or die "connect: $!";
system 'mkdir', '-p', $flags{'--target'};
my $fd = fileno $link;
my ($type, $options) = ('9p', "trans=fd,rfdno=$fd,wfdno=$fd,version=9p2000.L,msize=1048576");
# mount(2), with MS_NODEV and perhaps MS_RDONLY.
syscall(165, $flags{'--tag'}, $flags{'--target'}, $type, $readonly ? 5 : 4, $options) == 0
    or die "mount: $!";
