// Which requests pass for a program's, and which for a web page's.
#include "actors/api/origin.h"
#include "proto/errors.h"
#include "tests/unit/unit.h"

static int verdict(provenance_t request)
{
    autostrv strv_t names = {0};
    origin_derive_names("box.corp.example",
                        "127.0.0.1 localhost ip6-localhost\n10.0.0.2\tbox alias # no.example\n"
                        "0.0.0.0 blocked.example\n",
                        "nameserver 10.0.0.1\nsearch lan tail.example.\n", &names);
    strv_add(&names, "*.wild.example");
    err_t err;
    return origin_check(&names, &request, &err) ? -1 : err.code;
}

TEST(addresses_and_own_names_pass)
{
    for (const char *const *host =
             STRINGS("", "10.1.2.3:80", "[::1]", "[fe80::1%25eth0]:80", "LocalHost.:1",
                     "a.localhost", "box", "box.local", "box.corp.example", "alias", "box.lan",
                     "box.tail.example", "ip6-localhost", "a.b.wild.example");
         *host; host++)
        assert_int_equal(verdict((provenance_t){.host = *host}), -1);
    assert_int_equal(verdict((provenance_t){0}), -1);
}

TEST(names_that_only_look_alike_do_not)
{
    for (const char *const *host = STRINGS("localhost.example", "notlocalhost", "127.0.0.1.example",
                                           "box.example", "[", "[name]", ":80", ".", "no.example",
                                           "blocked.example", "wild.example", "notwild.example");
         *host; host++)
        assert_int_equal(verdict((provenance_t){.host = *host}), ERR_UNKNOWN_HOST);
}

TEST(only_the_same_origin_passes)
{
    assert_int_equal(
        verdict((provenance_t){"box:80", "http://BOX:80", "https://box:80/a", "same-origin"}), -1);
    for (const char *const *url = STRINGS("", "null", "http://box", "http://box:8080", "box:80",
                                          "http://box:80.example", "file://box:80");
         *url; url++) {
        assert_int_equal(verdict((provenance_t){"box:80", .origin = *url}), ERR_FOREIGN_ORIGIN);
        assert_int_equal(verdict((provenance_t){"box:80", .referer = *url}), ERR_FOREIGN_ORIGIN);
    }
    assert_int_equal(verdict((provenance_t){.origin = "http://box"}), ERR_FOREIGN_ORIGIN);
    assert_int_equal(verdict((provenance_t){"box", .fetch_site = "same-site"}), ERR_FOREIGN_ORIGIN);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(addresses_and_own_names_pass),
        cmocka_unit_test(names_that_only_look_alike_do_not),
        cmocka_unit_test(only_the_same_origin_passes),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
