// The pipeline as a tc ingress program: the twin of src/pipeline/mod.rs.
//
// Whatever needs the agent (control messages, Phase 1, repair, a request that must wait) goes to
// the process untouched, whose pipeline then handles it on the same registers.

#include "layout.h"

#include "stages.h"

enum { ETHERNET_LEN = 14, IP_END = 34, HEADERS_LEN = 42, PAXOS_PORT = 34952, MAX_HEADER = 25 };
static const u32 GROUP = 0xe0031d48, NODE_NET = 0x0a000000;

struct frame {
    u8 bytes[HEADERS_LEN + MAX_HEADER + 5];
};

INLINE u64 get(const u8 *bytes, u64 width) {
    u64 number = 0;
    for (u32 at = 0; at < 8 && at < width; at++)
        number = number << 8 | bytes[at];
    return number;
}

INLINE void set(u8 *bytes, u64 width, u64 number) {
    for (u32 at = 0; at < 8 && at < width; at++)
        bytes[at] = number >> 8 * (width - 1 - at);
}

INLINE u32 node_of_ip(u32 ip) { return (ip & 0xffff0000) == NODE_NET ? ip & 0xffff : 0; }
INLINE u64 mac_of(u32 node) { return 2ULL << 40 | NODE_NET | node; }

INLINE u32 header_len(void) {
    return 1 + settings.instance_bytes + 2 * settings.round_bytes + settings.id_bytes;
}

// Writes the headers into the frame, for the group if `to` is 0.
__attribute__((noinline)) int rewrite(struct __sk_buff *skb, struct frame *frame,
                                      const struct paxos *paxos, u32 source, u32 to) {
    if (!frame || !paxos)
        return 0;
    u8 *bytes = frame->bytes;
    u32 len = paxos->value_at + paxos->value_len;
    set(bytes, 6, to ? mac_of(to) : 0x01005e031d48);
    set(bytes + 6, 6, mac_of(source));
    set(bytes + 16, 2, len - ETHERNET_LEN);
    set(bytes + 24, 2, 0);
    set(bytes + 26, 4, NODE_NET | source);
    set(bytes + 30, 4, to ? NODE_NET | to : GROUP);
    set(bytes + 40, 2, 0);
    u32 sum = 0;
    for (u32 at = ETHERNET_LEN; at < IP_END; at += 2)
        sum += get(bytes + at, 2);
    sum = (sum & 0xffff) + (sum >> 16);
    set(bytes + 24, 2, ~(sum + (sum >> 16)));
    u8 *field = bytes + HEADERS_LEN;
    *field++ = paxos->kind;
    set(field, settings.instance_bytes, paxos->instance);
    field += settings.instance_bytes;
    set(field, settings.round_bytes, paxos->round);
    set(field + 2 * settings.round_bytes, settings.id_bytes, paxos->acceptor);
    if (skb->len > len)
        change_tail(skb, len, 0);
    return store_bytes(skb, 0, bytes, HEADERS_LEN + header_len(), 0);
}

__attribute__((noinline)) int multicast(struct __sk_buff *skb, u32 group) {
    u32 size = group ? table(group) : 0;
    for (u32 member = 0; member < settings.ports && member < size; member++)
        clone_redirect(skb, table(group + 1 + member), 0);
    return 0;
}

// The node that the ingress port stands for, or 0.
__attribute__((noinline)) int by_interface(u32 ifindex, u32 field) {
    for (u32 port = 0; port < settings.ports; port++)
        if (port_field(port, INTERFACE) == ifindex)
            return port_field(port, field);
    return 0;
}

// A 2A is copied to acceptors, and a vote to learners. Returns whether `to` is this switch.
__attribute__((noinline)) int send_copy(struct __sk_buff *skb, struct frame *frame,
                                        const struct paxos *paxos, u32 to, u64 bits) {
    if (!paxos || !(bits >> (to & 63) & 1) || (to <= settings.acceptors) != (paxos->kind == ACCEPT))
        return 0;
    if (to == settings.me)
        return 1;
    u32 way = route(to);
    if (way && !rewrite(skb, frame, paxos, settings.me, to))
        clone_redirect(skb, interface_of(way), 0);
    return 0;
}

