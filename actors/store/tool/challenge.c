#include "actors/store/tool/challenge.h"

#include <string.h>

#include "base/buf.h"

char *challenge_value(const char *challenge, const char *name)
{
    for (const char *at = challenge + strcspn(challenge, " "); *(at += strspn(at, " ,"));) {
        size_t length = strcspn(at, "= ,");
        bool wanted = length == strlen(name) && strncasecmp(at, name, length) == 0;
        at += length;
        if (*at != '=')
            continue;
        bool quoted = *++at == '"';
        autobuf buf_t value = {0};
        for (at += quoted; *at && *at != (quoted ? '"' : ','); at++) {
            at += *at == '\\' && at[1];
            buf_append(&value, at, 1);
        }
        at += *at == '"';
        if (wanted)
            return buf_take(&value);
    }
    return NULL;
}
