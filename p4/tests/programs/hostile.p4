// What would crash or hang bmv2. Each kind first adds one to a register.

#include <core.p4>
#include <v1model.p4>

header front_h { bit<8> kind; bit<8> index; bit<8> total; }

struct headers_t { front_h front; }
struct metadata_t {}

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta,
             inout standard_metadata_t sm) {
    state start {
        packet.extract(hdr.front);
        transition select(hdr.front.kind) { 1: again; default: accept; }
    }
    state again {
        hdr.front.index = hdr.front.index + 1;
        transition select(hdr.front.kind) { 1: again; default: accept; }
    }
}

control Steer(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t sm) {
    register<bit<8>>(2) cells;

    apply {
        sm.egress_spec = sm.parser_error == error.ParserTimeout ? 9w2 : 9w1;
        cells.read(hdr.front.total, 0);
        cells.write(0, hdr.front.total + 1);
        if (hdr.front.kind == 2) {
            cells.write((bit<32>) hdr.front.index, 9);
        } else if (hdr.front.kind == 3) {
            resubmit_preserving_field_list(0);
        } else if (hdr.front.kind == 4) {
            sm.mcast_grp = 1;
        } else if (hdr.front.kind == 5) {
            assert(hdr.front.index == 0);
        }
    }
}

control Finish(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t sm) {
    apply {
        if (hdr.front.kind == 4) {
            recirculate_preserving_field_list(0);
        } else if (hdr.front.kind == 6) {
            clone(CloneType.E2E, 1);
        }
    }
}

control NoChecksum(inout headers_t hdr, inout metadata_t meta) { apply {} }
control Emit(packet_out packet, in headers_t hdr) { apply { packet.emit(hdr); } }

V1Switch(Parse(), NoChecksum(), Steer(), Finish(), NoChecksum(), Emit()) main;
