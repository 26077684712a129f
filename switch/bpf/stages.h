// The coordinator and acceptor stages: the twins of src/pipeline/coordinator.rs and acceptor.rs,
// which give the reasons for the order of their steps. Each returns 0 or the cause of a drop.

enum kind { PREPARE = 1, PROMISE, ACCEPT, VOTE };
enum { CAS_ATTEMPTS = 16 };

struct paxos {
    u64 kind, instance, round, acceptor;
    u32 value_at, value_len;
};

INLINE int stamp(volatile struct head *head, struct paxos *paxos) {
    if (settings.control && paxos->round)
        return BAD_ROUND;
    u64 gate = __sync_val_compare_and_swap(&head->gate, 0, 0);
    if (!gate)
        return NOT_LEADING;
    for (int attempt = 0; attempt < CAS_ATTEMPTS; attempt++) {
        u64 next = head->next;
        if (next > settings.last_instance)
            return OUT_OF_INSTANCES;
        if (next > head->limit)
            return settings.control ? WINDOW_FULL : OUT_OF_INSTANCES;
        if (__sync_val_compare_and_swap(&head->next, next, next + 1) != next)
            continue;
        if (head->gate != gate)
            return NOT_LEADING;
        paxos->instance = next;
        if (settings.control)
            paxos->round = gate - 1;
        return 0;
    }
    return CONTENDED;
}

// Always ends with an atomic write, which orders it before the caller's next read.
INLINE int raise(volatile u64 *mark, u64 value) {
    for (int attempt = 0; attempt < CAS_ATTEMPTS; attempt++) {
        u64 old = *mark;
        if (__sync_val_compare_and_swap(mark, old, old > value ? old : value) == old)
            return 0;
    }
    return CONTENDED;
}

// Not static: the verifier checks such a function once, not once for each way to reach it.
__attribute__((noinline)) int store_line(struct __sk_buff *skb, u32 at, u32 len, u32 index) {
    void *room = line(index);
    // Before Linux 6.8 the verifier learns no lower bound from a test for zero, so the length is
    // made to be at least 1.
    u64 part = len - 1;
    asm volatile("" : "+r"(part));
    if (part > LINE - 1)
        part = LINE - 1;
    asm volatile("" : "+r"(part));
    return !room || load_bytes(skb, at, room, part + 1);
}

__attribute__((noinline)) int store_value(struct __sk_buff *skb, u32 at, u32 len, u32 first_line) {
    for (u32 index = 0; index < settings.lines_per_value && index * LINE < len; index++)
        if (store_line(skb, at + index * LINE, len - index * LINE, first_line + index))
            return MALFORMED;
    return 0;
}

INLINE int vote_in(struct __sk_buff *skb, volatile struct head *head, volatile struct slot *slot,
                   u32 index, const struct paxos *paxos) {
    u64 trim = head->trim;
    if (paxos->instance <= trim || paxos->instance - trim > settings.window)
        return OUTSIDE_WINDOW;
    if (paxos->round < head->promise)
        return STALE_ROUND;
    if (slot->tag != paxos->instance) {
        slot->cell = 0;
        slot->round = 0;
        slot->tag = paxos->instance;
    }
    if (paxos->round < slot->round)
        return STALE_ROUND;
    if (raise(&head->high, paxos->instance))
        return CONTENDED;
    if (paxos->round < head->promise)
        return STALE_ROUND;
    slot->round = paxos->round;
    u32 spare = slot->cell == 1;
    u32 first = settings.values_line + (spare * settings.window + index) * settings.lines_per_value;
    if (store_value(skb, paxos->value_at, paxos->value_len, first))
        return MALFORMED;
    slot->votes[spare] = paxos->round << 32 | paxos->value_len;
    slot->cell = spare + 1;
    return 0;
}

INLINE int vote(struct __sk_buff *skb, volatile struct head *head, const struct paxos *paxos) {
    if (!head->joined)
        return NOT_JOINED;
    u64 window = settings.window;
    if (!window)
        return OUTSIDE_WINDOW;
    u32 index = paxos->instance % window;
    struct slot *slots = line(SLOTS_LINE + index / 4);
    if (!slots)
        return OUTSIDE_WINDOW;
    volatile struct slot *slot = &slots[index & 3];
    if (__sync_val_compare_and_swap(&slot->lock, 0, 1))
        return CONTENDED;
    int cause = vote_in(skb, head, slot, index, paxos);
    __sync_lock_test_and_set(&slot->lock, 0);
    return cause;
}
