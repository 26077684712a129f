// Multicast, clones, resubmission, recirculation and truncation.

#include <core.p4>
#include <v1model.p4>

// The fields after `kind` show how a copy came about.
header front_h { bit<96> addresses; bit<8> kind; bit<8> origin; bit<8> rid; bit<8> kept; bit<8> lost; }

struct headers_t { front_h front; }
struct metadata_t { @field_list(1) bit<8> kept; bit<8> lost; }

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta,
             inout standard_metadata_t sm) {
    state start { packet.extract(hdr.front); transition accept; }
}

control Steer(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t sm) {
    apply {
        sm.egress_spec = 1;
        meta.kept = meta.kept + 1;
        meta.lost = meta.lost + 1;
        if (!hdr.front.isValid()) {
            mark_to_drop(sm);
        } else if (hdr.front.kind == 1) {
            sm.mcast_grp = (bit<16>) hdr.front.origin;
        } else if (hdr.front.kind == 2) {
            hdr.front.addresses = 1;
            clone_preserving_field_list(CloneType.I2E, (bit<32>) hdr.front.origin, 1);
        } else if (hdr.front.kind == 4 && meta.kept < 3) {
            hdr.front.addresses = hdr.front.addresses + 1;
            resubmit_preserving_field_list(1);
        } else if (hdr.front.kind == 6) {
            truncate(18);
        }
    }
}

control Finish(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t sm) {
    apply {
        if (hdr.front.kind == 3 && sm.instance_type == 0) {
            hdr.front.addresses = 1;
            clone_preserving_field_list(CloneType.E2E, (bit<32>) hdr.front.origin, 1);
        } else if (hdr.front.kind == 5 && meta.kept < 3) {
            hdr.front.addresses = hdr.front.addresses + 1;
            recirculate_preserving_field_list(1);
        } else if (sm.egress_rid == 9) {
            mark_to_drop(sm);
        }
        hdr.front.origin = (bit<8>) sm.instance_type;
        hdr.front.rid = (bit<8>) sm.egress_rid;
        hdr.front.kept = meta.kept;
        hdr.front.lost = meta.lost;
    }
}

control NoChecksum(inout headers_t hdr, inout metadata_t meta) { apply {} }
control Emit(packet_out packet, in headers_t hdr) { apply { packet.emit(hdr); } }

V1Switch(Parse(), NoChecksum(), Steer(), Finish(), NoChecksum(), Emit()) main;
