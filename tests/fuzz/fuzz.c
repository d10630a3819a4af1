// libFuzzer's entry points, and the helpers of fuzz.h.
#include "tests/fuzz/fuzz.h"

#include <fcntl.h>
#include <limits.h>
#include <signal.h>
#include <stdio.h>
#include <time.h>
#include <unistd.h>

#include "base/file.h"
#include "base/json.h"
#include "base/log.h"
#include "base/text.h"

int LLVMFuzzerInitialize(int *argc, char ***argv);
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static const char *folder;
static size_t parser_count;

void fuzz_fail(const char *property, const char *file, int line)
{
    fprintf(stderr, "%s:%d: this does not hold: %s\n", file, line, property);
    abort();
}

void check_error(const err_t *err)
{
    CHECK(err->text[0] && utf8_valid(err->text, strlen(err->text)));
}

bool same_bytes(const buf_t *one, const buf_t *other)
{
    return buf_len(one) == buf_len(other) &&
           memcmp(buf_data(one), buf_data(other), buf_len(one)) == 0;
}

bool same_strings(const strv_t *one, const strv_t *other)
{
    for (size_t i = 0; i < one->count && i < other->count; i++)
        if (!str_equal(one->items[i], other->items[i]))
            return false;
    return one->count == other->count;
}

input_t input_of(const buf_t *buf)
{
    return (input_t){buf_data(buf), buf_len(buf)};
}

char *input_text(input_t input)
{
    return xstrndup(input.bytes, input.length);
}

input_t input_take(input_t *input, size_t length)
{
    input_t front = {input->bytes, length < input->length ? length : input->length};
    input->bytes += front.length;
    input->length -= front.length;
    return front;
}

uint64_t input_number(input_t *input, size_t bytes)
{
    input_t front = input_take(input, bytes);
    uint64_t number = 0;
    while (front.length > 0)
        number = number << 8 | (uint8_t)front.bytes[--front.length];
    return number;
}

input_t input_piece(input_t *input)
{
    uint32_t mixed = (uint32_t)(input->length * 257 + (uint8_t)input->bytes[0]) * 2654435761U;
    return input_take(input, 1 + (mixed >> 16) % (mixed >> 31 ? 3 : 61));
}

const char *fuzz_path(const char *name)
{
    static char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/%s", folder, name);
    return path;
}

const char *fuzz_file(const char *name, input_t input)
{
    const char *path = fuzz_path(name);
    // Truncating to nothing first would make ext4 flush the file at each close.
    autoclose int fd = open(path, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
    CHECK(fd_write_all(fd, input.bytes, input.length) && ftruncate(fd, (off_t)input.length) == 0);
    return path;
}

void fuzz_seed(const void *bytes, size_t length)
{
    // libFuzzer orders seeds by size, and equals as the folder lists them; a list keeps our order.
    static buf_t list;
    autobuf buf_t seed = {0};
    buf_printf(&seed, "%c", (int)('a' + parser_count));
    buf_append(&seed, bytes, length);
    autofree char *name = xasprintf("seed-%zu", buf_len(&list));
    const char *path = fuzz_file(name, input_of(&seed));
    buf_printf(&list, "%s%s", buf_len(&list) ? "," : "", path);
    fuzz_file("seeds", input_of(&list));
}

static void write_dictionary(void)
{
    autobuf buf_t text = {0};
    for (const char *const *word = fuzz_words; *word; word++) {
        buf_puts(&text, "\"");
        for (const char *at = *word; *at; at++)
            buf_printf(&text, "\\x%02x", (uint8_t)*at);
        buf_puts(&text, "\"\n");
    }
    fuzz_file("words", input_of(&text));
}

// libFuzzer counts only the time on the wall, but ends in good order on SIGUSR1. RLIMIT_CPU would
// come early on a busy machine, where it charges whole ticks.
static void limit_cpu_time(const char *text)
{
    int64_t seconds;
    if (!text || !text_to_int(text, 1, INT_MAX, &seconds))
        return;
    timer_t timer;
    struct sigevent event = {.sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGUSR1};
    CHECK(timer_create(CLOCK_PROCESS_CPUTIME_ID, &event, &timer) == 0);
    CHECK(timer_settime(timer, 0, &(struct itimerspec){.it_value = {seconds, 0}}, NULL) == 0);
}

// This runs before libFuzzer reads its flags, which may therefore name "seeds" and "words".
int LLVMFuzzerInitialize(int *argc UNUSED, char ***argv UNUSED)
{
    folder = getenv("SHED_FUZZ_SCRATCH");
    if (!folder) {
        fputs("SHED_FUZZ_SCRATCH names no folder; run this through scripts/fuzz\n", stderr);
        exit(2);
    }
    setenv("HOME", folder, 1);
    limit_cpu_time(getenv("SHED_FUZZ_SECONDS"));
    signal(SIGPIPE, SIG_IGN);
    log_set_level(LOG_LEVEL_ERROR);
    json_object_seed(1);
    for (const fuzz_parser_t *parser = fuzz_parsers; parser->check; parser++, parser_count++) {
        for (const input_t *seed = parser->seeds; seed && seed->bytes; seed++)
            fuzz_seed(seed->bytes, seed->length);
        if (parser->make_seeds)
            parser->make_seeds();
    }
    write_dictionary();
    return 0;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (size > 0 && (size_t)(data[0] - 'a') < parser_count)
        fuzz_parsers[data[0] - 'a'].check((input_t){(const char *)data + 1, size - 1});
    return 0;
}
