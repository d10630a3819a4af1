#include "proto/uuid.h"

#include "base/clock.h"
#include "base/os.h"

uuid_text_t uuid_v7(void)
{
    uint8_t bytes[16];
    os_random(bytes, sizeof bytes);
    uint64_t now_ms = (uint64_t)clock_wall_us() / 1000;
    for (int i = 0; i < 6; i++)
        bytes[i] = (uint8_t)(now_ms >> (40 - 8 * i));
    bytes[6] = 0x70 | (bytes[6] & 0x0f);
    bytes[8] = 0x80 | (bytes[8] & 0x3f);

    uuid_text_t uuid = {{0}};
    char *out = uuid.text;
    for (int i = 0; i < 16; i++) {
        if (i == 4 || i == 6 || i == 8 || i == 10)
            *out++ = '-';
        *out++ = "0123456789abcdef"[bytes[i] >> 4];
        *out++ = "0123456789abcdef"[bytes[i] & 0x0f];
    }
    return uuid;
}
