#include "tests/unit/unit.h"

#include "base/file.h"
#include "base/mem.h"

static char scratch[] = "/tmp/shed-unit-XXXXXX";

void unit_contains(const char *text, const char *part, const char *file, int line)
{
    if (!text || !strstr(text, part)) {
        print_error("\"%s\" does not contain \"%s\"\n", text ? text : "(null)", part);
        _fail(file, line);
    }
}

static void remove_scratch(void)
{
    err_t err;
    tree_remove(scratch, &err);
}

char *unit_path(const char *name)
{
    static bool made;
    if (!made) {
        assert_non_null(mkdtemp(scratch));
        atexit(remove_scratch);
        made = true;
    }
    return path_join(scratch, name);
}

uint32_t unit_random(uint32_t *seed)
{
    *seed ^= *seed << 13;
    *seed ^= *seed >> 17;
    *seed ^= *seed << 5;
    return *seed;
}