__attribute__((noinline)) int send_copies_of(struct __sk_buff *skb, struct frame *frame,
                                             const struct paxos *paxos, u32 first, u64 bits) {
    int here = 0;
#pragma nounroll
    for (u32 bit = 0; bit < 64; bit++)
        here |= send_copy(skb, frame, paxos, first + bit, bits);
    return here;
}

__attribute__((noinline)) int send_copies(struct __sk_buff *skb, struct frame *frame,
                                          const struct paxos *paxos) {
    volatile struct head *head = line(0);
    int here = 0;
#pragma nounroll
    for (u32 word = 0; head && word < NODE_LIMIT / 64; word++) {
        u64 bits = head->copies[word];
        if (bits)
            here |= send_copies_of(skb, frame, paxos, 64 * word, bits);
    }
    return here;
}

__attribute__((noinline)) int accept(struct __sk_buff *skb, struct frame *frame,
                                     struct paxos *paxos) {
    volatile struct head *head = line(0);
    if (!settings.accepts || !head || !paxos)
        return 0;
    count(ACCEPTS);
    int cause = vote(skb, head, paxos);
    if (cause)
        return count(cause);
    count(VOTES);
    paxos->kind = VOTE;
    paxos->acceptor = settings.me;
    if (!rewrite(skb, frame, paxos, settings.me, 0))
        multicast(skb, node_field(settings.me, VOTE_GROUP));
    send_copies(skb, frame, paxos);
    return 0;
}

INLINE int request(struct __sk_buff *skb, volatile struct head *head, struct frame *frame,
                   struct paxos *paxos, int to_group) {
    if (!settings.coordinates) {
        if (!to_group || !settings.requests_ifindex || settings.requests_ifindex == skb->ifindex)
            return count(NO_ROUTE);
        if (skb->len > paxos->value_at + paxos->value_len)
            change_tail(skb, paxos->value_at + paxos->value_len, 0);
        count(FORWARDED);
        return redirect(settings.requests_ifindex, 0);
    }
    int cause = stamp(head, paxos);
    if (cause == NOT_LEADING || cause == WINDOW_FULL)
        return TO_PROCESS;
    count(REQUESTS);
    if (cause)
        return count(cause);
    count(STAMPED);
    if (!rewrite(skb, frame, paxos, settings.me, 0))
        multicast(skb, node_field(settings.me, PHASE_GROUP));
    if (send_copies(skb, frame, paxos) || !settings.standby)
        accept(skb, frame, paxos);
    return CONSUMED;
}

INLINE int replicate(struct __sk_buff *skb, struct frame *frame, struct paxos *paxos, u32 origin,
                     enum node_field field) {
    u32 group = node_field(origin, field);
    if (!group || origin == settings.me)
        return 0;
    if (!rewrite(skb, frame, paxos, origin, 0))
        multicast(skb, group);
    count(FORWARDED);
    return 1;
}

// Fills `paxos` from a UDP frame. Returns whether it is a Paxos message of this lab's layout.
__attribute__((noinline)) int parse_paxos(struct __sk_buff *skb, struct frame *frame,
                                          struct paxos *paxos) {
    if (!frame || !paxos)
        return 0;
    u32 end = IP_END + get(frame->bytes + 38, 2);
    u8 *field = frame->bytes + HEADERS_LEN;
    paxos->value_at = HEADERS_LEN + header_len();
    paxos->value_len = end - paxos->value_at;
    if (end < paxos->value_at || paxos->value_len > settings.value_bytes ||
        (settings.pad && paxos->value_len < settings.value_bytes) ||
        load_bytes(skb, HEADERS_LEN, field, header_len()))
        return 0;
    paxos->kind = *field++;
    paxos->instance = get(field, settings.instance_bytes);
    field += settings.instance_bytes;
    paxos->round = get(field, settings.round_bytes);
    paxos->acceptor = get(field + 2 * settings.round_bytes, settings.id_bytes);
    return paxos->kind >= PREPARE && paxos->kind <= VOTE;
}

