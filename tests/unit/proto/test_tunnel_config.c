#include "base/file.h"
#include "proto/tunnel_config.h"
#include "tests/unit/unit.h"

#define PROFILES "ssh: {old: 1}\nsheds:\n  web:\n    profiles:\n"

// Expects "LABEL: MAPPINGS", or the error, to contain `expected`.
static void expect(const char *yaml, const char *profile, bool automatic, const char *expected)
{
    err_t err;
    autofree char *path = unit_path("tunnels.yaml"), *label = NULL;
    assert_true(file_replace(path, yaml, strlen(yaml), 0600, &err));
    autostrv strv_t profiles = {0};
    strv_extend(&profiles, STRINGS(profile));
    automappings mappings_t mappings = {0};
    const tunnel_wish_t wish = {"web", profiles, .automatic = automatic};
    if (tunnel_config_resolve(path, &wish, &mappings, &label, &err)) {
        autofree char *ports = mappings_format(&mappings);
        err_set(&err, "%s: %s.", label, ports);
    }
    assert_contains(err.text, expected);
}

TEST(the_default_profile_is_used_and_the_last_mapping_of_a_port_wins)
{
    const char *yaml = PROFILES "      default: [3000, 15432:5432, ' 3000 : 80 ']\n";
    expect(yaml, NULL, false, "default: 3000:80, 15432:5432.");
    expect(yaml, NULL, true, "default+auto: 3000:80, 15432:5432.");
    expect("", NULL, true, "auto: .");
}

TEST(a_mistake_is_named_with_its_place)
{
    expect(PROFILES "      dev: [1]\n      db: [2]\n", "deb", false, "it has: dev, db");
    expect(PROFILES "      dev: []\n", "dev", false, "has no ports");
    expect(PROFILES "      dev:\n      - 0\n", "dev", false, ":6: sheds.web.profiles.dev[0]: inv");
    expect(PROFILES "      dev:\n      - 80: 80\n", "dev", false, "without a space");
    expect(PROFILES "      dev: 80\n", "dev", false, ":5: sheds.web.profiles.dev: ");
    expect("sheds: [web]\n", "dev", false, ":1: sheds: ");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_default_profile_is_used_and_the_last_mapping_of_a_port_wins),
        cmocka_unit_test(a_mistake_is_named_with_its_place),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
