// Host keys as servers announce them, and the file that pins them.
#include "base/file.h"
#include "cli/known_hosts.h"
#include "tests/unit/unit.h"

#define BASE64 "AAAAC3NzaC1lZDI1NTE5AAAAIDgh08VTs5JEwiFjOtwPKazgtru1BInGE8k+EHaEBSRJ"
#define KEY "ssh-ed25519 " BASE64
#define OTHER_KEY "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAILSojhn4ZH62rjOB43Z2D3ipVHtjqNB/1SfPQ22WBZYs"

static err_t err;

TEST(a_key_has_the_fingerprint_that_ssh_keygen_shows)
{
    host_key_t key;
    assert_true(host_key_parse(KEY " a comment\r\n", &key, &err));
    assert_string_equal(key.text, KEY);
    assert_string_equal(key.fingerprint, "SHA256:VjI/1SBLAtWi79ePTAynIAb3IGXgxKeIFEfj4sFfrR8");
}

TEST(anything_but_one_key_is_refused)
{
    host_key_t key;
    assert_false(host_key_parse(NULL, &key, &err));
    const char *const *bad = STRINGS(
        "", "ssh-ed25519", (KEY "\n* " OTHER_KEY), ("@cert-authority * " KEY), ("ssh-rsa " BASE64),
        (KEY "AAAA"), (KEY "="), "ssh-ed25519 ====", "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5",
        "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIA==");
    for (; *bad; bad++)
        assert_false(host_key_parse(*bad, &key, &err));
}

TEST(labels_are_those_of_openssh)
{
    autofree char *usual = known_hosts_label("Lab", 22);
    autofree char *other = known_hosts_label("::1", 2222);
    assert_string_equal(usual, "lab");
    assert_string_equal(other, "[::1]:2222");
}

static pin_t find(const char *path, const char *label, const host_key_t *key)
{
    pin_t pin;
    assert_true(known_hosts_find(path, label, key, &pin, &err));
    return pin;
}

TEST(a_pin_replaces_only_its_own_label)
{
    static const char before[] = "# mine\n[A]:1,b " OTHER_KEY "\n[a]:1 " OTHER_KEY "\n[a]:11 " KEY;
    autofree char *path = unit_path("known_hosts");
    host_key_t key;
    assert_true(host_key_parse(KEY, &key, &err));
    assert_int_equal(find(path, "[a]:1", &key), PIN_NONE);
    assert_true(file_replace(path, before, strlen(before), 0600, &err));
    assert_int_equal(find(path, "[a]:1", &key), PIN_OTHER);
    assert_int_equal(find(path, "[a]:2", &key), PIN_NONE);

    assert_true(known_hosts_set(path, "[a]:1", &key, &err));
    assert_int_equal(find(path, "[a]:1", &key), PIN_SAME);
    autobuf buf_t after = {0};
    assert_true(file_read(path, MIB, &after, &err));
    assert_string_equal(buf_data(&after),
                        "# mine\nb " OTHER_KEY "\n[a]:11 " KEY "\n[a]:1 " KEY "\n");
}

TEST(the_names_that_stay_keep_their_meaning)
{
    static const char before[] = "a,#x,b " KEY "\na,@cert-authority * " OTHER_KEY "\n";
    autofree char *path = unit_path("odd");
    host_key_t key;
    assert_true(host_key_parse(KEY, &key, &err));
    assert_true(file_replace(path, before, strlen(before), 0600, &err));
    assert_true(known_hosts_set(path, "a", &key, &err));
    autobuf buf_t after = {0};
    assert_true(file_read(path, MIB, &after, &err));
    assert_string_equal(buf_data(&after),
                        ",#x,b " KEY "\n,@cert-authority * " OTHER_KEY "\na " KEY "\n");
}

TEST(a_hashed_name_may_be_anyone)
{
    static const char hashed[] = "|1|c2FsdA==|aGFzaA== " KEY "\n";
    autofree char *path = unit_path("hashed");
    assert_true(file_replace(path, hashed, strlen(hashed), 0600, &err));
    assert_int_equal(find(path, "[a]:1", NULL), PIN_UNKNOWN);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_key_has_the_fingerprint_that_ssh_keygen_shows),
        cmocka_unit_test(anything_but_one_key_is_refused),
        cmocka_unit_test(labels_are_those_of_openssh),
        cmocka_unit_test(a_pin_replaces_only_its_own_label),
        cmocka_unit_test(the_names_that_stay_keep_their_meaning),
        cmocka_unit_test(a_hashed_name_may_be_anyone),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
