// A Paxos switch for v1model: coordinator, acceptor, both, or neither.
//
// The pipeline does bounded work for each packet, and has no timers. The switch's CPU, its agent,
// elects a leader, repairs gaps, trims the log and finds routes. The two speak by packets alone.
//
//   headers.p4      the formats, the parser and the deparser
//   coordinator.p4  gives each request an instance
//   acceptor.p4     promises and votes
//   agent.p4        the agent's commands, and the answers
//   paxos.p4        which of those a packet meets, and where it goes

#include <core.p4>
#include <v1model.p4>

#include "headers.p4"
#include "coordinator.p4"
#include "acceptor.p4"
#include "agent.p4"

// This switch's own multicast groups. The next after each also makes copies.
const bit<16> ACCEPTORS = 1;
const bit<16> LEARNERS = 3;

// Makes `source` the sender of a Paxos message to everyone.
action address(inout headers_t hdr, inout metadata_t meta, in node_t source) {
    hdr.ethernet.source = NODE_MACS ++ source;
    hdr.ethernet.destination = GROUP_MAC;
    hdr.ipv4.source = NODE_IPS ++ source;
    hdr.ipv4.destination = GROUP_IP;
    hdr.ipv4.length = IPV4_BYTES + hdr.udp.length;
    hdr.udp.checksum = 0;
    meta.readdressed = true;
}

// Narrows that to one node.
action narrow(inout headers_t hdr, in node_t to) {
    hdr.ethernet.destination = NODE_MACS ++ to;
    hdr.ipv4.destination = NODE_IPS ++ to;
}

control Paxos(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t sm) {
    Coordinator() coordinator;
    Acceptor() acceptor;

    bool is_answer = hdr.paxos.type == Type.PHASE_1B || hdr.paxos.type == Type.PHASE_2B;
    node_t sender = 0;

    // Someone's own switch may leave the source address as it was, so a port that only one
    // sender's multicast reaches says more.
    action sent_by(node_t node) { sender = node; }
    table senders {
        key = { sm.ingress_port : exact; is_answer : exact @name("is_answer"); }
        actions = { sent_by; @defaultonly NoAction; }
        const default_action = NoAction();
        size = 512;
    }

    table coordinators {
        key = { sender : exact @name("sender"); }
        actions = { NoAction; }
        const default_action = NoAction();
        size = NODES;
    }

    // Another switch's multicast goes on down its tree. If this one votes too, the group holds a
    // copy for it.
    action pass_on(bit<16> group) {
        address(hdr, meta, sender);
        sm.mcast_grp = group;
        count(Event.FORWARDED);
    }
    table trees {
        key = { sender : exact @name("sender"); is_answer : exact @name("is_answer"); }
        actions = { pass_on; @defaultonly NoAction; }
        const default_action = NoAction();
        size = 2 * NODES;
    }

    action multicast(bit<16> group) {
        bit<1> with_copies;
        copying.read(with_copies, 0);
        address(hdr, meta, meta.self.id);
        sm.mcast_grp = group + (bit<16>) with_copies;
    }

    // Only the coordinator that asked gets a 1B, or the vote of a repair.
    action answer() {
        address(hdr, meta, meta.self.id);
        narrow(hdr, sender);
        hdr.ipv4.ttl = 255;
        meta.next_hop_to = sender;
    }

    action give_answer(in node_t acceptor_id) {
        meta.for_agent = Op.ANSWER;
        meta.answered_by = acceptor_id;
    }

    apply {
        if (hdr.ipv4.source[31:16] == NODE_IPS) {
            sender = hdr.ipv4.source[15:0];
        }
        if (meta.multicast) {
            senders.apply();
        }
        bool from_coordinator = coordinators.apply().hit;

        if (hdr.paxos.type == Type.PHASE_2A && (hdr.paxos.rnd == 0 || !from_coordinator)) {
            // A request.
            if (meta.self.is_coordinator) {
                bool stamped;
                coordinator.apply(hdr.paxos, meta, sm, from_coordinator, stamped);
                if (stamped) {
                    multicast(ACCEPTORS);
                }
            } else if (meta.multicast && meta.self.request_port != CPU_PORT
                       && meta.self.request_port != sm.ingress_port) {
                sm.egress_spec = meta.self.request_port;
                count(Event.FORWARDED);
            } else {
                count(Event.NO_ROUTE);
            }
        } else if (is_answer && !meta.multicast) {
            give_answer(sender);
        } else if (is_answer ? hdr.paxos.type == Type.PHASE_1B : !from_coordinator) {
            count(Event.NO_ROUTE);
        } else {
            bool passed_on = false;
            if (meta.multicast) {
                passed_on = trees.apply().hit;
            }
            // A standby votes only on what is addressed to it alone.
            bool is_asked = meta.self.is_acceptor && !(meta.multicast && meta.self.is_standby);
            if (passed_on) {
                return;
            } else if (is_answer || !is_asked) {
                count(Event.NO_ROUTE);
                return;
            }
            bool answered;
            acceptor.apply(hdr.paxos, meta.self, answered);
            if (!answered) {
                return;
            }
            // An agent repairs in the odd rounds.
            if (hdr.paxos.type == Type.PHASE_2B && hdr.paxos.rnd[0:0] == 0) {
                multicast(LEARNERS);
            } else {
                answer();
                if (sender == meta.self.id) {
                    give_answer(sender);
                }
            }
        }
    }
}

