// Prometheus's text format.
#include "proto/metrics.h"
#include "tests/unit/unit.h"

TEST(labels_are_escaped_and_equal_ones_add_up)
{
    autojson json_t *samples = json_array();
    metrics_add(samples, METRIC_sheds, 1, STRINGS("backend", "a\"b\\c\nd", "status", ""));
    metrics_add(samples, METRIC_tunnels_total, 0, NULL);
    metrics_add(samples, METRIC_sheds, 2, STRINGS("backend", "a\"b\\c\nd", "status", ""));
    autobuf buf_t text = {0};
    metrics_format(samples, &text);
    assert_contains(buf_data(&text),
                    "gauge\nshed_sheds{backend=\"a\\\"b\\\\c\\nd\",status=\"\"} 3\n#");
    assert_contains(buf_data(&text), "counter\nshed_tunnels_total 0\n");
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(labels_are_escaped_and_equal_ones_add_up)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
