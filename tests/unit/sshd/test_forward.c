// Forwards, against an agent that is slow, lies or floods.
#include <sys/socket.h>
#include <unistd.h>

#include "base/file.h"
#include "tests/unit/sshd/rig.h"

#define autoagent __attribute__((cleanup(agent_close)))

// Newer libssh releases deprecate it for a call that 0.10 lacks.
#pragma GCC diagnostic ignored "-Wdeprecated-declarations"

static int open_forward(ssh_channel channel, const char *host, int port)
{
    return ssh_channel_open_forward(channel, host, port, "127.0.0.1", 50000);
}

static void agent_say(const agent_t *agent, const char *text)
{
    assert_true(fd_write_all(agent->fd, text, strlen(text)));
}

static agent_t listen_on_any_port(ssh_session client)
{
    int port = 0;
    assert_int_equal(ssh_channel_listen_forward(client, "localhost", 0, &port), SSH_OK);
    assert_int_equal(port, 4000);
    return agent_accept_proxy("LISTEN 0");
}

TEST(only_a_loopback_name_and_a_real_port_reach_the_agent)
{
    ssh_session client = client_login("web");
    const char *const others[] = {"", "web", "127.0.0.2", "localhost.test", "localhost\nLISTEN 1"};
    for (size_t i = 0; i < ARRAY_LEN(others); i++)
        assert_int_equal(open_forward(ssh_channel_new(client), others[i], 80), SSH_ERROR);
    assert_int_equal(open_forward(ssh_channel_new(client), "localhost", 0), SSH_ERROR);
    assert_int_equal(open_forward(ssh_channel_new(client), "localhost", 1), SSH_ERROR);
    assert_false(agent_is_called());
    const char *const names[] = {"LocalHost", "127.0.0.1", "::1"};
    for (size_t i = 0; i < ARRAY_LEN(names); i++) {
        assert_int_equal(open_forward(ssh_channel_new(client), names[i], 80), SSH_OK);
        autoagent agent_t service = agent_accept_proxy("CONNECT 80");
    }
    ssh_free(client);
}

TEST(a_close_delivers_what_was_sent_before_it)
{
    ssh_session client = client_login("web");
    ssh_channel channel = ssh_channel_new(client);
    assert_int_equal(open_forward(channel, "localhost", 80), SSH_OK);
    autoagent agent_t service = agent_accept_proxy("CONNECT 80");
    ssh_channel_write(channel, "last", 4);
    ssh_channel_close(channel);
    client_sync(client);
    assert_int_equal(agent_receive(&service).type, 0);
    assert_string_equal(buf_data(&service.in), "last");
    ssh_free(client);
}

TEST(held_requests_are_limited_and_leave_the_connection_usable)
{
    ssh_session client = client_login("stuck");
    ssh_set_blocking(client, 0);
    for (int i = 0; i < 512; i++)
        assert_int_equal(open_forward(ssh_channel_new(client), "localhost", 80), SSH_AGAIN);
    assert_int_equal(ssh_channel_listen_forward(client, NULL, 80, NULL), SSH_AGAIN);
    ssh_set_blocking(client, 1);
    assert_int_equal(open_forward(ssh_channel_new(client), "localhost", 80), SSH_ERROR);
    client_open(client);
    ssh_free(client);
}

TEST(a_listener_on_another_port_than_was_asked_for_is_refused)
{
    ssh_session client = client_login("web");
    assert_int_equal(ssh_channel_listen_forward(client, NULL, 80, NULL), SSH_ERROR);
    autoagent agent_t listener = agent_accept_proxy("LISTEN 80");
    assert_int_equal(agent_receive(&listener).type, 0);
    ssh_free(client);
}

