// The coordinator turns a request into a 2A, by giving it the next instance.

// The agent sets these when it wins a term. The round is 0 while it does not lead.
register<bit<32>>(1) round;
register<bit<64>>(1) next_instance;
// The last instance that a majority of the acceptors has room for.
register<bit<64>>(1) limit;

// One number is held back at 64 bits, so that there is always a next one.
const bit<64> LAST_INSTANCE = (1 << PAXLAB_INSTANCE_BITS) - 1 - PAXLAB_INSTANCE_BITS / 64;

control Coordinator(inout paxos_h paxos, inout metadata_t meta, in standard_metadata_t sm,
                    in bool handed_on, out bool stamped) {
    bit<32> our_round;
    bit<64> instance;
    bit<64> last_with_room;

    action stamp() {
        paxos.inst = (instance_t) instance;
        paxos.rnd = (round_t) our_round;
        next_instance.write(0, instance + 1);
        stamped = true;
        count(Event.STAMPED);
    }

    // The agent knows who leads.
    action hand_on() { meta.for_agent = Op.NOT_LEADING; }

    // The agent gives it back when there is room.
    action queue() { meta.for_agent = Op.WINDOW_FULL; }

    apply {
        stamped = false;
        round.read(our_round, 0);
        next_instance.read(instance, 0);
        limit.read(last_with_room, 0);
        if (sm.ingress_port != CPU_PORT) {
            count(Event.REQUEST);
        }

        if (paxos.rnd != 0) {
            count(Event.BAD_ROUND);
        } else if (our_round == 0) {
            // Only once, or two coordinators could pass a request back and forth.
            if (handed_on) {
                count(Event.NOT_LEADING);
            } else {
                hand_on();
            }
        } else if (instance > LAST_INSTANCE) {
            count(Event.OUT_OF_INSTANCES);
        } else if (instance > last_with_room) {
            queue();
        } else {
            stamp();
        }
    }
}
