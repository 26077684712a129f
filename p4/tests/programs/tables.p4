// Each kind of match, action selectors, counters, and the ways out of a table.

#include <core.p4>
#include <v1model.p4>

header front_h { bit<48> address; bit<48> other; bit<8> kind; bit<8> report; }
header key_h { bit<32> wide; bit<12> odd; bit<4> nibble; }

struct headers_t { front_h front; key_h key; }
struct metadata_t {}

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta,
             inout standard_metadata_t sm) {
    state start { packet.extract(hdr.front); packet.extract(hdr.key); transition accept; }
}

control Steer(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t sm) {
    direct_counter(CounterType.packets_and_bytes) hits;
    counter(4, CounterType.packets_and_bytes) kinds;

    action report(bit<8> value) { hdr.front.report = value; }
    action send(bit<9> port, bit<48> address) { sm.egress_spec = port; hdr.front.other = address; }
    action leave() { hdr.front.report = 0xee; exit; }
    action drop() { mark_to_drop(sm); }

    table exacts {
        key = { hdr.front.address : exact; hdr.key.isValid() : exact; }
        actions = { send; leave; drop; NoAction; }
        counters = hits;
    }
    table prefixes {
        key = { hdr.key.wide : lpm; }
        actions = { report; }
        default_action = report(0xd0);
    }
    table masks {
        key = { hdr.key.odd : ternary; hdr.key.nibble : range; sm.ingress_port : optional; }
        actions = { report; }
    }
    table fixed {
        key = { hdr.key.wide[15:8] : ternary; }
        actions = { report; }
        const entries = { 0x12: report(1); 0x10 &&& 0xf0: report(2); _: report(3); }
    }
    table spread {
        key = { hdr.key.nibble : exact; hdr.key.wide : selector; }
        actions = { report; }
        @name("members") implementation = action_selector(HashAlgorithm.crc16, 16, 14);
    }

    apply {
        sm.egress_spec = 1;
        kinds.count((bit<32>) hdr.front.kind[1:0]);
        switch (exacts.apply().action_run) {
            drop: { return; }
            send: { hdr.front.report = 0x5e; }
        }
        if (!hdr.key.isValid()) { return; }
        switch (hdr.front.kind) {
            1: { prefixes.apply(); }
            2: { if (masks.apply().miss) { hdr.front.report = 0xff; } }
            3: { fixed.apply(); }
            4: { spread.apply(); }
        }
    }
}

control NoChecksum(inout headers_t hdr, inout metadata_t meta) { apply {} }
control Emit(packet_out packet, in headers_t hdr) { apply { packet.emit(hdr); } }
control Finish(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t sm) { apply {} }

V1Switch(Parse(), NoChecksum(), Steer(), Finish(), NoChecksum(), Emit()) main;
