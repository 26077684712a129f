// The CPU port. The agent touches no register: it sends commands, and repeats each until the
// pipeline's answer shows it done.

// For each node: the port towards it, whether that is off the planned route, and whether this
// switch's multicast misses it.
register<port_t>(NODES) route_ports;
register<bit<1>>(NODES) route_detours;
register<bit<1>>(NODES) route_copies;
// Whether it misses any.
register<bit<1>>(1) copying;

control FromAgent(inout agent_h agent, inout metadata_t meta, inout standard_metadata_t sm,
                  out bool is_done) {
    // The answer holds the highest vote at the moment of the promise, and so is a grant.
    action set_marks() {
        bit<32> promised;
        bit<64> trimmed;
        promise.read(promised, 0);
        trim.read(trimmed, 0);
        promise.write(0, agent.promise > promised ? agent.promise : promised);
        trim.write(0, agent.trim > trimmed ? agent.trim : trimmed);
        joined.write(0, agent.joined);

        // Within a round the next instance never falls, or it would be stamped twice.
        bit<32> old_round;
        bit<64> instance;
        round.read(old_round, 0);
        next_instance.read(instance, 0);
        bool goes_on = agent.round == old_round && instance > agent.next_instance;
        next_instance.write(0, goes_on ? instance : agent.next_instance);
        round.write(0, agent.round);
        limit.write(0, agent.limit);

        copying.write(0, agent.copying);
        meta.for_agent = Op.MARKS;
    }

    action set_route() {
        route_ports.write((bit<32>) agent.node, agent.port);
        route_detours.write((bit<32>) agent.node, agent.is_detour);
        route_copies.write((bit<32>) agent.node, agent.needs_copy);
        meta.for_agent = Op.ROUTE;
    }

    apply {
        is_done = agent.op != Op.LOCAL;
        if (agent.op == Op.MARKS) {
            set_marks();
        } else if (agent.op == Op.ROUTE && agent.node < NODES) {
            set_route();
        } else {
            if (agent.op == Op.SEND) {
                sm.egress_spec = agent.port;
            }
            agent.setInvalid();
        }
    }
}

control ToAgent(inout headers_t hdr, in metadata_t meta, inout standard_metadata_t sm) {
    action wrap() {
        hdr.agent = { 0, 0x88b5, meta.for_agent, 0, sm.ingress_port, 0, 0, 0, 0, meta.answered_by,
                      0, 0, 0, 0, 0, 0 };
    }

    action report_marks() {
        copying.read(hdr.agent.copying, 0);
        joined.read(hdr.agent.joined, 0);
        promise.read(hdr.agent.promise, 0);
        round.read(hdr.agent.round, 0);
        trim.read(hdr.agent.trim, 0);
        highest_vote.read(hdr.agent.highest_vote, 0);
        next_instance.read(hdr.agent.next_instance, 0);
        limit.read(hdr.agent.limit, 0);
        sm.egress_spec = CPU_PORT;
    }

    apply {
        // A command goes back as it came.
        bool is_command = hdr.agent.isValid();
        hdr.agent.setValid();
        if (!is_command) {
            wrap();
        }
        report_marks();
    }
}
