// What a person or a registry says about an image: references, documents and challenges.
#include "actors/store/tool/challenge.h"
#include "proto/errors.h"
#include "proto/oci_ref.h"
#include "tests/fuzz/fuzz.h"

#define DIGEST "sha256:0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef"
#define BLOB "\"digest\":\"" DIGEST "\",\"size\":2"

static void check_ref(input_t input)
{
    autofree char *text = input_text(input);
    err_t err;
    oci_ref_t ref, again;
    if (!oci_ref_parse(text, &ref, &err)) {
        check_error(&err);
        CHECK(err.code == ERR_INVALID_REQUEST);
        return;
    }
    // Nothing in it can change where a URL or a path leads.
    CHECK(!strpbrk(ref.text, " \t\r\n?#%\\") && !strpbrk(ref.host, "/@"));
    CHECK(!strstr(ref.repository, "..") && !strstr(ref.repository, "//"));
    CHECK(*ref.tag ? oci_tag_valid(ref.tag) : *ref.digest.hex);
    autofree char *tag = oci_ref_default_tag(&ref);
    CHECK(oci_tag_valid(tag) && !str_equal(tag, "base"));
    // The full form is stored, and parsed again.
    CHECK(oci_ref_parse(ref.text, &again, &err) && str_equal(ref.text, again.text));
}

// A digest becomes a file's name.
static void check_blob(const oci_blob_t *blob)
{
    CHECK(blob->size >= 0 && strspn(blob->sum.hex, "0123456789abcdef") == SHA256_HEX_LENGTH);
}

static void check_manifest(input_t input)
{
    err_t err;
    automanifest oci_manifest_t manifest = {0};
    if (!oci_manifest_read(input.bytes, input.length, &manifest, &err)) {
        check_error(&err);
        return;
    }
    check_blob(&manifest.config);
    CHECK(manifest.config.size <= OCI_DOCUMENT_MAX && manifest.layer_count <= OCI_LAYERS_MAX);
    for (size_t i = 0; i < manifest.layer_count; i++)
        check_blob(&manifest.layers[i]);
    const oci_blob_t *parts = manifest.boot.parts;
    for (boot_part_t part = 0; part < BOOT_PARTS; part++)
        if (oci_blob_is_set(&parts[part]))
            check_blob(&parts[part]);
    CHECK(manifest.prebuilt == oci_blob_is_set(&parts[BOOT_LOWER]));
    CHECK(!manifest.prebuilt || oci_blob_is_set(&parts[BOOT_INITRD]) ||
          (oci_blob_is_set(&parts[BOOT_KERNEL]) && oci_blob_is_set(&parts[BOOT_MODULES])));
}

static size_t count_tagged(const json_t *index, const char *tag)
{
    const json_t *entries = json_object_get(index, "manifests");
    size_t count = 0;
    for (size_t i = 0; i < json_array_size(entries); i++) {
        const json_t *annotations = json_object_get(json_array_get(entries, i), "annotations");
        count += str_equal(json_get_string(annotations, OCI_REF_NAME), tag);
    }
    return count;
}

static void check_index(input_t input)
{
    err_t err;
    autojson json_t *index = json_parse_object(input.bytes, input.length, &err);
    if (!index)
        return;
    oci_blob_t chosen;
    if (!oci_config_check(index, "linux/arm64/v8", &err))
        check_error(&err);
    if (oci_index_choose(index, "linux/arm64", &chosen, &err))
        check_blob(&chosen);
    else
        check_error(&err);

    // Whatever an index held, a tag that moves ends up in one place, and other tags stay.
    oci_manifest_t manifest = {.media_type = OCI_MANIFEST_TYPE};
    CHECK(oci_digest_parse(DIGEST, &manifest.itself.sum));
    size_t others = count_tagged(index, "b");
    oci_index_put(index, &manifest, "a");
    CHECK(count_tagged(index, "a") == 1 && count_tagged(index, "b") == others);
    autostrv strv_t dropped = {0};
    strv_add(&dropped, manifest.itself.sum.hex);
    oci_index_drop(index, NULL, &dropped);
    CHECK(count_tagged(index, "a") == 0);
}

// The input is a challenge, and then a value within one, where it must not pass for a parameter.
static void check_challenge(input_t input)
{
    autofree char *text = input_text(input);
    autofree char *found = challenge_value(text, "realm");
    CHECK(!found || (strcasestr(text, "realm=") && strlen(found) < strlen(text)));
    autobuf buf_t challenge = {0};
    buf_puts(&challenge, "Bearer service=\"");
    for (const char *at = text; *at; at++) {
        buf_puts(&challenge, strchr("\"\\", *at) ? "\\" : "");
        buf_append(&challenge, at, 1);
    }
    buf_puts(&challenge, "\", realm=ours");
    autofree char *service = challenge_value(buf_data(&challenge), "service");
    autofree char *realm = challenge_value(buf_data(&challenge), "realm");
    CHECK(str_equal(service, text) && str_equal(realm, "ours"));
}

const fuzz_parser_t fuzz_parsers[] = {
    {.check = check_ref,
     .seeds = SEEDS(BYTES("alpine"), BYTES("[::1]:5000/a__b/shed-fc-base:v1.2@" DIGEST),
                    BYTES("index.docker.io/team/base"), BYTES("localhost/x-y"))},
    {.check = check_manifest,
     .seeds = SEEDS(BYTES("{\"schemaVersion\":2,\"mediaType\":\"" DOCKER_MANIFEST_TYPE "\","
                          "\"config\":{" BLOB "},\"layers\":[{\"mediaType\":\"a.tar\"," BLOB "}]}"),
                    BYTES("{\"schemaVersion\":2,\"config\":{" BLOB "},\"annotations\":{"
                          "\"io.shed.schema-version\":\"1\",\"io.shed.kernel.size\":\"9\","
                          "\"io.shed.rootfs.erofs.digest\":\"" DIGEST "\","
                          "\"io.shed.kernel.digest\":\"" DIGEST "\","
                          "\"io.shed.modules.digest\":\"" DIGEST "\"}}"))},
    {.check = check_index,
     .seeds = SEEDS(BYTES("{\"os\":\"linux\",\"manifests\":[{" BLOB ",\"platform\":{"
                          "\"architecture\":\"arm64\",\"variant\":\"v8\"},"
                          "\"annotations\":{\"" OCI_REF_NAME "\":\"a\"}},{" BLOB "}]}"))},
    {.check = check_challenge,
     .seeds = SEEDS(BYTES("Bearer realm=\"https://a/t?x=\\\"\",service=s, scope=\"a,b\" error"))},
    {0},
};

const char *const fuzz_words[] = {"docker.io/",
                                  "library/",
                                  "shed-vz-",
                                  "://",
                                  "null",
                                  "-1",
                                  "{},",
                                  "[]",
                                  "initrd",
                                  "encrypted",
                                  "\"mediaType\":\"x\",",
                                  "realm=",
                                  NULL};
