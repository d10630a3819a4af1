// `signer COUNT`: has the agent at $SSH_AUTH_SOCK sign with its first key that often, and prints
// the median time in microseconds.
#include <arpa/inet.h>
#include <err.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <time.h>
#include <unistd.h>

enum {
    MESSAGE_MAX = 16384,
    DATA_BYTES = 200, // about what a login signs
    LIST = 11,
    SIGN = 13,
};

static size_t number_at(const char *bytes)
{
    uint32_t number;
    memcpy(&number, bytes, sizeof number);
    return ntohl(number);
}

static void put_number(char *bytes, size_t value)
{
    uint32_t number = htonl((uint32_t)value);
    memcpy(bytes, &number, sizeof number);
}

// Both begin with their length. The reply's type is one more than the request's.
static void ask(int fd, const char *request, char *reply)
{
    if (write(fd, request, 4 + number_at(request)) < 0 || recv(fd, reply, 4, MSG_WAITALL) != 4 ||
        number_at(reply) > MESSAGE_MAX - 4 ||
        recv(fd, reply + 4, number_at(reply), MSG_WAITALL) < 1 || reply[4] != request[4] + 1)
        errx(1, "the agent failed");
}

static double now_us(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec * 1e6 + (double)now.tv_nsec / 1e3;
}

static int compare(const void *left, const void *right)
{
    double difference = *(const double *)left - *(const double *)right;
    return (difference > 0) - (difference < 0);
}

int main(int argc, char **argv)
{
    static char request[2 * MESSAGE_MAX], reply[MESSAGE_MAX];
    size_t count = argc == 2 ? strtoul(argv[1], NULL, 10) : 0;
    const char *path = getenv("SSH_AUTH_SOCK");
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    snprintf(address.sun_path, sizeof address.sun_path, "%s", path ? path : "");
    int fd = socket(AF_UNIX, SOCK_STREAM, 0);
    if (count == 0 || connect(fd, (struct sockaddr *)&address, sizeof address) != 0)
        errx(1, "usage: SSH_AUTH_SOCK=PATH signer COUNT");
    ask(fd, (const char[]){0, 0, 0, 1, LIST}, reply);

    // The key follows the reply's length, type and count. The data and the flags are all zero.
    size_t key = 4 + number_at(reply + 9);
    put_number(request, 1 + key + 4 + DATA_BYTES + 4);
    request[4] = SIGN;
    memcpy(request + 5, reply + 9, key);
    put_number(request + 5 + key, DATA_BYTES);
    double *times = calloc(count, sizeof *times);
    for (size_t i = 0; i < count; i++) {
        double start = now_us();
        ask(fd, request, reply);
        times[i] = now_us() - start;
    }
    qsort(times, count, sizeof *times, compare);
    printf("%.1f\n", times[count / 2]);
    free(times);
    return 0;
}
