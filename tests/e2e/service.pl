# A TCP service that needs only perl-base. It listens on ADDRESS and PORT, prints its port, and ends
# with its input. A connection's first line says what it wants:
#   echo      every byte back
#   count     after the end of input, the number of bytes
#   take N    after N bytes, their number
#   send N    N bytes, and then the close
#   first     "bye" and the end of output; the number of bytes that follow is printed
#   idle      "held", from the one process, which keeps the connection
use strict;
use warnings;
use IO::Select;
use IO::Socket::IP;

my $listener = IO::Socket::IP->new(LocalHost => $ARGV[0], LocalPort => $ARGV[1], Listen => 4096,
                                   ReuseAddr => 1, GetAddrInfoFlags => 0) or die "cannot listen: $@";
$SIG{CHLD} = 'IGNORE';
$| = 1;
print $listener->sockport, "\n";

my $block = "\0" x (1 << 20);

sub count {
    my ($peer, $total) = (shift, 0);
    while (my $read = sysread $peer, $block, 1 << 20) { $total += $read }
    return $total;
}

my %serve = (
    echo => sub { my $peer = shift; print $peer $block while sysread $peer, $block, 1 << 16 },
    count => sub { print { $_[0] } count($_[0]) },
    take => sub {
        my ($peer, $wanted, $total) = (@_, 0);
        $total += sysread($peer, $block, 1 << 20) || return while $total < $wanted;
        print $peer $total;
    },
    send => sub {
        my ($peer, $left) = @_;
        $left -= syswrite($peer, $block, $left) || return while $left;
    },
    first => sub { print { $_[0] } "bye"; shutdown $_[0], 1; print count($_[0]), "\n" },
);

my ($waiting, @held) = IO::Select->new($listener, \*STDIN);
while (my @ready = $waiting->can_read) {
    last if grep { $_ != $listener } @ready;
    my ($peer, $line) = ($listener->accept || next, '');
    1 while $line !~ /\n/ && sysread $peer, $line, 1, length $line;
    my ($verb, @operands) = split ' ', $line or next;
    if ($verb eq 'idle') {
        print $peer "held";
        push @held, $peer;
    } elsif (!fork) {
        close $listener;
        $serve{$verb}->($peer, @operands);
        exit;
    }
}
