// Shell completion. Commands and flags come from the tables that help is made of, and names from
// what those tables call an operand or a flag's value: any SHED completes to the sheds' names.
#include <stdio.h>
#include <string.h>

#include "base/text.h"
#include "cli/commands.h"
#include "cli/completion_scripts.h"
#include "cli/locate.h"
#include "proto/names.h"

// A name goes into a command line unquoted, so one with any other character is not offered.
#define PLAIN_CHARACTERS "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_./:@+"

enum {
    SERVER_TIMEOUT_MS = 700 // someone is waiting at a prompt
};

typedef struct {
    cli_t *cli;
    args_t line; // the words before the one being typed
    args_next_t next;
    json_t *offered; // the set of words printed so far
} completion_t;

static void offer(completion_t *self, const char *word, const char *meaning)
{
    if (str_empty(word) || word[strspn(word, PLAIN_CHARACTERS)] ||
        !str_starts(word, self->next.typed) || json_object_get(self->offered, word))
        return;
    json_object_set_new(self->offered, word, json_true());
    printf("%s%s", self->next.lead, word);
    if (meaning) {
        autofree char *clean = text_clean(meaning, strlen(meaning), TEXT_ONE_LINE);
        printf("\t%s", clean);
    }
    putchar('\n');
}

// Offers the names in the list called `key` that the servers have at `path`.
static void offer_listed(completion_t *self, bool everywhere, const char *path, const char *key,
                         api_survey_t *survey)
{
    err_t ignored;
    survey->timeout_ms = SERVER_TIMEOUT_MS;
    if (!locate_servers(self->cli, everywhere, survey, &ignored))
        return;
    api_survey_run(survey, path);
    for (size_t i = 0; i < survey->count; i++) {
        const json_t *list = json_object_get(survey->answers[i].body, key);
        for (size_t j = 0; j < json_array_size(list); j++) {
            const json_t *item = json_array_get(list, j);
            offer(self, json_get_string(item, "name"), json_get_string(item, "status"));
        }
    }
}

// For a server that does not answer, the sheds last seen there will do.
static void offer_sheds(completion_t *self)
{
    autosurvey api_survey_t survey = {0};
    offer_listed(self, true, "sheds", "sheds", &survey);
    const client_config_t *config = self->cli->config;
    for (size_t i = 0; i < survey.count; i++) {
        for (size_t j = 0; !survey.answers[i].body && j < config->shed_count; j++) {
            if (str_equal(config->sheds[j].server, survey.answers[i].server->name))
                offer(self, config->sheds[j].name, NULL);
        }
    }
}

static void offer_sessions(completion_t *self)
{
    const char *shed = args_operand(&self->line, 0);
    err_t ignored;
    if (!name_check_shed(shed, &ignored))
        return;
    autofree char *path = xasprintf("sheds/%s/sessions", shed);
    autosurvey api_survey_t survey = {0};
    offer_listed(self, true, path, "sessions", &survey);
}

static void offer_snapshots(completion_t *self)
{
    autosurvey api_survey_t survey = {0};
    offer_listed(self, false, "snapshots", "snapshots", &survey);
}

static void offer_images(completion_t *self)
{
    autosurvey api_survey_t survey = {0};
    offer_listed(self, false, "images", "images", &survey);
}

static void offer_servers(completion_t *self)
{
    err_t ignored;
    const client_config_t *config = cli_config(self->cli, &ignored);
    for (size_t i = 0; config && i < config->server_count; i++)
        offer(self, config->servers[i].name, config->servers[i].host);
}

static void offer_shells(completion_t *self)
{
    for (const completion_script_t *script = completion_scripts; script->shell; script++)
        offer(self, script->shell, NULL);
}

static const struct {
    const char *kind;
    void (*offer)(completion_t *self);
} kinds[] = {
    {"SHED", offer_sheds},         {"SERVER", offer_servers}, {"SESSION", offer_sessions},
    {"SNAPSHOT", offer_snapshots}, {"IMAGE", offer_images},   {"SHELL", offer_shells},
};

static bool run_complete(const args_t *args, UNUSED err_t *err)
{
    completion_t self = {.cli = args->context, .offered = json_object()};
    args_parse_partial(&self.line, args->path[0], &args->operands, &self.next);
    const char *server = args_value(&self.line, "server");
    const char *config = args_value(&self.line, "config");
    self.cli->server_name = str_empty(server) ? NULL : server;
    str_set(&self.cli->config_path, str_empty(config) ? NULL : config);

    const char *kind = self.next.kind;
    puts(str_equal(kind, "FILE") ? "files" : str_equal(kind, "DIR") ? "directories" : "words");
    for (size_t i = 0; i < self.next.choices.count; i += 2)
        offer(&self, self.next.choices.items[i], self.next.choices.items[i + 1]);
    for (size_t i = 0; i < ARRAY_LEN(kinds); i++) {
        if (str_equal(kind, kinds[i].kind))
            kinds[i].offer(&self);
    }
    json_decref(self.offered);
    args_next_free(&self.next);
    args_free(&self.line);
    return true;
}

const args_command_t complete_command = {
    .name = "__complete",
    .operands = "WORD...",
    .run = run_complete,
};

static bool run_completion(const args_t *args, err_t *err)
{
    for (const completion_script_t *script = completion_scripts; script->shell; script++) {
        if (str_equal(script->shell, args_operand(args, 0))) {
            fputs(script->text, stdout);
            return true;
        }
    }
    return err_set(err, "there is no completion for '%s'; choose bash, zsh or fish",
                   args_operand(args, 0));
}

const args_command_t completion_command = {
    .name = "completion",
    .operands = "SHELL",
    .summary = "Print the completion script for bash, zsh or fish",
    .details = "Put the example for your shell in its start-up file.",
    .examples = "eval \"$(shed completion bash)\"    # ~/.bashrc\n"
                "eval \"$(shed completion zsh)\"     # ~/.zshrc, after compinit\n"
                "shed completion fish | source     # ~/.config/fish/config.fish",
    .run = run_completion,
};
