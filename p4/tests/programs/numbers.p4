// Arithmetic at odd widths, hashes, checksums and registers.

#include <core.p4>
#include <v1model.p4>

header front_h { bit<96> addresses; bit<8> kind; bit<8> index; }
header small_h { bit<13> a; int<11> b; int<8> c; bit<64> d; }
header wide_h { bit<200> a; bit<136> b; }
header hashes_h { bit<16> crc16; bit<32> crc32; bit<16> sum; bit<16> plain; }
header sealed_h { bit<12> a; bit<20> b; bit<16> checksum; }

struct headers_t { front_h front; small_h small; wide_h wide; hashes_h hashes; sealed_h sealed; }
struct metadata_t {}

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta,
             inout standard_metadata_t sm) {
    state start {
        packet.extract(hdr.front);
        transition select(hdr.front.kind) { 0 &&& 0xfc: small; 4 &&& 0xfe: wide; 6: sealed; default: accept; }
    }
    state small { packet.extract(hdr.small); transition accept; }
    state wide { packet.extract(hdr.wide); transition accept; }
    state sealed { packet.extract(hdr.sealed); transition accept; }
}

control Verify(inout headers_t hdr, inout metadata_t meta) {
    apply {
        verify_checksum(hdr.sealed.isValid(), { hdr.sealed.a, hdr.sealed.b }, hdr.sealed.checksum,
                        HashAlgorithm.csum16);
    }
}

control Update(inout headers_t hdr, inout metadata_t meta) {
    apply {
        update_checksum_with_payload(hdr.sealed.isValid(), { hdr.sealed.a, hdr.sealed.b },
                                     hdr.sealed.checksum, HashAlgorithm.csum16);
    }
}

control Steer(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t sm) {
    register<bit<200>>(4) cells;

    apply {
        sm.egress_spec = 1 + (bit<9>) sm.checksum_error;
        small_h s = hdr.small;
        wide_h w = hdr.wide;
        if (sm.parser_error != error.NoError) {
            mark_to_drop(sm);
        } else if (hdr.front.kind == 0) {
            hdr.small = { s.a * 3 - 7, -s.b + (int<11>) s.c, s.c >> 2, s.d * s.d };
        } else if (hdr.front.kind == 1) {
            hdr.small = { s.a |+| 0x1000, s.b |-| 1000, s.c |+| s.c, s.d |-| 0x100 };
        } else if (hdr.front.kind == 2) {
            hdr.small.a = s.d[12:5] ++ s.a[12:8];
            hdr.small.b = s.b < (int<11>) s.c ? ~s.b : s.b ^ 1;
            hdr.small.d = s.d << hdr.front.index;
        } else if (hdr.front.kind == 3) {
            hdr.hashes.setValid();
            hash(hdr.hashes.crc16, HashAlgorithm.crc16, 16w0, { s.a, s.b }, 32w0x10000);
            hash(hdr.hashes.crc32, HashAlgorithm.crc32, 32w5, { s.d, s.a }, 32w1000003);
            hash(hdr.hashes.sum, HashAlgorithm.csum16, 16w0, { s.c, s.d }, 32w0x10000);
            hash(hdr.hashes.plain, HashAlgorithm.identity, 16w0, { s.a, s.b }, 32w0x10000);
        } else if (hdr.front.kind == 4) {
            hdr.wide = { w.a * (bit<200>) w.b + 1, (w.a > (bit<200>) w.b ? w.b : ~w.b) >> hdr.front.index };
        } else if (hdr.front.kind == 5) {
            cells.read(hdr.wide.a, (bit<32>) hdr.front.index[1:0]);
            cells.write((bit<32>) hdr.front.index[1:0], hdr.wide.a + w.a);
        }
    }
}

control Emit(packet_out packet, in headers_t hdr) { apply { packet.emit(hdr); } }
control Finish(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t sm) { apply {} }

V1Switch(Parse(), Verify(), Steer(), Finish(), Update(), Emit()) main;
