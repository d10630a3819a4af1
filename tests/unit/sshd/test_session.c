// What the ssh program cannot ask for, and what an honest agent never says.
#include <sys/socket.h>

#include "base/file.h"
#include "tests/unit/sshd/rig.h"

// Far more than every buffer on the way can hold.
#define FLOOD (64 * MIB)

typedef struct {
    ssh_session client;
    ssh_channel channel;
    agent_t agent;
} run_t;

#define autorun __attribute__((cleanup(run_end)))

static run_t run_open(const char *user)
{
    run_t run = {.client = client_login(user), .agent.fd = -1};
    run.channel = client_open(run.client);
    return run;
}

static run_t run_command(const char *user)
{
    run_t run = run_open(user);
    assert_int_equal(ssh_channel_request_exec(run.channel, "make 'a b'"), SSH_OK);
    run.agent = agent_accept();
    return run;
}

static void run_end(run_t *run)
{
    ssh_free(run->client);
    agent_close(&run->agent);
}

static void assert_joined(const strv_t *list, const char *expected)
{
    autofree char *joined = strv_join(list, "|");
    assert_contains(joined, expected);
}

TEST(any_key_logs_in_after_a_probe)
{
    ssh_key key;
    assert_int_equal(ssh_pki_generate(SSH_KEYTYPE_ED25519, 0, &key), SSH_OK);
    ssh_session client = client_connect("web");
    assert_int_equal(ssh_userauth_try_publickey(client, NULL, key), SSH_AUTH_SUCCESS);
    assert_null(ssh_channel_new(client));
    assert_int_equal(ssh_userauth_publickey(client, NULL, key), SSH_AUTH_SUCCESS);
    client_open(client);
    ssh_free(client);
    ssh_key_free(key);
}

TEST(passwords_are_refused_until_the_attempts_run_out)
{
    ssh_session client = client_connect("web");
    for (int i = 1; i < RIG_LOGIN_TRIES; i++)
        assert_int_equal(ssh_userauth_password(client, NULL, "secret"), SSH_AUTH_DENIED);
    assert_int_equal(ssh_userauth_list(client, NULL), SSH_AUTH_METHOD_PUBLICKEY);
    // A blocking libssh client sits out its whole timeout after a disconnect.
    ssh_set_blocking(client, 0);
    int result;
    do
        result = ssh_userauth_password(client, NULL, "secret");
    while (result == SSH_AUTH_AGAIN && ssh_is_connected(client));
    assert_false(ssh_is_connected(client));
    assert_contains(ssh_get_error(client), "too many failed attempts");
    ssh_free(client);
}

TEST(a_stopped_shed_is_announced_once_and_lands_in_its_project)
{
    autorun run_t run = run_command("asleep");
    assert_joined(&run.agent.request.cmd, "bash|-lc|make 'a b'");
    assert_true(strv_has(&run.agent.request.env, "SHED_NAME=asleep"));
    assert_true(strv_has(&run.agent.request.env, "SHED_WORKSPACE=/home/shed/app"));
    assert_string_equal(run.agent.request.working_dir, "/home/shed/app");
    agent_send(&run.agent, FRAME_EXIT_CODE, "{\"code\":0}");
    outcome_t outcome = client_collect(run.channel);
    assert_string_equal(outcome.errors, "Starting shed 'asleep'...\n");
    assert_int_equal(outcome.status, 0);
}

TEST(the_connection_is_served_while_a_shed_starts)
{
    autorun run_t run = run_open("stuck");
    assert_int_equal(ssh_channel_request_shell(run.channel), SSH_OK);
    char line[64] = "";
    ssh_channel_read(run.channel, line, sizeof line - 1, true);
    assert_string_equal(line, "Starting shed 'stuck'...\n");
    client_open(run.client);
}

TEST(errors_on_a_terminal_end_their_lines_with_a_return)
{
    autorun run_t run = run_open("ghost");
    assert_int_equal(ssh_channel_request_pty(run.channel), SSH_OK);
    assert_int_equal(ssh_channel_request_shell(run.channel), SSH_OK);
    outcome_t outcome = client_collect(run.channel);
    assert_string_equal(outcome.errors, "Error: shed 'ghost' not found\r\nsecond line\r\n");
    assert_int_equal(outcome.status, 1);
}

TEST(a_terminal_is_mapped_sized_and_resized_before_the_next_key)
{
    autorun run_t run = run_open("web");
    assert_int_equal(ssh_channel_request_pty_size(run.channel, "xterm-ghostty", 100, 30), SSH_OK);
    assert_int_equal(ssh_channel_request_shell(run.channel), SSH_OK);
    run.agent = agent_accept();
    const exec_request_t *request = &run.agent.request;
    assert_true(request->tty && request->rows == 30 && request->cols == 100);
    assert_int_equal(request->cmd.count, 0);
    assert_joined(&request->env, "TERM=xterm-256color|");

    ssh_channel_change_pty_size(run.channel, 120, 40);
    ssh_channel_write(run.channel, "x", 1);
    frame_t frame = agent_receive(&run.agent);
    uint16_t rows = 0, cols = 0;
    assert_true(frame.type == FRAME_RESIZE && resize_decode(&frame, &rows, &cols));
    assert_true(rows == 40 && cols == 120);
    assert_int_equal(agent_receive(&run.agent).type, FRAME_DATA);
}

