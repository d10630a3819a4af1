#include "actors/bus/pending.h"

#include "actors/runtime/hash_table.h"

enum {
    OVERHEAD_BYTES = 1024 // what an entry takes beside its envelope
};

// One shed's entries.
typedef struct {
    zlistx_t *entries; // oldest first, and never empty
    size_t bytes;
} lane_t;

typedef struct {
    msg_bus_message_t *request;
    int64_t added_ms;
    bool claimed, acknowledged, orphan;
    lane_t *lane;
    void *in_lane, *in_all;
} entry_t;

struct pending {
    zlistx_t *all; // oldest first
    zhashx_t *index, *lanes;
    size_t bytes;
};

// Neither a namespace nor a shed's name has a space, unless a response makes one up.
static char *index_of(pending_key_t key)
{
    bool whole = key.id && key.shed && !strchr(key.shed, ' ');
    return whole ? xasprintf("%s %s %s", key.namespace, key.shed, key.id) : xstrdup("");
}

pending_key_t pending_key_of(const msg_bus_message_t *request)
{
    return (pending_key_t){request->namespace, request->shed, request->id};
}

static entry_t *find(const pending_t *self, pending_key_t key)
{
    autofree char *index = index_of(key);
    return zhashx_lookup(self->index, index);
}

static msg_t *copy_of(const msg_bus_message_t *request)
{
    autobuf buf_t bytes = {0};
    msg_header_t header = {0};
    msg_encode(&header, &request->head, &bytes);
    return msg_decode(buf_data(&bytes), buf_len(&bytes), &header);
}

static size_t size_of(const entry_t *entry)
{
    return entry->request->envelope.length + OVERHEAD_BYTES;
}

static void forget(pending_t *self, entry_t *entry)
{
    lane_t *lane = entry->lane;
    autofree char *index = index_of(pending_key_of(entry->request));
    zhashx_delete(self->index, index);
    zlistx_delete(self->all, entry->in_all);
    zlistx_delete(lane->entries, entry->in_lane);
    self->bytes -= size_of(entry);
    lane->bytes -= size_of(entry);
    if (zlistx_size(lane->entries) == 0) {
        zhashx_delete(self->lanes, entry->request->shed);
        zlistx_destroy(&lane->entries);
        free(lane);
    }
    msg_destroy(&(msg_t *){&entry->request->head});
    free(entry);
}

static void expire(pending_t *self, int64_t now_ms)
{
    for (entry_t *oldest;
         (oldest = zlistx_first(self->all)) && now_ms - oldest->added_ms >= PENDING_LIFE_MS;)
        forget(self, oldest);
}

// The lane that must give up an entry, or NULL.
static lane_t *find_excess(const pending_t *self)
{
    lane_t *longest = zhashx_first(self->lanes);
    for (lane_t *lane = longest; lane; lane = zhashx_next(self->lanes))
        if (lane->bytes > longest->bytes)
            longest = lane;
    bool over = longest && (longest->bytes > PENDING_SHED_MAX || self->bytes > PENDING_MAX);
    return over ? longest : NULL;
}

void pending_add(pending_t *self, const msg_bus_message_t *request, int64_t now_ms)
{
    expire(self, now_ms);
    autofree char *index = index_of(pending_key_of(request));
    entry_t *namesake = zhashx_lookup(self->index, index);
    if (!*index || (namesake && !namesake->orphan))
        return;
    if (namesake)
        forget(self, namesake);
    lane_t *lane = zhashx_lookup(self->lanes, request->shed);
    if (!lane) {
        lane = xcalloc(1, sizeof *lane);
        lane->entries = zlistx_new();
        zhashx_insert(self->lanes, request->shed, lane);
    }
    entry_t *entry = xcalloc(1, sizeof *entry);
    *entry = (entry_t){MSG_AS(bus_message, copy_of(request)), now_ms, .lane = lane};
    entry->in_lane = zlistx_add_end(lane->entries, entry);
    entry->in_all = zlistx_add_end(self->all, entry);
    zhashx_insert(self->index, index, entry);
    self->bytes += size_of(entry);
    lane->bytes += size_of(entry);
    while (self->bytes > PENDING_SHED_MAX && (lane = find_excess(self)))
        forget(self, zlistx_first(lane->entries));
}

void pending_remove(pending_t *self, pending_key_t key)
{
    entry_t *entry = find(self, key);
    if (entry)
        forget(self, entry);
}

bool pending_claim(pending_t *self, pending_key_t key, bool final, int64_t now_ms)
{
    expire(self, now_ms);
    entry_t *entry = find(self, key);
    if (!entry || entry->claimed)
        return false;
    entry->claimed = final;
    return true;
}

void pending_release(pending_t *self, pending_key_t key)
{
    entry_t *entry = find(self, key);
    if (entry)
        entry->claimed = false;
}

void pending_acknowledge(pending_t *self, pending_key_t key)
{
    entry_t *entry = find(self, key);
    if (entry)
        entry->acknowledged = true;
}

void pending_orphan(pending_t *self, const char *shed)
{
    const lane_t *lane = zhashx_lookup(self->lanes, shed);
    for (entry_t *each = lane ? zlistx_first(lane->entries) : NULL; each;
         each = zlistx_next(lane->entries))
        each->orphan = true;
}

bool pending_is_orphan(const pending_t *self, pending_key_t key)
{
    const entry_t *entry = find(self, key);
    return entry && entry->orphan;
}

void pending_replay(pending_t *self, const char *namespace, int64_t now_ms,
                    void (*take)(void *context, msg_t **copy), void *context)
{
    expire(self, now_ms);
    for (entry_t *each = zlistx_first(self->all); each; each = zlistx_next(self->all))
        if (!each->claimed && !each->acknowledged && !each->orphan &&
            str_equal(each->request->namespace, namespace))
            take(context, &(msg_t *){copy_of(each->request)});
}

pending_t *pending_new(void)
{
    pending_t *self = xcalloc(1, sizeof *self);
    *self = (pending_t){zlistx_new(), hash_table_new(), hash_table_new(), 0};
    return self;
}

void pending_destroy(pending_t **pending)
{
    pending_t *self = *pending;
    if (!self)
        return;
    for (entry_t *entry; (entry = zlistx_first(self->all));)
        forget(self, entry);
    zlistx_destroy(&self->all);
    zhashx_destroy(&self->index);
    zhashx_destroy(&self->lanes);
    free_at(pending);
}
