//! No frame, however odd, panics a learner or a proposer.

use std::time::Duration;

use fastrand::Rng;
use paxlab_wire::internal::{HEADERS_LEN, Kind, Port};

use super::story::{A, L1, Story, source};
use crate::backend::Backend;

const UDP_LENGTH: usize = 38;
/// The largest number as control messages write it.
const HUGE: [u8; 10] = [0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 1];

/// Most changes spare the headers, or few frames would get past the first parser.
fn distort(rng: &mut Rng, frame: &mut Vec<u8>) {
    let anywhere = rng.u8(..8) == 0;
    for _ in 0..rng.u8(..4) {
        let first = if anywhere { 0 } else { HEADERS_LEN };
        let at = (first + rng.usize(..48).min(rng.usize(..48))).min(frame.len());
        let one = at..frame.len().min(at + 1);
        match rng.u8(..6) {
            0 => frame.truncate(at),
            1 => frame.extend((0..rng.u8(..)).map(|_| rng.u8(..))),
            2 => drop(frame.splice(one, HUGE)),
            3 => frame.iter_mut().skip(at).take(rng.usize(1..9)).for_each(|byte| *byte = 0xff),
            4 => drop(frame.splice(one, [rng.u8(..16)])),
            _ => drop(frame.splice(one, [rng.u8(..)])),
        }
    }
    if !anywhere {
        let len = (frame.len() + 8 - HEADERS_LEN) as u16;
        frame[UDP_LENGTH..][..2].copy_from_slice(&len.to_be_bytes());
    }
}

#[test]
fn hosts_survive_distorted_frames() {
    let (mut malformed, mut out_of_reach) = (0, 0);
    for seed in 0..24 {
        let rng = &mut Rng::with_seed(seed);
        let name = ["failover", "demux", "kv"][seed as usize % 3];
        let settings = format!("window: 8, value_bytes: 200, pad: {}", rng.bool());
        let mut story = Story::tapped(&source(name, &settings).load().unwrap(), seed);
        // This has the hosts hear every kind of message, and leaves requests waiting.
        story.lose(|hop| hop.to == L1 && hop.is(Kind::Vote) && hop.from != A);
        story.run("load --count 20 --no-pack; restart learner1 --wipe; wait");
        story.lose(|hop| hop.to == "proposer1");
        let proposer = story.node("proposer1").id;
        let _waiting = [b"v", b"w"].map(|it| story.sim.submit(proposer, it.into(), Duration::MAX));
        story.sleep(60);
        // What the hosts make of it stays with them: the switches have their own test.
        story.sim.loses = Some(Box::new(|_, _, _| true));
        for host in [L1, "proposer1"] {
            let (node, heard) = (story.node(host), story.seen(|hop| hop.to == host));
            for _ in 0..1500 {
                let mut frame = heard[rng.usize(..heard.len())].frame.clone();
                distort(rng, &mut frame);
                let port = Port(rng.u16(..=node.interfaces.len() as u16));
                story.sim.run(node.id, Some((port, &frame)));
                story.sim.sleep(Duration::from_micros(rng.u64(..400)));
            }
        }
        malformed += story.counter(L1, "drop_malformed");
        out_of_reach += story.counter(L1, "drop_too_far_ahead");
    }
    assert!(malformed > 1000 && out_of_reach > 100, "{malformed} and {out_of_reach}");
}
