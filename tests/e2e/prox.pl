# A stand-in for the prox daemon in a shed, which needs only perl-base. It answers every request on
# ~/.prox/proxy.sock with the file ~/.prox/answer, and ends with its input.
use strict;
use warnings;
use IO::Select;
use IO::Socket::UNIX;

chdir "$ENV{HOME}/.prox" or die "no ~/.prox: $!";
unlink 'proxy.sock';
my $listener = IO::Socket::UNIX->new(Local => 'proxy.sock', Listen => 16) or die "cannot listen: $!";
$SIG{PIPE} = 'IGNORE';
$| = 1;
print "ready\n";

my $waiting = IO::Select->new($listener, \*STDIN);
while (my @ready = $waiting->can_read) {
    last if grep { $_ != $listener } @ready;
    my $peer = $listener->accept or next;
    my $request = do { local $/ = "\r\n\r\n"; <$peer> } // '';
    next if $request !~ m{^GET /api/v1/routes HTTP/1};
    open my $answer, '<', 'answer' or die "no answer: $!";
    print {$peer} readline $answer;
}
