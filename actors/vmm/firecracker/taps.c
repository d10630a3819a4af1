// The records say who holds what. A tap's alias names its server and its shed, so that a server
// keeps off another's taps, and knows one of its own that a crash left behind.
#include "actors/vmm/firecracker/taps.h"

#include <fcntl.h>
#include <inttypes.h>
#include <pthread.h>
#include <string.h>

#include "actors/vmm/firecracker/bridge.h"
#include "base/file.h"
#include "base/log.h"
#include "base/sha256.h"
#include "base/subnet.h"

enum {
    CID_MAX = 65535 // two bytes of it make the card's address
};

// What the other sheds and the host have taken.
typedef struct {
    json_t *links;
    json_t *held;   // a set of the other records' taps, addresses and CIDs
    json_t *owners; // a set of the aliases of all this server's sheds
    char *server;   // how each of those begins
    char *alias;    // this shed's
} survey_t;

// Workers launch sheds at the same time.
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;

static void survey_free(survey_t *self)
{
    json_decref(self->links);
    json_decref(self->held);
    json_decref(self->owners);
    free(self->server);
    free(self->alias);
}

#define autosurvey __attribute__((cleanup(survey_free)))

static bool survey_links(const instance_t *instance, survey_t *self, err_t *err)
{
    autofree char *instances = path_parent(instance->dir);
    self->server = xasprintf("shed:%.16s:", sha256_bytes(instances, strlen(instances)).hex);
    self->alias = xasprintf("%s%s", self->server, instance->name);
    self->links = bridge_ask_ip(STRINGS("-details", "link"), err);
    return self->links;
}

static void add(json_t *set, const char *member)
{
    if (member)
        json_object_set_new(set, member, json_true());
}

// A shed whose record cannot be read keeps its tap, and with that its address.
static bool survey_records(const instance_t *instance, survey_t *self, err_t *err)
{
    autofree char *instances = path_parent(instance->dir);
    autostrv strv_t names = {0};
    self->held = json_object();
    self->owners = json_object();
    if (!dir_list(instances, &names, err))
        return false;
    for (size_t i = 0; i < names.count; i++) {
        autoinstance instance_t other = instance_beside(instance, names.items[i]);
        autofree char *alias = xasprintf("%s%s", self->server, other.name);
        autorecord record_t record = {0};
        add(self->owners, alias);
        if (str_equal(other.name, instance->name) || !instance_load(&other, &record, &(err_t){0}))
            continue;
        autofree char *cid = xasprintf("%" PRId64, record.cid);
        add(self->held, record.tap_device);
        add(self->held, record.ip_address);
        add(self->held, cid);
    }
    return true;
}

static const json_t *find_link(const survey_t *self, const char *name)
{
    for (size_t i = 0; i < json_array_size(self->links); i++)
        if (str_equal(json_get_string(json_array_get(self->links, i), "ifname"), name))
            return json_array_get(self->links, i);
    return NULL;
}

// The Go shed's taps have no alias.
static bool is_own(const survey_t *self, const json_t *link, const record_t *record)
{
    const char *alias = json_get_string(link, "ifalias");
    const char *kind = json_get_string(json_object_get(link, "linkinfo"), "info_kind");
    return alias ? str_equal(alias, self->alias)
                 : str_equal(kind, "tun") &&
                       str_equal(json_get_string(link, "ifname"), record->tap_device);
}

static bool remove_tap(const char *tap)
{
    err_t err;
    autofree char *script = xasprintf("table netdev shed-%1$s; delete table netdev shed-%1$s", tap);
    bool removed = bridge_run(STRINGS("ip", "link", "delete", "dev", tap), &err);
    if (!removed || !bridge_run(STRINGS("nft", script), &err))
        log_warn("cannot remove the tap %s: %s", tap, err.text);
    return removed;
}

// Removes the taps of sheds that are gone, and any of this shed's but the one in its record.
static void reclaim(survey_t *self, const record_t *record)
{
    for (size_t i = json_array_size(self->links); i-- > 0;) {
        const json_t *link = json_array_get(self->links, i);
        const char *alias = json_get_string(link, "ifalias"),
                   *tap = json_get_string(link, "ifname");
        if (!alias || !str_starts(alias, self->server))
            continue;
        bool stale = str_equal(alias, self->alias) ? !str_equal(tap, record->tap_device)
                                                   : !json_object_get(self->owners, alias);
        if (stale && remove_tap(tap))
            json_array_remove(self->links, i);
    }
}

// Keeps the record's place if it is still one of the configuration's and nobody else's.
static bool choose_place(const survey_t *self, const backend_config_t *config, record_t *record,
                         err_t *err)
{
    subnet_t subnet;
    subnet_parse(config->bridge_cidr, &subnet);
    autofree char *first_tap = NULL, *first_address = NULL;
    uint32_t address = subnet.address + 1;
    for (int i = 0; i < TAPS_MAX && address < subnet_broadcast(&subnet); i++, address++) {
        autofree char *tap = xasprintf("%s-%d", config->tap_prefix, i), *text = ipv4_text(address);
        const json_t *link = find_link(self, tap);
        if (json_object_get(self->held, tap) || json_object_get(self->held, text) ||
            (link && !is_own(self, link, record)))
            continue;
        bool is_held = str_equal(tap, record->tap_device);
        if (is_held || !first_tap) {
            str_set(&first_tap, tap);
            str_set(&first_address, text);
        }
        if (is_held || !record->tap_device)
            break;
    }
    if (!first_tap)
        return err_set(err,
                       "no address is free on %s (%s); delete a shed, or widen "
                       "firecracker.bridge_cidr, which can hold %d",
                       config->bridge_name, config->bridge_cidr, TAPS_MAX);
    str_set(&record->tap_device, first_tap);
    str_set(&record->ip_address, first_address);
    return true;
}

