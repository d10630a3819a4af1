#include <stdio.h>

#include "actors/api/tokens.h"
#include "base/sha256.h"
#include "tests/unit/unit.h"

static void admit(tokens_t *tokens, const char *token, const char *key, const char *scope)
{
    sha256_t hash = sha256_bytes(token, strlen(token));
    msg_token_admit_t message = {
        .hash = hash.hex, .id = "id", .key = key, .scope = scope, .expires_us = 100};
    tokens_admit(tokens, &message, 0);
}

TEST(a_token_ends_at_its_expiry_or_with_its_key)
{
    tokens_t *tokens = tokens_new();
    admit(tokens, "one", "alice", "control");
    admit(tokens, "two", "alice", "credentials");
    admit(tokens, "three", "bob", "control");
    assert_string_equal(tokens_find(tokens, "two", 99)->scope, "credentials");
    assert_null(tokens_find(tokens, "two", 100));
    assert_null(tokens_find(tokens, sha256_bytes("one", 3).hex, 0));
    tokens_purge(tokens, "alice");
    assert_null(tokens_find(tokens, "one", 0));
    assert_null(tokens_find(tokens, "two", 0));
    assert_string_equal(tokens_find(tokens, "three", 0)->key, "bob");
    tokens_destroy(&tokens);
}

TEST(a_key_displaces_only_its_own_oldest)
{
    tokens_t *tokens = tokens_new();
    admit(tokens, "bob's", "bob", "control");
    admit(tokens, "agent's", "alice", "credentials");
    for (int i = 0; i <= TOKENS_PER_KEY; i++) {
        char token[16];
        snprintf(token, sizeof token, "%d", i);
        admit(tokens, token, "alice", "control");
    }
    assert_null(tokens_find(tokens, "0", 0));
    assert_non_null(tokens_find(tokens, "1", 0));
    assert_non_null(tokens_find(tokens, "bob's", 0));
    assert_non_null(tokens_find(tokens, "agent's", 0));
    tokens_destroy(&tokens);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_token_ends_at_its_expiry_or_with_its_key),
        cmocka_unit_test(a_key_displaces_only_its_own_oldest),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
