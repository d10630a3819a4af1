#include <openssl/evp.h>

#include "extensions/credentials/host/docker.h"
#include "extensions/credentials/host/sts.h"
#include "extensions/credentials/wire/agent_protocol.h"
#include "tests/unit/unit.h"

TEST(base64_agrees_with_openssl)
{
    uint32_t seed = 1;
    for (size_t length = 0; length < 200; length++) {
        unsigned char bytes[200], expected[300];
        for (size_t i = 0; i < length; i++)
            bytes[i] = (unsigned char)unit_random(&seed);
        EVP_EncodeBlock(expected, bytes, (int)length);
        const span_t span = {(const char *)bytes, length};
        autofree char *text = base64_encode(span);
        assert_string_equal(text, (const char *)expected);
        autobuf buf_t back = {0};
        assert_true(base64_decode(text, &back));
        assert_true(span_equal(span_of(&back), span));
    }
}

TEST(bad_base64_is_refused)
{
    autobuf buf_t bytes = {0};
    for (const char *const *bad =
             STRINGS("Q", "QQ", "QQ=", "Q===", "====", "QQ==QQ==", "QU J", "-_-_");
         *bad; bad++)
        assert_false(base64_decode(*bad, &bytes));
    assert_false(base64_decode(NULL, &bytes));
}

TEST(a_string_that_is_cut_short_is_refused)
{
    autobuf buf_t whole = {0};
    ssh_put_string(&whole, span_of_text("text"));
    for (size_t length = 0; length <= buf_len(&whole); length++) {
        span_t in = {buf_data(&whole), length}, text;
        assert_int_equal(ssh_take_string(&in, &text), length == buf_len(&whole));
    }
    assert_false(ssh_take_string(&(span_t){"\xff\xff\xff\xff.", 5}, &(span_t){0}));
}

TEST(session_names_fit_and_stay_apart)
{
    autofree char *plain = sts_session_name("my mac/web", 1767323045);
    assert_string_equal(plain, "shed-my-mac-web-1767323045");
    char owner[200] = {0};
    for (size_t length = 1; length < sizeof owner; length++) {
        memset(owner, 'a', length);
        autofree char *name = sts_session_name(owner, 1767323045);
        owner[length - 1] = 'b';
        autofree char *other = sts_session_name(owner, 1767323045);
        assert_in_range(strlen(name), 2, STS_SESSION_NAME_MAX);
        assert_true(str_ends(name, "-1767323045"));
        assert_string_not_equal(name, other);
    }
}

TEST(registries_have_one_name)
{
    const char *const cases[][2] = {
        {"https://index.docker.io/v1/", "docker.io"},
        {"registry-1.docker.io", "docker.io"},
        {"http://Registry.Hub.Docker.com/v2/", "docker.io"},
        {"ghcr.io:443/", "ghcr.io:443"},
        {"index.docker.io.test", "index.docker.io.test"},
        {"a.test/docker.io", "a.test/docker.io"},
        {"https://", ""},
    };
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        autofree char *name = registry_normalize(cases[i][0]);
        assert_string_equal(name, cases[i][1]);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(base64_agrees_with_openssl),
        cmocka_unit_test(bad_base64_is_refused),
        cmocka_unit_test(a_string_that_is_cut_short_is_refused),
        cmocka_unit_test(session_names_fit_and_stay_apart),
        cmocka_unit_test(registries_have_one_name),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