static bool is_free_cid(const survey_t *self, int64_t cid)
{
    autofree char *text = xasprintf("%" PRId64, cid);
    return !json_object_get(self->held, text);
}

static bool choose_cid(const survey_t *self, const backend_config_t *config, record_t *record,
                       err_t *err)
{
    if (record->cid >= VSOCK_FIRST_CID && record->cid <= CID_MAX && is_free_cid(self, record->cid))
        return true;
    for (int cid = config->vsock_base_cid; cid <= CID_MAX; cid++) {
        if (is_free_cid(self, cid)) {
            record->cid = cid;
            return true;
        }
    }
    return err_set(err, "no vsock CID is free; lower firecracker.vsock_base_cid");
}

char *taps_guest_mac(const record_t *record)
{
    return xasprintf("02:FC:00:00:%02X:%02X", (uint8_t)(record->cid >> 8), (uint8_t)record->cid);
}

// Root in the guest can send any frame, so only IPv4 and ARP from its own addresses get in.
static bool filter_tap(const record_t *record, err_t *err)
{
    autofree char *mac = taps_guest_mac(record);
    autofree char *script =
        xasprintf("table netdev shed-%1$s\n"
                  "delete table netdev shed-%1$s\n"
                  "table netdev shed-%1$s {\n"
                  "  chain ingress {\n"
                  "    type filter hook ingress device \"%1$s\" priority 0; policy drop\n"
                  "    ether saddr %2$s ip saddr %3$s accept\n"
                  "    ether saddr %2$s arp saddr ether %2$s arp saddr ip %3$s accept\n"
                  "  }\n"
                  "}\n",
                  record->tap_device, mac, record->ip_address);
    return bridge_run(STRINGS("nft", script), err);
}

// One process does it all, so the server's death cannot leave a tap without its alias.
static bool plug_in(const survey_t *self, const instance_t *instance,
                    const backend_config_t *config, const record_t *record, err_t *err)
{
    const char *tap = record->tap_device;
    autobuf buf_t script = {0};
    // Any user could attach to a tap that has no owner, and speak from the shed's address.
    if (!find_link(self, tap))
        buf_printf(&script, "tuntap add dev %s mode tap user 0\n", tap);
    buf_printf(&script, "link set dev %s alias %s master %s\n", tap, self->alias,
               config->bridge_name);
    // Isolated ports exchange frames with the bridge, and never with each other.
    buf_printf(&script, "link set dev %s type bridge_slave isolated on\n", tap);
    buf_printf(&script, "link set dev %s up\n", tap);
    // The address's last holder may have had another card.
    buf_printf(&script, "neighbour flush to %s dev %s\n", record->ip_address, config->bridge_name);
    autofree char *path = path_join(instance->dir, "tap.batch");
    autoclose int file = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    if (file < 0 || !fd_write_all(file, buf_data(&script), buf_len(&script)))
        return err_errno(err, "cannot write %s", path);
    return (bridge_run(STRINGS("ip", "-batch", path), err) && filter_tap(record, err)) ||
           err_wrap(err, "cannot prepare the tap %s", tap);
}

static bool reserve(const instance_t *instance, const backend_config_t *config, record_t *record,
                    err_t *err)
{
    autosurvey survey_t survey = {0};
    if (!survey_links(instance, &survey, err) || !survey_records(instance, &survey, err) ||
        !bridge_prepare(config, survey.links, err))
        return false;
    reclaim(&survey, record);
    autojson json_t *before = record_to_json(record);
    if (!choose_place(&survey, config, record, err) || !choose_cid(&survey, config, record, err))
        return false;
    autojson json_t *after = record_to_json(record);
    return (json_equal(before, after) || instance_save(instance, record, err)) &&
           plug_in(&survey, instance, config, record, err);
}

bool taps_reserve(const instance_t *instance, const backend_config_t *config, record_t *record,
                  err_t *err)
{
    pthread_mutex_lock(&mutex);
    bool reserved = reserve(instance, config, record, err);
    pthread_mutex_unlock(&mutex);
    return reserved;
}

void taps_forget(const instance_t *instance, UNUSED const backend_config_t *config,
                 const record_t *record)
{
    err_t err;
    autosurvey survey_t survey = {0};
    pthread_mutex_lock(&mutex);
    if (!survey_links(instance, &survey, &err))
        log_warn("cannot look for the tap of shed '%s': %s", instance->name, err.text);
    for (size_t i = 0; i < json_array_size(survey.links); i++)
        if (is_own(&survey, json_array_get(survey.links, i), record))
            remove_tap(json_get_string(json_array_get(survey.links, i), "ifname"));
    pthread_mutex_unlock(&mutex);
}
