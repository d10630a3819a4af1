#include "agent/cmdline.h"

#include <string.h>

#include "base/file.h"
#include "base/text.h"

#define CMDLINE_MAX (64 * KIB)

static const char *or_null(const char *text)
{
    return str_empty(text) ? NULL : text;
}

// ADDRESS:SERVER:GATEWAY:NETMASK:HOSTNAME:DEVICE:AUTOCONF:DNS, as the kernel defines it.
static void parse_ip(char *text, cmdline_t *cmdline)
{
    const char *fields[8];
    for (size_t i = 0; i < ARRAY_LEN(fields); i++)
        fields[i] = or_null(strsep(&text, ":"));
    cmdline->address = fields[0];
    cmdline->gateway = fields[2];
    cmdline->netmask = fields[3];
    cmdline->device = fields[5];
    cmdline->dns = fields[7];
}

cmdline_t cmdline_parse(char *text)
{
    cmdline_t cmdline = {0};
    while (text) {
        char *value = strsep(&text, " \t\n");
        const char *key = strsep(&value, "=");
        int64_t mtu;
        if (str_empty(value))
            continue;
        if (str_equal(key, "shed.name"))
            cmdline.name = value;
        else if (str_equal(key, "shed.id"))
            cmdline.id = value;
        else if (str_equal(key, "shed.upper"))
            cmdline.upper = value;
        else if (str_equal(key, "shed.lower"))
            cmdline.lower = value;
        else if (str_equal(key, "shed.modules"))
            cmdline.modules = value;
        else if (str_equal(key, "shed.mtu") && text_to_int(value, 68, 65535, &mtu))
            cmdline.mtu = (int)mtu;
        else if (str_equal(key, "shed.shares"))
            cmdline.shares = true;
        else if (str_equal(key, "shed.pci"))
            cmdline.pci = true;
        else if (str_equal(key, "shed.chunks"))
            cmdline.chunks = true;
        else if (str_equal(key, "shed.exit"))
            cmdline.exit = value;
        else if (str_equal(key, "ip") && str_equal(value, "dhcp"))
            cmdline.dhcp = true;
        else if (str_equal(key, "ip"))
            parse_ip(value, &cmdline);
    }
    return cmdline;
}

const cmdline_t *cmdline_get(void)
{
    static char *words;
    static cmdline_t cmdline;
    autobuf buf_t text = {0};
    if (!words && file_read("/proc/cmdline", CMDLINE_MAX, &text, &(err_t){0})) {
        words = buf_take(&text);
        cmdline = cmdline_parse(words);
    }
    return &cmdline;
}
