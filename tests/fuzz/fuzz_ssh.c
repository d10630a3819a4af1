// OpenSSH's formats: a client's config, known_hosts, authorized_keys, and an agent's messages.
#include "actors/auth/keys.h"
#include "base/file.h"
#include "cli/known_hosts.h"
#include "cli/ssh_config.h"
#include "extensions/credentials/wire/agent_protocol.h"
#include "tests/fuzz/fuzz.h"

#define BEGIN "# --- BEGIN SHED MANAGED BLOCK ---\n"
#define END "# --- END SHED MANAGED BLOCK ---\n"
#define STANZA "Host shed-web\n    HostName h\n    Port 22\n    User web\n"
#define KEY "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA"
#define LABEL "[h]:22"

#define autosshconfig __attribute__((cleanup(ssh_config_free)))

static void parse_again(const char *text, ssh_config_t *config)
{
    autobuf buf_t bytes = {0};
    buf_puts(&bytes, text);
    CHECK(ssh_config_parse(config, "config", &bytes, &(err_t){0}));
}

static void check_own_hosts(const ssh_config_t *config)
{
    // Without a slash, an Include stays in our folder.
    if (strchr(buf_data(&config->own), '/'))
        return;
    autofree char *folder = xstrdup(fuzz_path("ssh"));
    if (!path_exists(folder)) {
        CHECK(dir_make(folder, &(err_t){0}));
        fuzz_file("ssh/more", (input_t)BYTES("User u\nInclude more\n"));
    }
    autostrv strv_t names = {0};
    ssh_config_own_hosts(config, folder, &names);
}

// Installing a block keeps the user's lines, doing it again changes nothing, and removing it
// gives them back.
static void check_config(input_t input)
{
    autobuf buf_t bytes = {0};
    buf_append(&bytes, input.bytes, input.length);
    autosshconfig ssh_config_t config = {0}, installed = {0};
    err_t err;
    if (!ssh_config_parse(&config, "config", &bytes, &err)) {
        check_error(&err);
        return;
    }
    autofree char *with = ssh_config_compose(&config, STANZA, "now");
    parse_again(with, &installed);
    CHECK(same_bytes(&config.own, &installed.own) && installed.stanza_count == 1);
    CHECK(str_equal(installed.stanzas[0].host, "h") && installed.stanzas[0].port == 22);
    autofree char *twice = ssh_config_compose(&installed, STANZA, "now");
    CHECK(str_equal(with, twice));
    autofree char *without = ssh_config_compose(&installed, "", "now");
    CHECK(strstr(buf_data(&bytes), "BEGIN SHED") || str_equal(without, buf_data(&bytes)));
    check_own_hosts(&config);
}

// Pinning a key makes it the label's only one, and changes nothing for another host.
static void check_known_hosts(input_t input)
{
    err_t err;
    host_key_t key;
    CHECK(host_key_parse(KEY, &key, &err));
    const char *path = fuzz_file("known_hosts", input);
    pin_t before, after, ours;
    if (!known_hosts_find(path, "other", &key, &before, &err)) {
        check_error(&err);
        return;
    }
    CHECK(known_hosts_set(path, LABEL, &key, &err));
    CHECK(known_hosts_find(path, LABEL, &key, &ours, &err) && ours == PIN_SAME);
    CHECK(known_hosts_find(path, "other", &key, &after, &err) && before == after);
}

static void check_host_key(input_t input)
{
    autofree char *line = input_text(input);
    err_t err;
    host_key_t key, again;
    if (!host_key_parse(line, &key, &err))
        return;
    CHECK(!strpbrk(key.text, "\r\n\t") && strchr(key.text, ' ') == strrchr(key.text, ' '));
    CHECK(host_key_parse(key.text, &again, &err) && str_equal(key.fingerprint, again.fingerprint));
}

static void check_authorized_keys(input_t input)
{
    autofree char *text = input_text(input);
    autostrv strv_t keys = {0};
    err_t err;
    size_t unusable = keys_read_text(text, &keys, &err), lines = 1;
    for (const char *at = text; *at; at++)
        lines += *at == '\n';
    CHECK(keys.count + unusable <= lines);
    // The line may be a private key.
    CHECK(!unusable || !strstr(err.text, "AAAA"));
    for (size_t i = 0; i < keys.count; i++)
        CHECK(str_starts(keys.items[i], "SHA256:"));
}

static void check_agent_message(input_t input)
{
    span_t in = {input.bytes, input.length}, string;
    autobuf buf_t out = {0}, decoded = {0}, any = {0};
    while (ssh_take_string(&in, &string))
        ssh_put_string(&out, string);
    CHECK(buf_len(&out) <= input.length && memcmp(buf_data(&out), input.bytes, buf_len(&out)) == 0);

    span_t whole = {input.bytes, input.length};
    autofree char *encoded = base64_encode(whole), *text = input_text(input);
    CHECK(base64_decode(encoded, &decoded) && span_equal(span_of(&decoded), whole));
    CHECK(!base64_decode(text, &any) || (buf_len(&any) + 2) / 3 * 4 == strlen(text));
}

const fuzz_parser_t fuzz_parsers[] = {
    {.check = check_config,
     .seeds =
         SEEDS(BYTES("Include m*\nHost = \"shed-a\",b 'c\\ d'\n  HostName=x # note\nMatch all"),
               BYTES("\xEF\xBB\xBFUser u\r\n" BEGIN STANZA END "  ForwardAgent yes\n"),
               BYTES("Host a\n" BEGIN "# Last updated: x\n# shed made this file.\n" STANZA END
                     "# shed: what follows applies to every host again.\nHost *\n\nPort 1\n"))},
    {.check = check_known_hosts,
     .seeds = SEEDS(BYTES("# note\n" LABEL ",other " KEY " c\r\n|1|a|b " KEY "\n@revoked * x"))},
    {.check = check_host_key, .seeds = SEEDS(BYTES(KEY " comment\n"))},
    {.check = check_authorized_keys,
     .seeds = SEEDS(BYTES("# note\n" KEY " me\r\nfrom=\"a\" " KEY "\n"
                          "ssh-rsa AAAAB3NzaC1yc2EAAAABAwAAAAF3\n"))},
    {.check = check_agent_message,
     .seeds = SEEDS(BYTES("\0\0\0\3key\0\0\0\0\0\0\0\2"), BYTES("aGk="))},
    {0},
};

const char *const fuzz_words[] = {BEGIN, END,     "Host shed-", "Host *\n",     "Include ", "\r\n",
                                  LABEL, "other", "-cert-",     "\xEF\xBB\xBF", "==",       NULL};
