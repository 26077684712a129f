//! Stories in which one safeguard alone stands between the lab and two chosen values.

use paxlab_wire::internal::Kind;

use super::story::{A, B, C, Fate, Story, X, Y, says};

#[test]
fn a_range_promise_stops_the_late_2a_of_an_old_leader() {
    let mut story = Story::new("");
    story.rule(|hop| if hop.round() == 2 { Fate::Hold } else { Fate::Pass });
    story.undecided("submit v --timeout 2ms");
    story.lose_nothing();
    story.run("kill coordinator1; wait --leader coordinator2");
    story.sleep(5);
    story.release();
    assert!(story.voters("v").is_empty());
    assert_eq!(story.run("submit w"), "instance 1: w");
    story.ends_well();
}

#[test]
fn a_repair_takes_the_highest_vote_in_whichever_order_it_hears_them() {
    for late in [B, C] {
        let mut story = Story::new("");
        // C votes for v in round 2. A and B choose the no-op in round 3, and nobody hears of it.
        story.lose(|hop| match hop.round() {
            2 => hop.is(Kind::Accept) && hop.to != C,
            3 => hop.to == C || hop.is(Kind::Vote),
            _ => false,
        });
        story.undecided("submit v --timeout 2ms");
        story.sleep(30);
        assert_eq!(story.senders(|hop| hop.is(Kind::Vote) && hop.round() == 3), [A, B]);
        story.rule(move |hop| match hop.is(Kind::Promise) && hop.from == late {
            true => Fate::Hold,
            false => Fate::Pass,
        });
        story.run("kill acceptor1; restart coordinator1");
        story.sleep(20);
        story.release();
        story.ends_well();
        assert_eq!(story.voters("v"), [C]);
    }
}

#[test]
fn a_late_2a_for_a_trimmed_instance_leaves_its_slot_alone() {
    let mut story = Story::new("window: 4");
    story.rule(|hop| if hop.to == A && hop.is(Kind::Accept) { Fate::Hold } else { Fate::Pass });
    story.run("submit old");
    story.lose_nothing();
    story.run("submit 2; submit 3; submit 4");
    story.sleep(100);
    // A and B choose v unheard, in the slot that `old` had.
    story.lose(|hop| hop.to == C || hop.is(Kind::Vote));
    story.undecided("submit v --timeout 2ms");
    assert_eq!(story.voters("v"), [A, B]);
    story.release();
    story.run("kill acceptor2; restart coordinator1");
    story.ends_well();
    assert_eq!(story.log()[&5], "v");
    assert_eq!(story.counter(A, "drop_outside_window"), 1);
}

#[test]
fn a_wiped_acceptor_joins_only_once_its_votes_are_in_a_log() {
    let mut story = Story::new("");
    story.run("kill learner1 learner2");
    story.lose(|hop| hop.to == C && hop.is(Kind::Accept));
    story.undecided("submit v --timeout 2ms");
    assert_eq!(story.voters("v"), [A, B]);
    story.run("restart acceptor2 --wipe");
    story.sleep(1000);
    assert_eq!((story.term_of(X), story.counter(Y, "terms_won")), (Some(2), 0));
    assert!(story.seen(|hop| says!(hop, Join { .. })).is_empty());
    story.run("restart learner1");
    story.ends_well();
    assert_eq!(story.log()[&1], "v");
}
