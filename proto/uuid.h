// Identifiers that are unique and sort by the millisecond they were made in (RFC 9562, version 7).
#pragma once

typedef struct {
    char text[37];
} uuid_text_t;

uuid_text_t uuid_v7(void);
