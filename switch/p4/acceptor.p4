// The acceptor answers a 1A with its last vote, and a 2A with a new one.

// 0 after a wipe, until the leader has made it safe to vote again.
register<bit<1>>(1) joined;
// The round that it has promised for all instances at once.
register<bit<32>>(1) promise;
// The instances up to here are in a learner's log, so their slots are free.
register<bit<64>>(1) trim;
// A new leader starts above this, and repairs what lies below.
register<bit<64>>(1) highest_vote;

// A ring of slots. Each holds one instance's highest round, and the round and value of its vote.
register<instance_t>(PAXLAB_SLOTS) instances;
register<round_t>(PAXLAB_SLOTS) rnds;
register<round_t>(PAXLAB_SLOTS) vrnds;
register<quarter_t>(PAXLAB_SLOTS) values0;
register<quarter_t>(PAXLAB_SLOTS) values1;
register<quarter_t>(PAXLAB_SLOTS) values2;
register<quarter_t>(PAXLAB_SLOTS) values3;

control Acceptor(inout paxos_h paxos, in self_t self, out bool answered) {
    bit<64> instance = (bit<64>) paxos.inst;
    bit<32> slot = (bit<32>) paxos.inst & self.slot_mask;

    action not_joined() { count(Event.NOT_JOINED); }
    action outside_window() { count(Event.OUTSIDE_WINDOW); }
    action stale_round() { count(Event.STALE_ROUND); }

    action take_slot() {
        instances.write(slot, paxos.inst);
        rnds.write(slot, 0);
        vrnds.write(slot, 0);
    }

    action handle_1a() {
        rnds.write(slot, paxos.rnd);
        vrnds.read(paxos.vrnd, slot);
        values0.read(paxos.value0, slot);
        values1.read(paxos.value1, slot);
        values2.read(paxos.value2, slot);
        values3.read(paxos.value3, slot);
        paxos.type = Type.PHASE_1B;
        count(Event.SENT_1B);
    }

    // What the slot holds belongs to an earlier instance.
    action report_no_vote() {
        paxos.value0 = 0;
        paxos.value1 = 0;
        paxos.value2 = 0;
        paxos.value3 = 0;
    }

    action handle_2a() {
        rnds.write(slot, paxos.rnd);
        vrnds.write(slot, paxos.rnd);
        values0.write(slot, paxos.value0);
        values1.write(slot, paxos.value1);
        values2.write(slot, paxos.value2);
        values3.write(slot, paxos.value3);
        paxos.type = Type.PHASE_2B;
        count(Event.SENT_2B);
    }

    apply {
        answered = false;
        count(paxos.type == Type.PHASE_1A ? Event.RECEIVED_1A : Event.RECEIVED_2A);

        bit<1> has_joined;
        joined.read(has_joined, 0);
        if (has_joined == 0) {
            not_joined();
            return;
        }
        if (paxos.rnd == 0) {
            count(Event.BAD_ROUND);
            return;
        }

        // Outside the window, an instance would take the slot of one that is still needed.
        bit<64> trimmed;
        trim.read(trimmed, 0);
        if (instance <= trimmed || instance - trimmed > self.window) {
            outside_window();
            return;
        }

        // A leader counts on there being no votes in older rounds after it has won its term.
        bit<32> promised;
        promise.read(promised, 0);
        if ((bit<32>) paxos.rnd < promised) {
            stale_round();
            return;
        }

        instance_t holder;
        instances.read(holder, slot);
        if (holder != paxos.inst) {
            take_slot();
        }

        // A repair counts on the same, for its one instance.
        round_t highest_round;
        rnds.read(highest_round, slot);
        if (paxos.rnd < highest_round) {
            stale_round();
            return;
        }

        if (paxos.type == Type.PHASE_1A) {
            handle_1a();
            if (paxos.vrnd == 0) {
                report_no_vote();
            }
        } else {
            handle_2a();
            bit<64> highest;
            highest_vote.read(highest, 0);
            if (instance > highest) {
                highest_vote.write(0, instance);
            }
        }
#if PAXLAB_ACCEPTOR_ID_BITS > 0
        paxos.acceptor = (bit<PAXLAB_ACCEPTOR_ID_BITS>) self.id;
#endif
        answered = true;
    }
}
