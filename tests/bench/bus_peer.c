// Both ends of the bus benchmark, and the bare HTTP server that it is compared with. One client
// does both sides of that comparison, with blocking sockets and no library.
//
//   bus_peer serve                  answers every request at once; prints its port
//   bus_peer listen PORT            answers the namespace "bench" with the count of its events
//   bus_peer requests PORT COUNT    prints the median and the 99th percentile, in microseconds
//   bus_peer events PORT COUNT      prints the events a second, up to the listener
#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#define LISTENER_PATH "/api/plugins/listeners/bench/"
#define PAYLOAD "{\"action\":\"read\",\"item\":\"github-token\"}"
#define REQUEST "{\"namespace\":\"bench\",\"payload\":" PAYLOAD "}"
#define EVENT "{\"namespace\":\"bench\",\"type\":\"event\",\"payload\":" PAYLOAD "}"

typedef struct {
    int fd;
    FILE *in;
    char body[4096];
} peer_t;

static void need(bool met, const char *what)
{
    if (!met) {
        fprintf(stderr, "bus_peer: %s failed\n", what);
        exit(1);
    }
}

static double now_us(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec * 1e6 + (double)now.tv_nsec / 1e3;
}

static struct sockaddr_in loopback(long port)
{
    return (struct sockaddr_in){
        .sin_family = AF_INET, .sin_port = htons(port), .sin_addr = {htonl(INADDR_LOOPBACK)}};
}

static peer_t adopt(int fd)
{
    setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    return (peer_t){.fd = fd, .in = fdopen(fd, "r")};
}

static peer_t dial(long port)
{
    struct sockaddr_in place = loopback(port);
    int fd = socket(AF_INET, SOCK_STREAM, 0);
    need(connect(fd, (struct sockaddr *)&place, sizeof place) == 0, "connect");
    return adopt(fd);
}

static void send_message(const peer_t *peer, const char *start, const char *body)
{
    char text[8192];
    int length =
        snprintf(text, sizeof text, "%s\r\nHost: localhost\r\nContent-Length: %zu\r\n\r\n%s", start,
                 strlen(body), body);
    need(write(peer->fd, text, (size_t)length) == length, "write");
}

// False at the end of the stream. A response must be a success.
static bool read_message(peer_t *peer)
{
    char line[1024];
    size_t length = 0;
    do {
        if (!fgets(line, sizeof line, peer->in))
            return false;
        need(strncmp(line, "HTTP/1.1 ", 9) != 0 || line[9] == '2', line);
        if (strncmp(line, "Content-Length:", 15) == 0)
            length = strtoul(line + 15, NULL, 10);
    } while (line[0] != '\r');
    need(length < sizeof peer->body && fread(peer->body, 1, length, peer->in) == length, "read");
    peer->body[length] = '\0';
    return true;
}

static void publish(peer_t *peer, const char *body)
{
    send_message(peer, "POST /v1/publish HTTP/1.1", body);
    need(read_message(peer), "publish");
}

static const char *after(const char *text, const char *key)
{
    const char *found = strstr(text, key);
    need(found, key);
    return found + strlen(key);
}

static void serve(void)
{
    struct sockaddr_in place = loopback(0);
    socklen_t size = sizeof place;
    int door = socket(AF_INET, SOCK_STREAM, 0);
    need(bind(door, (struct sockaddr *)&place, size) == 0 && listen(door, 1) == 0 &&
             getsockname(door, (struct sockaddr *)&place, &size) == 0,
         "listen");
    dprintf(STDOUT_FILENO, "%d\n", ntohs(place.sin_port));
    for (int fd; (fd = accept(door, NULL, NULL)) >= 0;) {
        peer_t peer = adopt(fd);
        while (read_message(&peer))
            send_message(&peer, "HTTP/1.1 200 OK", peer.body);
        fclose(peer.in);
    }
}

static void listen_and_respond(long port)
{
    peer_t stream = dial(port), responder = dial(port);
    // HTTP/1.0, so that the stream is not chunked.
    send_message(&stream, "GET " LISTENER_PATH "messages HTTP/1.0", "");
    need(read_message(&stream), "subscribe");
    dprintf(STDOUT_FILENO, "%ld\n", port);
    long events = 0;
    for (char line[2048], body[1024]; fgets(line, sizeof line, stream.in);) {
        events += strstr(line, "\"type\":\"event\"") != NULL;
        if (!strstr(line, "\"type\":\"request\""))
            continue;
        const char *shed = after(line, "\"name\":\"");
        snprintf(body, sizeof body,
                 "{\"type\":\"response\",\"in_reply_to\":\"%.36s\",\"final\":true,"
                 "\"shed\":{\"name\":\"%.*s\"},\"payload\":{\"events\":%ld}}",
                 after(line, "\"id\":\""), (int)strcspn(shed, "\""), shed, events);
        events = 0;
        send_message(&responder, "POST " LISTENER_PATH "respond HTTP/1.1", body);
        need(read_message(&responder), "respond");
    }
    fclose(stream.in);
    fclose(responder.in);
}

static int compare(const void *left, const void *right)
{
    double difference = *(const double *)left - *(const double *)right;
    return (difference > 0) - (difference < 0);
}

static void time_requests(peer_t *peer, long count)
{
    double *times = calloc((size_t)count, sizeof *times);
    need(times, "calloc");
    for (long i = -count / 10; i < count; i++) {
        double start = now_us();
        publish(peer, REQUEST);
        times[i < 0 ? 0 : i] = now_us() - start;
    }
    qsort(times, (size_t)count, sizeof *times, compare);
    printf("%f %f\n", times[count / 2], times[count * 99 / 100]);
    free(times);
}

static void time_events(peer_t *peer, long count)
{
    double start = now_us();
    for (long i = 0; i < count; i++)
        publish(peer, EVENT);
    publish(peer, REQUEST);
    need(strtol(after(peer->body, "\"events\":"), NULL, 10) == count, "delivering every event");
    printf("%f\n", (double)count * 1e6 / (now_us() - start));
}

int main(int argc, char **argv)
{
    long port = argc > 2 ? strtol(argv[2], NULL, 10) : 0;
    long count = argc > 3 ? strtol(argv[3], NULL, 10) : 0;
    if (argc == 2 && strcmp(argv[1], "serve") == 0) {
        serve();
    } else if (argc == 3 && strcmp(argv[1], "listen") == 0) {
        listen_and_respond(port);
    } else {
        need(count > 0, "reading the arguments");
        peer_t peer = dial(port);
        (strcmp(argv[1], "events") == 0 ? time_events : time_requests)(&peer, count);
        fclose(peer.in);
    }
    return 0;
}
