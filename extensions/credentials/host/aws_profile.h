// A profile of the user's ~/.aws/config and ~/.aws/credentials, read anew each time. No instance
// or container metadata is ever asked.
#pragma once

#include "extensions/credentials/host/sts.h"

typedef struct {
    aws_keys_t keys;
    char *region, *endpoint; // of STS
} aws_profile_t;

#define autoprofile __attribute__((cleanup(aws_profile_free)))

// Fills a zeroed profile, which is to be freed whatever the result. The keys may come from the
// files, a credential_process, or a chain of roles.
bool aws_profile_load(const char *name, int64_t deadline_ms, aws_profile_t *profile, err_t *err);
void aws_profile_free(aws_profile_t *profile);
