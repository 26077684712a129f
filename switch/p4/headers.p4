// The formats. paxlab defines the widths from the topology when it compiles this.

#ifndef PAXLAB_INSTANCE_BITS
#define PAXLAB_INSTANCE_BITS 64
#define PAXLAB_ROUND_BITS 32
#define PAXLAB_ACCEPTOR_ID_BITS 0
#define PAXLAB_VALUE_BYTES 1024
#define PAXLAB_SLOTS 4096
#endif

#define NODES 512

typedef bit<9> port_t;
typedef bit<16> node_t;
typedef bit<PAXLAB_INSTANCE_BITS> instance_t;
typedef bit<PAXLAB_ROUND_BITS> round_t;
// p4c allows a field 2,048 bits, so the value comes in four parts.
typedef bit<(2 * PAXLAB_VALUE_BYTES)> quarter_t;

const port_t CPU_PORT = 0;

// A node's addresses are these, followed by its id.
const bit<32> NODE_MACS = 0x02000a00;
const bit<16> NODE_IPS = 0x0a00;
const bit<48> GROUP_MAC = 0x01005e031d48;
const bit<32> GROUP_IP = 0xe0031d48;
const bit<16> PAXOS_PORT = 34952;
const bit<16> AGENT_PORT = 34953;

const bit<16> IPV4_BYTES = 20;
const bit<16> PAXOS_DATAGRAM_BYTES = 8 + 1 + PAXLAB_VALUE_BYTES
    + (PAXLAB_INSTANCE_BITS + 2 * PAXLAB_ROUND_BITS + PAXLAB_ACCEPTOR_ID_BITS) / 8;

header ethernet_h {
    bit<48> destination;
    bit<48> source;
    bit<16> type;
}

header vlan_h {
    bit<16> tag;
    bit<16> type;
}

header ipv4_h {
    bit<8>  version_and_length;
    bit<8>  service;
    bit<16> length;
    bit<16> id;
    bit<2>  flags;
    bit<14> fragment; // "More fragments", and the offset.
    bit<8>  ttl;
    bit<8>  protocol;
    bit<16> checksum;
    bit<32> source;
    bit<32> destination;
}

header udp_h {
    bit<16> source_port;
    bit<16> port;
    bit<16> length;
    bit<16> checksum;
}

enum bit<8> Type { PHASE_1A = 1, PHASE_1B = 2, PHASE_2A = 3, PHASE_2B = 4 }

header paxos_h {
    Type       type;
    instance_t inst;
    round_t    rnd;
    round_t    vrnd;
#if PAXLAB_ACCEPTOR_ID_BITS > 0
    bit<PAXLAB_ACCEPTOR_ID_BITS> acceptor;
#endif
    quarter_t  value0;
    quarter_t  value1;
    quarter_t  value2;
    quarter_t  value3;
}

enum bit<8> Op {
    NONE = 0,
    // From the agent: send the frame out of `port`, or take it as if it had just arrived.
    SEND = 1,
    LOCAL = 2,
    // From the agent, and straight back: set the marks, or the route to `node`.
    MARKS = 3,
    ROUTE = 4,
    // To the agent: a control message from `port`, a request that cannot be stamped, or the 1B or
    // 2B of `node`.
    CONTROL = 5,
    NOT_LEADING = 6,
    WINDOW_FULL = 7,
    ANSWER = 8
}

// On the CPU port, this comes before each frame.
header agent_h {
    bit<96> addresses; // It starts as an Ethernet header does, so that any link can carry it.
    bit<16> type;
    Op      op;
    bit<3>  padding;
    port_t  port;
    bit<1>  is_detour;
    bit<1>  needs_copy;
    // The marks, which go with every frame to the agent.
    bit<1>  copying;
    bit<1>  joined;
    node_t  node;
    bit<32> promise;
    bit<32> round;
    bit<64> trim;
    bit<64> highest_vote;
    bit<64> next_instance;
    bit<64> limit;
}

struct headers_t {
    agent_h    agent;
    ethernet_h ethernet;
    vlan_h     vlan;
    ipv4_h     ipv4;
    udp_h      udp;
    paxos_h    paxos;
}

// What the topology says of this switch.
struct self_t {
    node_t  id;
    bool    is_coordinator;
    bool    is_acceptor;
    bool    is_standby;
    bool    forwards;
    port_t  request_port; // Towards the nearest coordinator.
    bit<64> window;
    bit<32> slot_mask;
}

// The metadata that a recirculated packet keeps.
const bit<8> KEPT = 1;

struct metadata_t {
    @field_list(KEPT)
    bool   is_copy;
    self_t self;
    bool   multicast;
    bool   readdressed;
    node_t next_hop_to;
    Op     for_agent;
    node_t answered_by;
}

// `paxlab status` shows these. Those from MALFORMED on are drops.
enum bit<32> Event {
    FORWARDED = 0, REQUEST = 1, STAMPED = 2, RECEIVED_1A = 3, RECEIVED_2A = 4, SENT_1B = 5,
    SENT_2B = 6, MALFORMED = 7, NO_ROUTE = 8, BAD_ROUND = 9, NOT_LEADING = 10,
    OUT_OF_INSTANCES = 12, NOT_JOINED = 13, STALE_ROUND = 14, OUTSIDE_WINDOW = 15, HOP_LIMIT = 17
}
counter(18, CounterType.packets) events;

void count(in Event event) {
    events.count((bit<32>) event);
}

parser ParseFrame(packet_in packet, out headers_t hdr, inout metadata_t meta,
              inout standard_metadata_t sm) {
    state start {
        // A recirculated copy has no port either, but it has a type.
        transition select(sm.ingress_port, sm.instance_type) {
            (CPU_PORT, 0): agent;
            default: ethernet;
        }
    }
    state agent {
        packet.extract(hdr.agent);
        transition select(hdr.agent.op) {
            Op.LOCAL: ethernet;
            default: accept;
        }
    }
    state ethernet {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.type) {
            0x0800: ipv4;
            0x8100: vlan;
            0x88a8: vlan;
            default: accept;
        }
    }
    state vlan {
        packet.extract(hdr.vlan);
        transition select(hdr.vlan.type) {
            0x0800: ipv4;
            default: accept;
        }
    }
    state ipv4 {
        packet.extract(hdr.ipv4);
        // Messages have no tag, no options and no fragments.
        transition select(hdr.ethernet.type, hdr.ipv4.version_and_length, hdr.ipv4.fragment,
                          hdr.ipv4.protocol) {
            (0x0800, 0x45, 0, 17): udp;
            default: accept;
        }
    }
    state udp {
        packet.extract(hdr.udp);
        transition select(hdr.udp.port, hdr.udp.length) {
            (PAXOS_PORT, PAXOS_DATAGRAM_BYTES): paxos;
            default: accept;
        }
    }
    state paxos {
        packet.extract(hdr.paxos);
        transition accept;
    }
}

control VerifyNothing(inout headers_t hdr, inout metadata_t meta) {
    apply {}
}

control UpdateChecksum(inout headers_t hdr, inout metadata_t meta) {
    apply {
        update_checksum(
            meta.readdressed,
            { hdr.ipv4.version_and_length, hdr.ipv4.service, hdr.ipv4.length, hdr.ipv4.id,
              hdr.ipv4.flags, hdr.ipv4.fragment, hdr.ipv4.ttl, hdr.ipv4.protocol,
              hdr.ipv4.source, hdr.ipv4.destination },
            hdr.ipv4.checksum, HashAlgorithm.csum16);
    }
}

control EmitFrame(packet_out packet, in headers_t hdr) {
    apply {
        packet.emit(hdr);
    }
}
