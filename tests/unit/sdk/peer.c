#include "tests/unit/sdk/peer.h"

#include <poll.h>
#include <pthread.h>
#include <stdatomic.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/buf.h"
#include "base/sock.h"
#include "tests/unit/unit.h"

enum {
    STOP,
    LISTENER,
    FIRST_CLIENT,
    SLOTS = 64
};

struct peer {
    const step_t *step;
    char *url;
    int stop;
    struct pollfd waits[SLOTS];
    buf_t inputs[SLOTS];
    atomic_size_t connections;
    pthread_t thread;
    pthread_mutex_t lock;
    pthread_cond_t hung_up;
    buf_t heard;
    size_t hang_ups;
};

static bool is_whole(const buf_t *input)
{
    const char *text = buf_data(input), *blank = strstr(text, "\r\n\r\n");
    const char *length = strstr(text, "Content-Length: ");
    return blank && strlen(blank + 4) >= (length ? strtoul(strchr(length, ' '), NULL, 10) : 0);
}

static void serve(peer_t *peer, int *fd, buf_t *input)
{
    if (buf_read(input, *fd, MIB) <= 0) {
        fd_close(fd);
        buf_free(input);
    }
    if (!is_whole(input))
        return;
    pthread_mutex_lock(&peer->lock);
    buf_puts(&peer->heard, buf_data(input));
    buf_free(input);
    send(*fd, peer->step->text, strlen(peer->step->text), MSG_NOSIGNAL);
    if (peer->step->hang_up) {
        fd_close(fd);
        peer->hang_ups++;
        pthread_cond_signal(&peer->hung_up);
    }
    peer->step += peer->step[1].text != NULL;
    pthread_mutex_unlock(&peer->lock);
}

static void admit(peer_t *peer)
{
    size_t slot = FIRST_CLIENT;
    while (slot < SLOTS - 1 && peer->waits[slot].fd >= 0)
        slot++;
    peer->waits[slot].fd = sock_accept(peer->waits[LISTENER].fd);
    fd_set_nonblocking(peer->waits[slot].fd, false);
    peer->connections++;
}

static void *run(void *context)
{
    peer_t *peer = context;
    while (poll(peer->waits, SLOTS, -1) > 0 && !peer->waits[STOP].revents) {
        for (size_t i = FIRST_CLIENT; i < SLOTS; i++)
            if (peer->waits[i].revents)
                serve(peer, &peer->waits[i].fd, &peer->inputs[i]);
        if (peer->waits[LISTENER].revents)
            admit(peer);
    }
    return NULL;
}

peer_t *peer_new(const step_t *steps)
{
    err_t err;
    int ends[2];
    assert_int_equal(pipe(ends), 0);
    peer_t *peer = xcalloc(1, sizeof *peer);
    for (size_t i = 0; i < SLOTS; i++)
        peer->waits[i] = (struct pollfd){-1, POLLIN, 0};
    peer->step = steps;
    peer->stop = ends[1];
    peer->waits[STOP].fd = ends[0];
    peer->waits[LISTENER].fd = sock_listen_tcp("127.0.0.1", 0, &err);
    peer->url = xasprintf("http://127.0.0.1:%d", sock_port(peer->waits[LISTENER].fd));
    pthread_mutex_init(&peer->lock, NULL);
    pthread_cond_init(&peer->hung_up, NULL);
    assert_int_equal(pthread_create(&peer->thread, NULL, run, peer), 0);
    return peer;
}

void peer_destroy(peer_t **slot)
{
    peer_t *peer = *slot;
    close(peer->stop);
    pthread_join(peer->thread, NULL);
    for (size_t i = 0; i < SLOTS; i++) {
        fd_close(&peer->waits[i].fd);
        buf_free(&peer->inputs[i]);
    }
    buf_free(&peer->heard);
    free(peer->url);
    free_at(slot);
}

const char *peer_url(const peer_t *peer)
{
    return peer->url;
}

char *peer_heard(peer_t *peer)
{
    pthread_mutex_lock(&peer->lock);
    char *heard = xstrdup(buf_data(&peer->heard));
    pthread_mutex_unlock(&peer->lock);
    return heard;
}

size_t peer_connections(const peer_t *peer)
{
    return peer->connections;
}

void peer_await_hang_ups(peer_t *peer, size_t count)
{
    pthread_mutex_lock(&peer->lock);
    while (peer->hang_ups < count)
        pthread_cond_wait(&peer->hung_up, &peer->lock);
    pthread_mutex_unlock(&peer->lock);
}
