// Stacks, unions, varbits, value sets and the errors of a parser.

#include <core.p4>
#include <v1model.p4>

error { BadLength }

// The last byte reports what the parser met.
header front_h { bit<96> addresses; bit<8> kind; bit<8> report; }
header label_h { bit<7> value; bit<1> last; }
header size_h { bit<8> bytes; }
header option_h { varbit<32> data; }
header short_h { bit<8> value; }
header long_h { bit<3> high; int<13> low; }
header_union either_u { short_h one; long_h two; }

struct headers_t { front_h front; label_h[3] labels; size_h size; option_h option; either_u either; }
struct metadata_t {}

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta,
             inout standard_metadata_t sm) {
    value_set<bit<8>>(4) skipped;

    state start {
        packet.extract(hdr.front);
        transition select(hdr.front.kind) {
            1 .. 3: label;
            4: option;
            8 &&& 0xfe: either;
            skipped: skip;
            default: accept;
        }
    }
    state label {
        packet.extract(hdr.labels.next);
        transition select(hdr.labels.last.last) { 0: label; 1: accept; }
    }
    state option {
        packet.extract(hdr.size);
        verify(hdr.size.bytes != 0, error.BadLength);
        packet.extract(hdr.option, 8 * (bit<32>) hdr.size.bytes);
        transition accept;
    }
    state either {
        transition select(packet.lookahead<bit<1>>()) { 0: one; 1: two; }
    }
    state one { packet.extract(hdr.either.one); transition accept; }
    state two { packet.extract(hdr.either.two); transition accept; }
    state skip { packet.advance(16); transition accept; }
}

control Steer(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t sm) {
    apply {
        sm.egress_spec = 1;
        if (sm.parser_error != error.NoError) {
            hdr.front.report = 0xef;
            if (sm.parser_error == error.PacketTooShort) { hdr.front.report = 0xe1; }
            if (sm.parser_error == error.StackOutOfBounds) { hdr.front.report = 0xe2; }
            if (sm.parser_error == error.HeaderTooShort) { hdr.front.report = 0xe3; }
            if (sm.parser_error == error.BadLength) { hdr.front.report = 0xe4; }
        } else if (hdr.front.kind == 2) {
            hdr.labels.push_front(1);
            hdr.labels[0] = { 0x55, 0 };
        } else if (hdr.front.kind == 3) {
            hdr.labels.pop_front(1);
        } else if (hdr.front.kind == 9 && hdr.either.two.isValid()) {
            bit<8> high = (bit<8>) (int<8>) (hdr.either.two.low >> 8);
            hdr.either.one.setValid();
            hdr.either.one.value = high;
        } else {
            hdr.front.report = (bit<8>) (bit<1>) hdr.either.isValid()
                + 2 * (bit<8>) (bit<1>) (hdr.labels[1].isValid() && hdr.labels[0] == hdr.labels[1]);
        }
    }
}

control NoChecksum(inout headers_t hdr, inout metadata_t meta) { apply {} }
control Emit(packet_out packet, in headers_t hdr) { apply { packet.emit(hdr); } }
control Finish(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t sm) { apply {} }

V1Switch(Parse(), NoChecksum(), Steer(), Finish(), NoChecksum(), Emit()) main;
