#include "tests/unit/unit.h"

#include "base/clock.h"
#include "base/file.h"
#include "base/log.h"
#include "extensions/proxy/host/guard.h"

static proxy_config_t config;
static routes_t *routes;

static int set_up(UNUSED void **state)
{
    autofree char *path = unit_path("empty.yaml");
    err_t err;
    assert_true(file_replace(path, "", 0, 0600, &err));
    assert_true(proxy_config_load(&config, path, NULL, &err));
    routes = routes_new(&config);
    return 0;
}

static int tear_down(UNUSED void **state)
{
    routes_destroy(&routes);
    proxy_config_free(&config);
    return 0;
}

static bool apply(const char *shed, const char *text, int64_t now_ms)
{
    autojson json_t *payload = json_loads(text, JSON_DECODE_ANY, NULL);
    return routes_apply(routes, shed, payload, now_ms, &(err_t){0});
}

static void enrol(const char *shed, const char *const *names, int target_port, int64_t now_ms)
{
    json_t *list = json_array();
    for (; *names; names++)
        json_array_append_new(list, json_pack("{s:s,s:i,s:s,s:i}", "hostname", *names, "port", 80,
                                              "protocol", "http", "target_port", target_port));
    autojson json_t *payload = json_pack("{s:s,s:o}", "action", "register", "routes", list);
    assert_true(routes_apply(routes, shed, payload, now_ms, &(err_t){0}));
}

static bool holds(const char *shed, const char *name)
{
    target_t target;
    return routes_find(routes, name, 0, &target) && str_equal(target.shed, shed);
}

static route_state_t state_at(const char *name, int64_t now_ms)
{
    return routes_find(routes, name, now_ms, &(target_t){0});
}

static bool is_registered(const char *shed)
{
    autojson json_t *pong = routes_pong(routes, shed, 0);
    return json_is_true(json_object_get(pong, "registered"));
}

TEST(a_register_replaces_all_and_takes_nothing_from_another)
{
    assert_false(is_registered("web"));
    enrol("web", STRINGS("a.test", "b.test"), 3000, 0);
    enrol("api", STRINGS("A.Test.", "c.test"), 3000, 0);
    assert_true(holds("web", "a.test") && holds("api", "c.test"));
    assert_true(is_registered("web") && !is_registered("api"));
    assert_true(apply("api", "{\"action\":\"deregister\",\"shed\":{\"name\":\"web\"}}", 0));
    assert_true(holds("web", "a.test") && !state_at("c.test", 0));
    enrol("web", STRINGS("b.test"), 3000, 0);
    enrol("api", STRINGS("a.test"), 3000, 0);
    assert_true(holds("api", "a.test") && holds("web", "b.test") && is_registered("api"));
}

TEST(silence_makes_routes_unhealthy_at_90_s_and_removes_them_at_5_minutes)
{
    enrol("web", STRINGS("a.test"), 3000, 0);
    assert_int_equal(state_at("a.test", 89999), ROUTE_HEALTHY);
    assert_int_equal(state_at("a.test", 90000), ROUTE_UNHEALTHY);
    assert_true(apply("web", "{\"action\":\"health\",\"route_count\":1}", 100000));
    assert_int_equal(state_at("a.test", 100000), ROUTE_HEALTHY);
    assert_int_equal(state_at("a.test", 399999), ROUTE_UNHEALTHY);
    assert_int_equal(state_at("a.test", 400000), ROUTE_MISSING);
}

TEST(names_that_are_not_a_sheds_to_take_are_refused)
{
    const char *const *names =
        STRINGS("api.localhost", "3000.api.localhost", "x.api.localhost", "3000.web.localhost",
                "xweb.localhost", "localhost", "plain", "127.0.0.1", "*.test", "a..test",
                "a.test:80", "<b>.test", "a.test\n", "");
    enrol("web", names, 3000, 0);
    for (; *names; names++)
        assert_int_equal(state_at(*names, 0), ROUTE_MISSING);
    for (const int *port = (const int[]){0, 498, 499, 65536, -1}; *port >= 0; port++) {
        enrol("web", STRINGS("a.test"), *port, 0);
        assert_int_equal(state_at("a.test", 0), ROUTE_MISSING);
    }
    strv_add(&config.domains, "dev.test");
    enrol("web", STRINGS("a.dev.test", "a.xdev.test", "app.web.localhost"), 3000, 0);
    assert_true(holds("web", "a.dev.test") && holds("web", "app.web.localhost"));
    assert_false(holds("web", "a.xdev.test"));
}

TEST(a_bad_payload_changes_nothing_and_a_long_one_is_cut)
{
    enrol("web", STRINGS("a.test"), 3000, 0);
    for (const char *const *text =
             STRINGS("null", "[]", "{", "{}", "{\"action\":1}", "{\"action\":\"register\"}",
                     "{\"action\":\"register\",\"routes\":\"x\"}");
         *text; text++)
        assert_false(apply("web", *text, 0));
    assert_true(holds("web", "a.test"));
    autostrv strv_t names = {0};
    for (int i = 1; i <= 1000; i++)
        strv_addf(&names, "n%d.test", i);
    enrol("web", strv_view(&names), 3000, 0);
    assert_true(holds("web", "n256.test") && !holds("web", "n257.test"));
}

// -1 if it is let through.
static int refusal_of(const char *host, bool local)
{
    flow_t request = {0};
    flow_begin(&request, HTTP_REQUEST);
    buf_printf(&request.in, "GET / HTTP/1.1\r\nHost: %s\r\n\r\n", host);
    assert_int_equal(flow_parse(&request), FLOW_HEAD);
    page_t page;
    bool admitted = guard_admit(&config, routes, &request, local, &(target_t){0}, &page);
    flow_free(&request);
    return admitted ? -1 : (int)page;
}

TEST(localhost_names_are_for_this_machine_and_can_be_turned_off)
{
    enrol("web", STRINGS("a.test"), 3000, clock_steady_ms());
    assert_int_equal(refusal_of("3000.WEB.localhost.:9080", true), -1);
    assert_int_equal(refusal_of("3000.web.localhost", false), PAGE_NOT_LOCAL);
    assert_int_equal(refusal_of("a.test", false), -1);
    config.localhost_names = false;
    assert_int_equal(refusal_of("3000.web.localhost", true), PAGE_NO_ROUTE);
}

int main(void)
{
    log_set_level(LOG_LEVEL_ERROR);
#define CASE(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)
    const struct CMUnitTest tests[] = {
        CASE(a_register_replaces_all_and_takes_nothing_from_another),
        CASE(silence_makes_routes_unhealthy_at_90_s_and_removes_them_at_5_minutes),
        CASE(names_that_are_not_a_sheds_to_take_are_refused),
        CASE(a_bad_payload_changes_nothing_and_a_long_one_is_cut),
        CASE(localhost_names_are_for_this_machine_and_can_be_turned_off),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
