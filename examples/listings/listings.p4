// The paper's coordinator and acceptor, and nothing more: no election, repair or trimming.
// The entries make a switch one or the other, and say where its frames go.

#include <core.p4>
#include <v1model.p4>

#define INSTANCES 65536

typedef bit<16> instance_t;
typedef bit<8> round_t;
typedef bit<512> value_t;

header ethernet_h {
    bit<48> destination;
    bit<48> source;
    bit<16> type;
}

// With no options. Only what the program looks at has a name of its own.
header ipv4_udp_h {
    bit<72>  before_protocol;
    bit<8>   protocol;
    bit<96>  before_port;
    bit<16>  port;
    bit<16>  length;
    bit<16>  checksum;
}

header paxos_h {
    bit<8>     type;
    instance_t inst;
    round_t    rnd;
    round_t    vrnd;
    value_t    value;
}

struct headers_t {
    ethernet_h ethernet;
    ipv4_udp_h udp;
    paxos_h    paxos;
}

struct metadata_t {}

parser ParseFrame(packet_in packet, out headers_t hdr, inout metadata_t meta,
              inout standard_metadata_t sm) {
    state start {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.type) {
            0x0800: udp;
            default: accept;
        }
    }
    state udp {
        packet.extract(hdr.udp);
        transition select(hdr.udp.protocol, hdr.udp.port) {
            (17, 34952): paxos;
            default: accept;
        }
    }
    state paxos {
        packet.extract(hdr.paxos);
        transition accept;
    }
}

control ingress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t sm) {
    register<instance_t>(1) last_instance;
    register<round_t>(INSTANCES) rnds;
    register<round_t>(INSTANCES) vrnds;
    register<value_t>(INSTANCES) values;

    bit<32> slot = (bit<32>) hdr.paxos.inst;

    action stamp() {
        last_instance.read(hdr.paxos.inst, 0);
        hdr.paxos.inst = hdr.paxos.inst + 1;
        last_instance.write(0, hdr.paxos.inst);
        sm.mcast_grp = 1;
    }
    table coordinator {
        key = { hdr.paxos.type : exact; }
        actions = { stamp; }
    }

    action handle_1a() {
        rnds.write(slot, hdr.paxos.rnd);
        vrnds.read(hdr.paxos.vrnd, slot);
        values.read(hdr.paxos.value, slot);
        hdr.paxos.type = 2;
        sm.egress_spec = sm.ingress_port;
    }
    action handle_2a() {
        rnds.write(slot, hdr.paxos.rnd);
        vrnds.write(slot, hdr.paxos.rnd);
        values.write(slot, hdr.paxos.value);
        hdr.paxos.type = 4;
        sm.mcast_grp = 1;
    }
    table acceptor {
        key = { hdr.paxos.type : exact; }
        actions = { handle_1a; handle_2a; }
    }

    action forward(bit<9> port) { sm.egress_spec = port; }
    table hosts {
        key = { hdr.ethernet.destination : exact; }
        actions = { forward; }
    }

    apply {
        mark_to_drop(sm);
        if (!hdr.paxos.isValid()) {
            hosts.apply();
            return;
        }
        hdr.udp.checksum = 0;
        if (coordinator.apply().miss) {
            round_t highest_round;
            rnds.read(highest_round, slot);
            if (hdr.paxos.rnd >= highest_round) {
                acceptor.apply();
            }
        }
    }
}

control Nothing(inout headers_t hdr, inout metadata_t meta) {
    apply {}
}

control egress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t sm) {
    apply {}
}

control EmitFrame(packet_out packet, in headers_t hdr) {
    apply {
        packet.emit(hdr);
    }
}

V1Switch(ParseFrame(), Nothing(), ingress(), egress(), Nothing(), EmitFrame()) main;