TEST(known_signals_are_passed_on)
{
    autorun run_t run = run_command("web");
    ssh_channel_request_send_signal(run.channel, "NONSENSE");
    ssh_channel_request_send_signal(run.channel, "USR2");
    client_sync(run.client);
    frame_t frame = agent_receive(&run.agent);
    int number = 0;
    assert_true(frame.type == FRAME_SIGNAL && signal_decode(&frame, &number));
    assert_int_equal(number, 12);
}

TEST(a_channel_runs_one_command_and_refuses_what_it_lacks)
{
    autorun run_t run = run_open("web");
    assert_int_equal(ssh_channel_request_subsystem(run.channel, "netconf"), SSH_ERROR);
    assert_int_equal(ssh_channel_request_x11(run.channel, 0, NULL, NULL, 0), SSH_ERROR);
    assert_int_equal(ssh_channel_request_exec(run.channel, "one"), SSH_OK);
    assert_int_equal(ssh_channel_request_exec(run.channel, "two"), SSH_ERROR);
    run.agent = agent_accept();
    assert_int_equal(run.agent.request.cmd.count, 3);
}

TEST(a_closed_channel_delivers_its_input_and_then_hangs_up)
{
    autorun run_t run = run_command("web");
    ssh_channel_write(run.channel, "last", 4);
    ssh_channel_close(run.channel);
    client_sync(run.client);
    autobuf buf_t input = {0};
    for (frame_t frame; (frame = agent_receive(&run.agent)).type;)
        if (frame.type == FRAME_DATA)
            buf_append(&input, frame.payload, frame.length);
    assert_string_equal(buf_data(&input), "last");
}

TEST(channels_are_limited_and_closed_ones_make_room)
{
    ssh_session client = client_login("web");
    ssh_channel first = client_open(client);
    int count = 1;
    while (count < 10000 && ssh_channel_open_session(ssh_channel_new(client)) == SSH_OK)
        count++;
    assert_int_equal(count, 256);
    ssh_channel_close(first);
    client_open(client);
    ssh_free(client);
}

TEST(frames_may_be_empty_unknown_or_cut_anywhere)
{
    autorun run_t run = run_command("web");
    autobuf buf_t all = {0};
    frame_append(&all, FRAME_DATA, "he", 2);
    frame_append(&all, FRAME_DATA, "", 0);
    frame_append(&all, (frame_type_t)0x55, "noise", 5);
    frame_append(&all, FRAME_STDERR, "oops", 4);
    frame_append(&all, FRAME_DATA, "llo", 3);
    exit_code_append(&all, 42);
    for (size_t i = 0; i < buf_len(&all); i++) {
        assert_true(fd_write_all(run.agent.fd, buf_data(&all) + i, 1));
        client_sync(run.client);
    }
    outcome_t outcome = client_collect(run.channel);
    assert_string_equal(outcome.out, "hello");
    assert_string_equal(outcome.errors, "oops");
    assert_int_equal(outcome.status, 42);
}

// The agent says "ok", then `bytes` and `padding` zeros, and closes.
static outcome_t after_agent_says(const char *bytes, size_t length, size_t padding)
{
    autorun run_t run = run_command("web");
    agent_send(&run.agent, FRAME_DATA, "ok");
    autofree char *all = xcalloc(length + padding + 1, 1);
    memcpy(all, bytes, length);
    send(run.agent.fd, all, length + padding, MSG_NOSIGNAL);
    agent_close(&run.agent);
    outcome_t outcome = client_collect(run.channel);
    assert_string_equal(outcome.out, "ok");
    return outcome;
}

#define BYTES(literal) literal, sizeof(literal) - 1

TEST(a_lying_agent_never_passes_for_success)
{
    const struct {
        outcome_t outcome;
        const char *message;
        int status;
    } cases[] = {
        {after_agent_says(BYTES(""), 0), "Error: shed 'web' stopped", 1},
        {after_agent_says(BYTES("\x04\0\0\0\x0a{\"co"), 0), "Error: shed 'web' stopped", 1},
        {after_agent_says(BYTES("\x04\0\0\0\x02{}"), 0), "malformed frame", 1},
        {after_agent_says(BYTES("\x05\xff\xff\xff\xff"), 0), "malformed frame", 1},
        {after_agent_says(BYTES("\x55\0\xff\xff\xff"), MIB), "malformed frame", 1},
        {after_agent_says(BYTES("\x04\0\0\0\x0c{\"code\":256}"), 0), "", 255},
        {after_agent_says(BYTES("\x04\0\0\0\x0b{\"code\":-1}"), 0), "", 255},
    };
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        assert_contains(cases[i].outcome.errors, cases[i].message);
        assert_int_equal(cases[i].outcome.status, cases[i].status);
    }
}

