//! Rounds are few, so no term is spent or given up without need.

use paxlab_wire::internal::Instance;

use super::story::{A, B, C, Story, X, Y, says};

#[test]
fn a_cut_off_coordinator_uses_up_no_term() {
    let mut story = Story::new("");
    story.run("partition coordinator2");
    story.sleep(3000);
    story.ends_well();
    assert_eq!(story.senders(|hop| says!(hop, Probe { .. })), [Y]);
    assert_eq!(story.term_of(X), Some(1));
}

#[test]
fn acceptors_that_miss_the_leader_at_different_times_do_not_depose_it() {
    let mut story = Story::new("");
    for acceptor in [A, B, C] {
        story.lose(move |hop| hop.between(X, Y) || hop.between(X, acceptor));
        story.sleep(500);
        story.lose(|hop| hop.between(X, Y));
        story.sleep(500);
    }
    assert_eq!(story.senders(|hop| says!(hop, Stance { willing: true, .. })), [A, B, C]);
    assert_eq!(story.term_of(X), Some(1));
}

#[test]
fn round_trips_longer_than_the_election_timeout_cost_few_terms() {
    for (topology, coordinators) in [("fig2", &["coordinator"][..]), ("failover", &[X, Y])] {
        let mut story = Story::on(topology, "");
        for coordinator in coordinators {
            for acceptor in [A, B, C] {
                story.run(&format!("link {coordinator} {acceptor} --delay 300ms"));
            }
        }
        story.sleep(20_000);
        let won: u64 = coordinators.iter().map(|name| story.counter(name, "terms_won")).sum();
        assert!((2..=4).contains(&won), "{won} terms on {topology}");
        story.run("submit v");
        story.ends_well();
    }
}

#[test]
fn a_leader_does_not_stand_down_for_a_promise_that_it_cannot_outbid() {
    let mut story = Story::new("round_bits: 8");
    for _ in 2..=126 {
        story.run("restart coordinator1");
        story.sleep(5);
    }
    story.lose(|hop| hop.to != A && says!(hop, Claim { .. }));
    story.run("pause coordinator1");
    story.sleep(250);
    assert_eq!(story.senders(|hop| hop.to == Y && says!(hop, Grant { .. })), [A]);
    story.run("kill coordinator2; resume coordinator1");
    story.sleep(1000);
    story.ends_well();
    assert_eq!((story.term_of(X), story.voters("last")), (Some(126), vec![B, C]));
}

#[test]
fn a_switch_takes_the_lead_back_from_a_server() {
    let mut story = Story::on("server-backup", "");
    story.run("kill coordinator1; submit v; wait --leader coordinator2");
    story.run("restart coordinator1; wait --leader coordinator1");
    story.sleep(2000);
    assert_eq!(story.term_of(X), Some(3));
    assert!(
        !story.seen(|hop| hop.to == X && says!(hop, Grant { high: Instance(1..), .. })).is_empty()
    );
    story.ends_well();
}