INLINE int dispatch(struct __sk_buff *skb, volatile struct head *head, struct frame *frame,
                    int to_group) {
    struct paxos paxos = {};
    if (!parse_paxos(skb, frame, &paxos))
        return count(MALFORMED);
    if (paxos.kind != ACCEPT && (paxos.kind != VOTE || !to_group))
        return TO_PROCESS;
    u32 origin =
        to_group ? by_interface(skb->ifindex, paxos.kind == VOTE ? VOTES_OF : PHASES_OF) : 0;
    if (!origin)
        origin = node_of_ip(get(frame->bytes + 26, 4));
    if (paxos.kind == VOTE)
        return replicate(skb, frame, &paxos, origin, VOTE_GROUP) ? CONSUMED : count(NO_ROUTE);
    if ((settings.control && !paxos.round) || !node_field(origin, IS_COORDINATOR))
        return request(skb, head, frame, &paxos, to_group);
    if (settings.control && paxos.round & 1)
        return TO_PROCESS;
    int passed_on = to_group && replicate(skb, frame, &paxos, origin, PHASE_GROUP);
    if (settings.accepts && !(to_group && settings.standby))
        accept(skb, frame, &paxos);
    else if (!passed_on)
        count(NO_ROUTE);
    return CONSUMED;
}

// Takes one from the TTL. Returns 0 if none is left, or the frame has none.
INLINE int spend_hop(struct __sk_buff *skb, u8 *bytes) {
    if (skb->len < IP_END || get(bytes + 12, 2) != 0x0800 || bytes[22] <= 1)
        return 0;
    bytes[22]--;
    u32 sum = get(bytes + 24, 2) + 0x100;
    set(bytes + 24, 2, sum + (sum >= 0xffff));
    return !store_bytes(skb, 22, bytes + 22, 4, 0);
}

INLINE int forward(struct __sk_buff *skb, struct frame *frame, u32 to, u32 addressee) {
    u32 way = route(to);
    if (!way)
        return count(NO_ROUTE);
    if (way & DETOUR && !spend_hop(skb, frame->bytes))
        return count(HOP_LIMIT);
    if (to != addressee) {
        set(frame->bytes, 6, mac_of(to));
        store_bytes(skb, 0, frame->bytes, 6, 0);
    }
    count(FORWARDED);
    return redirect(interface_of(way), 0);
}

SECTION("classifier") int pipeline(struct __sk_buff *skb) {
    volatile struct head *head = line(0);
    if (!head || head->paused)
        return TO_PROCESS;
    struct frame frame = {};
    u8 *bytes = frame.bytes;
    u64 len = skb->len, first = len < HEADERS_LEN ? len : HEADERS_LEN;
    asm volatile("" : "+r"(first));
    if (first < ETHERNET_LEN || first > HEADERS_LEN || load_bytes(skb, 0, bytes, first))
        return count(MALFORMED);
    u32 ip = len >= IP_END && get(bytes + 12, 2) == 0x0800 ? get(bytes + 30, 4) : 0;
    int to_group = ip == GROUP;
    if (!to_group) {
        u32 addressee = get(bytes, 2) == 0x0200 ? node_of_ip(get(bytes + 2, 4)) : 0;
        u32 to = addressee == settings.me && node_of_ip(ip) ? node_of_ip(ip) : addressee;
        if (to != settings.me)
            return forward(skb, &frame, to, addressee);
    }
    u32 udp_len = get(bytes + 38, 2);
    int is_udp = ip && !skb->vlan_present && bytes[14] == 0x45 && bytes[23] == 17 &&
                 !(get(bytes + 20, 2) & 0x3fff) && udp_len >= 8 && IP_END + udp_len <= len;
    if (is_udp && get(bytes + 36, 2) == PAXOS_PORT)
        return dispatch(skb, head, &frame, to_group);
    return to_group ? count(MALFORMED) : TO_PROCESS;
}

char licence_name[] SECTION("license") = "MIT OR Apache-2.0";
