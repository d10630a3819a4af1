#include "proto/errors.h"
#include "proto/oci_ref.h"
#include "tests/unit/unit.h"

#define HEX "0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef"
#define DIGEST "sha256:" HEX
#define CONFIG "\"schemaVersion\":2,\"config\":{\"digest\":\"" DIGEST "\",\"size\":2}"

TEST(references_are_read_as_docker_reads_them)
{
    static const char *const cases[][3] = {
        {"alpine", "docker.io/library/alpine:latest", "alpine"},
        {"acme/dev:v1.2", "docker.io/acme/dev:v1.2", "dev"},
        {"index.docker.io/alpine:3", "docker.io/library/alpine:3", "alpine"},
        {"localhost/a", "localhost/a:latest", "a"},
        {"localhost:5000", "docker.io/library/localhost:5000", "localhost"},
        {"[::1]:5000/a__b/c--d", "[::1]:5000/a__b/c--d:latest", "c--d"},
        {"r.test/a@" DIGEST, "r.test/a@" DIGEST, "a"},
        {"r.test/x/shed-vz-full:v1@" DIGEST, "r.test/x/shed-vz-full:v1@" DIGEST, "full"},
        {"r.test/shed-fc-base", "r.test/shed-fc-base:latest", "shed-fc-base"},
        {"r.test/distroless/base", "r.test/distroless/base:latest", "pulled-base"},
    };
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        oci_ref_t ref, again;
        err_t err;
        assert_true(oci_ref_parse(cases[i][0], &ref, &err));
        assert_string_equal(ref.text, cases[i][1]);
        assert_true(oci_ref_parse(ref.text, &again, &err));
        assert_string_equal(again.text, ref.text);
        autofree char *tag = oci_ref_default_tag(&ref);
        assert_string_equal(tag, cases[i][2]);
    }
}

TEST(the_limit_on_a_reference_is_on_its_full_form)
{
    const int room = REF_LENGTH_MAX - (int)strlen("docker.io/library/:latest");
    autofree char *longest = xasprintf("%0*d", room, 1), *longer = xasprintf("%0*d", room + 1, 1);
    oci_ref_t ref, again;
    err_t err;
    assert_true(oci_ref_parse(longest, &ref, &err));
    assert_true(oci_ref_parse(ref.text, &again, &err));
    assert_false(oci_ref_parse(longer, &ref, &err));
    assert_contains(err.text, "too long");
}

TEST(nothing_that_could_bend_a_url_is_a_reference)
{
    autofree char *endless = xasprintf("%0600d", 1);
    const char *const cases[] = {NULL,
                                 "",
                                 "Upper",
                                 "a b",
                                 "a:",
                                 "a/",
                                 "/a",
                                 "-a",
                                 "a/../b",
                                 "r.test/a?b",
                                 "r.test/a#b",
                                 "a@sha256:12",
                                 "a:b:c",
                                 "a\n",
                                 "r.test\n/a",
                                 "u:p@r.test/a",
                                 "https://r.test/a",
                                 endless};
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        oci_ref_t ref;
        err_t err;
        assert_false(oci_ref_parse(cases[i], &ref, &err));
        assert_int_equal(err.code, ERR_INVALID_REQUEST);
    }
}

TEST(manifests_that_cannot_boot_say_why)
{
    static const char *const cases[][2] = {
        {"[]", "unreadable"},
        {"{\"schemaVersion\":2}", "names no config"},
        {"{\"schemaVersion\":2,\"config\":{\"mediaType\":\"helm\"}}", "its config is a helm"},
        {"{" CONFIG ",\"layers\":[{\"digest\":\"sha256:../x\"}]}", "layer 1 has no valid"},
        {"{" CONFIG ",\"layers\":[{\"digest\":\"" DIGEST "\",\"mediaType\":\"wasm\"}]}", "a wasm"},
        {"{" CONFIG ",\"annotations\":{\"io.shed.schema-version\":\"2\"}}", "newer shed-server"},
        {"{" CONFIG ",\"annotations\":{\"io.shed.rootfs.erofs.digest\":\"\"}}", "not a digest"},
        {"{" CONFIG ",\"annotations\":{\"io.shed.rootfs.erofs.digest\":\"" DIGEST "\"}}",
         "names no initrd"},
    };
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        automanifest oci_manifest_t manifest;
        err_t err;
        assert_false(oci_manifest_read(cases[i][0], strlen(cases[i][0]), &manifest, &err));
        assert_contains(err.text, cases[i][1]);
    }
}

// The size of the entry that is chosen, or 0.
static int64_t choose(const char *platform)
{
    static const char *const builds[][3] = {{"unknown", "unknown", ""}, {"windows", "amd64", ""},
                                            {"linux", "amd64", "v3"},   {"linux", "amd64", ""},
                                            {"linux", "arm64", "v9"},   {"linux", "arm64", "v8"}};
    autojson json_t *index = oci_index_new();
    for (size_t i = 0; i < ARRAY_LEN(builds); i++)
        json_array_append_new(json_object_get(index, "manifests"),
                              json_pack("{ss si s{ss ss ss}}", "digest", DIGEST, "size", (int)i + 1,
                                        "platform", "os", builds[i][0], "architecture",
                                        builds[i][1], "variant", builds[i][2]));
    oci_blob_t chosen;
    return oci_index_choose(index, platform, &chosen, &(err_t){0}) ? chosen.size : 0;
}

TEST(an_index_gives_the_variant_that_runs_everywhere)
{
    assert_int_equal(choose("linux/amd64"), 4);
    assert_int_equal(choose("linux/amd64/v3"), 3);
    assert_int_equal(choose("linux/arm64"), 6);
    assert_int_equal(choose("linux/arm"), 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(references_are_read_as_docker_reads_them),
        cmocka_unit_test(the_limit_on_a_reference_is_on_its_full_form),
        cmocka_unit_test(nothing_that_could_bend_a_url_is_a_reference),
        cmocka_unit_test(manifests_that_cannot_boot_say_why),
        cmocka_unit_test(an_index_gives_the_variant_that_runs_everywhere),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