TEST(a_caller_that_has_gone_does_not_hold_up_the_next)
{
    ssh_session client = client_login("web");
    autoagent agent_t listener = listen_on_any_port(client);
    agent_say(&listener, "ACCEPT 0 127.0.0.1 1\nACCEPT 7 127.0.0.1 2\n");
    autoagent agent_t caller = agent_accept_proxy("CLAIM 7");
    agent_say(&caller, "hello");
    shutdown(caller.fd, SHUT_WR);
    int port = 0;
    ssh_channel channel = ssh_channel_accept_forward(client, MINUTE_MS, &port);
    assert_int_equal(port, 4000);
    char text[8] = "";
    ssh_channel_read(channel, text, sizeof text - 1, false);
    assert_string_equal(text, "hello");

    assert_int_equal(ssh_channel_cancel_forward(client, "elsewhere", 4000), SSH_ERROR);
    assert_int_equal(ssh_channel_cancel_forward(client, "localhost", 4000), SSH_OK);
    assert_int_equal(agent_receive(&listener).type, 0);
    ssh_channel_write(channel, "bye", 3);
    ssh_channel_send_eof(channel);
    assert_int_equal(agent_receive(&caller).type, 0);
    assert_string_equal(buf_data(&caller.in), "bye");
    ssh_free(client);
}

TEST(an_agent_that_announces_nonsense_loses_its_listener)
{
    autofree char *endless = xasprintf("ACCEPT %*s", 1000, "");
    const char *const lines[] = {"HELLO\n", "ACCEPT 1\n", "ACCEPT 1 local 70000\n", endless};
    ssh_session client = client_login("web");
    client_open(client);
    for (size_t i = 0; i < ARRAY_LEN(lines); i++) {
        autoagent agent_t listener = listen_on_any_port(client);
        agent_say(&listener, lines[i]);
        assert_int_equal(agent_receive(&listener).type, 0);
    }
    assert_false(agent_is_called());
    ssh_free(client);
}

TEST(a_flood_of_callers_is_bounded_and_leaves_room_for_the_client)
{
    ssh_session client = client_login("web");
    autoagent agent_t listener = listen_on_any_port(client);
    autobuf buf_t lines = {0};
    for (int i = 0; i < 1000; i++)
        buf_puts(&lines, "ACCEPT 7 127.0.0.1 2\n");
    agent_say(&listener, buf_data(&lines));
    for (int i = 0; i < 256; i++) {
        autoagent agent_t caller = agent_accept_proxy("CLAIM 7");
    }
    // This goes through the edge behind any further claim.
    assert_int_equal(open_forward(ssh_channel_new(client), "localhost", 80), SSH_OK);
    autoagent agent_t service = agent_accept_proxy("CONNECT 80");
    assert_false(agent_is_called());
    ssh_free(client);
}

TEST(sessions_that_offer_an_agent_share_one_socket)
{
    ssh_session client = client_login("web");
    autoagent agent_t listener = {.fd = -1};
    for (int i = 0; i < 3; i++) {
        ssh_channel channel = client_open(client);
        if (i < 2)
            ssh_channel_request_auth_agent(channel);
        assert_int_equal(ssh_channel_request_shell(channel), SSH_OK);
        if (i == 0)
            listener = agent_accept_proxy("LISTEN-UNIX");
        autoagent agent_t command = agent_accept();
        autofree char *env = strv_join(&command.request.env, "|");
        assert_int_equal(strstr(env, "SSH_AUTH_SOCK=/run/socket|") != NULL, i < 2);
    }
    ssh_free(client);
    assert_int_equal(agent_receive(&listener).type, 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(only_a_loopback_name_and_a_real_port_reach_the_agent),
        cmocka_unit_test(a_close_delivers_what_was_sent_before_it),
        cmocka_unit_test(held_requests_are_limited_and_leave_the_connection_usable),
        cmocka_unit_test(a_listener_on_another_port_than_was_asked_for_is_refused),
        cmocka_unit_test(a_caller_that_has_gone_does_not_hold_up_the_next),
        cmocka_unit_test(an_agent_that_announces_nonsense_loses_its_listener),
        cmocka_unit_test(a_flood_of_callers_is_bounded_and_leaves_room_for_the_client),
        cmocka_unit_test(sessions_that_offer_an_agent_share_one_socket),
    };
    return cmocka_run_group_tests(tests, rig_start, rig_end);
}
