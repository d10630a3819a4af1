#include "proto/token.h"
#include "tests/unit/unit.h"

#define HALF "00112233445566778899aabbccddeeff"
#define PIN "sha256:" HALF HALF

TEST(a_pin_is_read_as_people_copy_it)
{
    cert_pin_t pin;
    assert_true(cert_pin_parse("00:11:22:33:44:55:66:77:88:99:AA:BB:CC:DD:EE:FF:" HALF, &pin));
    assert_string_equal(pin.text, PIN);
    const char *const bad[] = {NULL, "", "any", "sha256:" HALF, PIN "0", PIN ":", "md5:" HALF HALF};
    for (size_t i = 0; i < ARRAY_LEN(bad); i++)
        assert_false(cert_pin_parse(bad[i], &pin));
}

TEST(a_bundle_cannot_add_a_header)
{
    bundle_t bundle;
    assert_true(bundle_parse("{\"token\":\"t\",\"expires_at\":\"1970-01-01T01:00:01+01:00\","
                             "\"tls_cert_fingerprint\":\"" PIN "\"}",
                             &bundle));
    assert_int_equal(bundle.expires_us, 1000000);
    assert_string_equal(bundle.pin.text, PIN);
    assert_false(bundle_parse("{\"token\":\"t\\r\\nHost:x\"}", &bundle));
    assert_false(bundle_parse("{\"token\":\"\"}", &bundle));
    assert_false(bundle_parse("{\"token\":\"t\",\"tls_cert_fingerprint\":\"any\"}", &bundle));
}

TEST(a_bootstrap_names_a_scope_and_perhaps_a_kind)
{
    const char *const cases[][3] = {{" ", "control", ""},
                                    {"credentials\thost-agent more", "credentials", "host-agent"},
                                    {"control other", "control", ""}};
    const char *scope, *kind;
    err_t err;
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        assert_true(bootstrap_parse_command(cases[i][0], &scope, &kind, &err));
        assert_string_equal(scope, cases[i][1]);
        assert_string_equal(kind, cases[i][2]);
    }
    assert_false(bootstrap_parse_command("Control\033[2J", &scope, &kind, &err));
    assert_string_equal(err.text, "bootstrap: invalid scope \"Control\"");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_pin_is_read_as_people_copy_it),
        cmocka_unit_test(a_bundle_cannot_add_a_header),
        cmocka_unit_test(a_bootstrap_names_a_scope_and_perhaps_a_kind),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