TEST(a_client_that_does_not_read_stops_the_agent)
{
    autorun run_t run = run_command("web");
    static char frame[64 * KIB];
    frame_write_header(frame, FRAME_DATA, sizeof frame - FRAME_HEADER_SIZE);
    size_t sent = 0;
    for (int refusals = 0; refusals < 20 && sent < FLOOD;) {
        size_t offset = sent % sizeof frame;
        ssize_t count = send(run.agent.fd, frame + offset, sizeof frame - offset, MSG_DONTWAIT);
        sent += count > 0 ? (size_t)count : 0;
        refusals = count > 0 ? 0 : refusals + 1;
        client_sync(run.client);
    }
    assert_in_range(sent, 1, 4 * MIB);
}

// Sends as much as the server lets in, and returns the count.
static size_t flood(run_t *run)
{
    static const char zeros[32 * KIB];
    size_t sent = 0;
    for (uint32_t window; sent < FLOOD && (window = ssh_channel_window_size(run->channel));) {
        sent += (size_t)ssh_channel_write(run->channel, zeros,
                                          window < sizeof zeros ? window : sizeof zeros);
        client_sync(run->client);
    }
    return sent;
}

TEST(an_agent_that_does_not_read_stops_the_client_and_loses_nothing)
{
    autorun run_t run = run_command("web");
    size_t sent = flood(&run);
    assert_in_range(sent, 1, 4 * MIB);
    ssh_channel_send_eof(run.channel);
    for (frame_t frame; (frame = agent_receive(&run.agent)).type != FRAME_STDIN_EOF;) {
        assert_true(frame.type == FRAME_DATA || frame.type == FRAME_INPUT_ROOM);
        sent -= frame.length;
    }
    assert_int_equal(sent, 0);
}

TEST(paced_input_waits_for_room_and_loses_nothing)
{
    autorun run_t run = run_command("web");
    agent_send(&run.agent, FRAME_INPUT_ROOM, "");
    agent_send(&run.agent, FRAME_DATA, "x");
    assert_int_equal(ssh_channel_read(run.channel, (char[1]){0}, 1, false), 1);
    size_t sent = flood(&run), ahead = 0;
    ssh_channel_request_send_signal(run.channel, "TERM");
    client_sync(run.client);
    for (frame_t frame; (frame = agent_receive(&run.agent)).type != FRAME_SIGNAL;) {
        assert_int_not_equal(frame.type, 0);
        ahead += frame.length;
    }
    for (int i = 0; i < 16; i++)
        agent_send(&run.agent, FRAME_INPUT_ROOM, "");
    while (ahead < sent) {
        frame_t frame = agent_receive(&run.agent);
        assert_int_not_equal(frame.type, 0);
        ahead += frame.length;
    }
    assert_int_equal(ahead, sent);
}

TEST(sftp_starts_where_commands_do)
{
    autorun run_t run = run_open("asleep");
    assert_int_equal(ssh_channel_request_subsystem(run.channel, "sftp"), SSH_OK);
    run.agent = agent_accept();
    assert_string_equal(run.agent.request.working_dir, "/home/shed/app");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(any_key_logs_in_after_a_probe),
        cmocka_unit_test(passwords_are_refused_until_the_attempts_run_out),
        cmocka_unit_test(a_stopped_shed_is_announced_once_and_lands_in_its_project),
        cmocka_unit_test(the_connection_is_served_while_a_shed_starts),
        cmocka_unit_test(errors_on_a_terminal_end_their_lines_with_a_return),
        cmocka_unit_test(a_terminal_is_mapped_sized_and_resized_before_the_next_key),
        cmocka_unit_test(known_signals_are_passed_on),
        cmocka_unit_test(a_channel_runs_one_command_and_refuses_what_it_lacks),
        cmocka_unit_test(a_closed_channel_delivers_its_input_and_then_hangs_up),
        cmocka_unit_test(channels_are_limited_and_closed_ones_make_room),
        cmocka_unit_test(frames_may_be_empty_unknown_or_cut_anywhere),
        cmocka_unit_test(a_lying_agent_never_passes_for_success),
        cmocka_unit_test(a_client_that_does_not_read_stops_the_agent),
        cmocka_unit_test(an_agent_that_does_not_read_stops_the_client_and_loses_nothing),
        cmocka_unit_test(paced_input_waits_for_room_and_loses_nothing),
        cmocka_unit_test(sftp_starts_where_commands_do),
    };
    return cmocka_run_group_tests(tests, rig_start, rig_end);
}
