// What the kernel datapath shares with the switch process: settings, tables and registers.
// src/kernel.rs, src/registers.rs and src/counters.rs describe the same memory.
//
// No system header is included, so that the object is the same on every machine.

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;

#define SECTION(name) __attribute__((section(name), used))
#define INLINE static inline __attribute__((always_inline))

// The start of the kernel's struct __sk_buff.
struct __sk_buff {
    u32 len, pkt_type, mark, queue_mapping, protocol, vlan_present, vlan_tci, vlan_proto, priority,
        ingress_ifindex, ifindex;
};

// TCX_PASS and TCX_DROP. tcx has no TC_ACT_STOLEN: it would pass such a frame on to the process.
enum { TO_PROCESS = 0, CONSUMED = 2 };

static void *(*const map_lookup)(void *map, const void *key) = (void *)1;
static long (*const store_bytes)(struct __sk_buff *, u32 at, const void *, u32 len,
                                 u64 flags) = (void *)9;
static long (*const clone_redirect)(struct __sk_buff *, u32 ifindex, u64 flags) = (void *)13;
static long (*const redirect)(u32 ifindex, u64 flags) = (void *)23;
static long (*const load_bytes)(struct __sk_buff *, u32 at, void *, u32 len) = (void *)26;
static long (*const change_tail)(struct __sk_buff *, u32 len, u64 flags) = (void *)38;

// Constant once loaded, so the verifier drops the stages that this switch does not have.
struct settings {
    u64 me, coordinates, accepts, standby, control;
    u64 instance_bytes, round_bytes, id_bytes, value_bytes, pad, last_instance, window;
    u64 values_line, lines_per_value, nodes, acceptors, ports, requests_ifindex;
};
volatile const struct settings settings = {};

struct map {
    u32 type, key_size, value_size, max_entries, flags, id, pinning;
};
enum { ARRAY = 2, MMAPABLE = 1 << 10, PIN_BY_NAME = 1, LINE = 256, NODE_LIMIT = 512 };
struct map registers SECTION("maps") = {ARRAY, 4, LINE, 1, MMAPABLE, 0, PIN_BY_NAME};
struct map tables SECTION("maps") = {ARRAY, 4, 4, 1, 0, 0, 0};

// `tables` holds four words for each node from 0, four for each port, then the multicast groups:
// each a count and that many interfaces.
enum node_field { IS_COORDINATOR, PHASE_GROUP, VOTE_GROUP };
enum port_field { INTERFACE, PHASES_OF, VOTES_OF };

// Line 0 of the registers.
struct head {
    u64 used, joined, promise, nonce, trim, high, gate, next, limit, paused;
    u64 copies[NODE_LIMIT / 64];
};
enum { COUNTERS_LINE = 1, ROUTES_LINE = 2, SLOTS_LINE = 18, DETOUR = 1 << 16 };

struct slot {
    u64 lock, tag, round, cell, votes[2], unused[2];
};

enum counter {
    FORWARDED,
    REQUESTS,
    STAMPED,
    PREPARES,
    ACCEPTS,
    PROMISES,
    VOTES,
    MALFORMED,
    NO_ROUTE,
    BAD_ROUND,
    NOT_LEADING,
    WINDOW_FULL,
    OUT_OF_INSTANCES,
    NOT_JOINED,
    STALE_ROUND,
    OUTSIDE_WINDOW,
    CONTENDED,
    HOP_LIMIT,
};

INLINE void *line(u32 index) { return map_lookup(&registers, &index); }

INLINE u32 table(u32 index) {
    u32 *word = map_lookup(&tables, &index);
    return word ? *word : 0;
}

INLINE u32 node_field(u32 node, enum node_field field) {
    return node <= settings.nodes ? table(4 * node + field) : 0;
}

INLINE u32 port_field(u32 port, enum port_field field) {
    return table(4 * (settings.nodes + 1 + port) + field);
}

// The port towards a node plus one, or 0, and DETOUR.
INLINE u32 route(u32 node) {
    volatile u32 *routes = node < NODE_LIMIT ? line(ROUTES_LINE + node / 64) : 0;
    return routes ? routes[node & 63] : 0;
}

INLINE u32 interface_of(u32 route) { return port_field((route & 0xffff) - 1, INTERFACE); }

INLINE int count(enum counter counter) {
    u64 *counters = line(COUNTERS_LINE);
    if (counters)
        __sync_fetch_and_add(&counters[counter & 31], 1);
    return CONSUMED;
}