control ingress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t sm) {
    FromAgent() from_agent;
    ToAgent() to_agent;
    Paxos() paxos;

    action identify(node_t id, bit<1> is_coordinator, bit<1> is_acceptor, bit<1> is_standby,
                    bit<1> forwards, port_t request_port, bit<64> window, bit<32> slot_mask) {
        meta.self = { id, is_coordinator == 1, is_acceptor == 1, is_standby == 1,
                      forwards == 1, request_port, window, slot_mask };
    }
    table identity {
        actions = { identify; @defaultonly NoAction; }
        default_action = NoAction();
    }

    // A loop must take a detour somewhere, so only those spend the TTL.
    action spend_hop() {
        bit<17> sum = (bit<17>) hdr.ipv4.checksum + 0x100;
        hdr.ipv4.checksum = sum[15:0] + (bit<16>) (bit<1>) (sum >= 0xffff);
        hdr.ipv4.ttl = hdr.ipv4.ttl - 1;
    }

    action forward(in port_t port) {
        hdr.ethernet.destination = NODE_MACS ++ meta.next_hop_to;
        sm.egress_spec = port;
    }

    apply {
        // Unless a stage has somewhere to send it.
        mark_to_drop(sm);
        identity.apply();

        bool is_done = false;
        if (hdr.agent.isValid()) {
            from_agent.apply(hdr.agent, meta, sm, is_done);
        }

        bool in_transit = false;
        if (!is_done) {
            meta.multicast = hdr.ipv4.isValid() && hdr.ipv4.destination == GROUP_IP;
            node_t to = meta.multicast ? meta.self.id : hdr.ethernet.destination[15:0];
            if (!hdr.ethernet.isValid()) {
                count(Event.MALFORMED);
            } else if (!meta.multicast && (hdr.ethernet.destination[47:16] != NODE_MACS || to == 0)) {
                count(Event.NO_ROUTE);
            } else {
                // A frame with our hardware address and another's IP address uses us as a waypoint.
                if (to == meta.self.id && hdr.ipv4.isValid()
                    && hdr.ipv4.destination[31:16] == NODE_IPS && hdr.ipv4.destination[15:0] != 0) {
                    to = hdr.ipv4.destination[15:0];
                }
                if (to != meta.self.id) {
                    meta.next_hop_to = to;
                    in_transit = !meta.is_copy;
                } else if (hdr.paxos.isValid() && hdr.paxos.type >= Type.PHASE_1A
                           && hdr.paxos.type <= Type.PHASE_2B) {
                    paxos.apply(hdr, meta, sm);
                } else if (meta.multicast || (hdr.udp.isValid() && hdr.udp.port == PAXOS_PORT)) {
                    count(Event.MALFORMED);
                } else if (hdr.udp.isValid() && hdr.udp.port == AGENT_PORT) {
                    meta.for_agent = Op.CONTROL;
                }
            }
        }

        if (meta.for_agent != Op.NONE) {
            to_agent.apply(hdr, meta, sm);
        } else if (meta.next_hop_to != 0) {
            port_t port = CPU_PORT;
            bit<1> is_detour = 0;
            if (meta.next_hop_to < NODES) {
                route_ports.read(port, (bit<32>) meta.next_hop_to);
                route_detours.read(is_detour, (bit<32>) meta.next_hop_to);
            }
            if (!in_transit) {
                if (port != CPU_PORT) {
                    forward(port);
                }
            } else if (port == CPU_PORT || !meta.self.forwards) {
                count(Event.NO_ROUTE);
            } else if (is_detour == 1 && (!hdr.ipv4.isValid() || hdr.ipv4.ttl <= 1)) {
                count(Event.HOP_LIMIT);
            } else {
                if (is_detour == 1) {
                    spend_hop();
                }
                forward(port);
                count(Event.FORWARDED);
            }
        }
    }
}

// Multicast trees never change, so they cannot loop. A node that its branch misses gets a copy of
// its own: a replica that bears its id, and goes round again to be routed.
control egress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t sm) {
    action send_copy() {
        narrow(hdr, sm.egress_rid);
        meta.is_copy = true;
        recirculate_preserving_field_list(KEPT);
    }

    apply {
        if (sm.egress_rid != 0) {
            bit<1> is_missed;
            route_copies.read(is_missed, (bit<32>) sm.egress_rid);
            if (is_missed == 1 || (sm.egress_rid == meta.self.id && !meta.self.is_standby)) {
                send_copy();
            } else {
                mark_to_drop(sm);
            }
        }
    }
}

V1Switch(ParseFrame(), VerifyNothing(), ingress(), egress(), UpdateChecksum(), EmitFrame()) main;
