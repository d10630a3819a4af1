#include "etc.h"

#include "base/file.h"
#include "tests/unit/unit.h"

static char *folder;
static err_t err;

const char *etc_new(void)
{
    free(folder);
    folder = unit_path("etc");
    assert_true(tree_remove(folder, &err) && dir_make(folder, &err));
    return folder;
}

void etc_put(const char *name, const char *text)
{
    autofree char *path = path_join(folder, name);
    assert_true(file_replace(path, text, strlen(text), 0644, &err));
}

const char *etc_get(const char *name)
{
    static buf_t content;
    buf_free(&content);
    autofree char *path = path_join(folder, name);
    assert_true(file_read(path, MIB, &content, &err));
    return buf_data(&content);
}
