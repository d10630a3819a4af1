// A web service that costs as little as possible, so that a benchmark measures the way to it. It
// prints its port, answers each read with 1 KiB, and ends with its input.
#include <netinet/in.h>
#include <stdio.h>
#include <sys/epoll.h>
#include <unistd.h>

enum {
    BODY_BYTES = 1024
};

static void watch(int poller, int fd)
{
    epoll_ctl(poller, EPOLL_CTL_ADD, fd, &(struct epoll_event){EPOLLIN, {.fd = fd}});
}

int main(void)
{
    char answer[2 * BODY_BYTES], request[4096];
    int length = snprintf(answer, sizeof answer,
                          "HTTP/1.1 200 OK\r\nContent-Type: text/plain\r\n"
                          "Cache-Control: no-cache\r\nContent-Length: %d\r\n\r\n%*s",
                          BODY_BYTES, BODY_BYTES, "");
    struct sockaddr_in place = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
    socklen_t size = sizeof place;
    int listener = socket(AF_INET, SOCK_STREAM, 0), poller = epoll_create1(0);
    if (bind(listener, (struct sockaddr *)&place, size) != 0 || listen(listener, 1024) != 0 ||
        getsockname(listener, (struct sockaddr *)&place, &size) != 0)
        return 1;
    printf("%d\n", ntohs(place.sin_port));
    fflush(stdout);
    watch(poller, listener);
    watch(poller, STDIN_FILENO);
    for (struct epoll_event events[64];;) {
        for (int left = epoll_wait(poller, events, 64, -1); left > 0;) {
            int fd = events[--left].data.fd;
            if (fd == STDIN_FILENO)
                return 0;
            if (fd == listener)
                watch(poller, accept(listener, NULL, NULL));
            else if (read(fd, request, sizeof request) <= 0 ||
                     send(fd, answer, (size_t)length, MSG_NOSIGNAL) != length)
                close(fd);
        }
    }
}
