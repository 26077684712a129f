//! A network drawn from a seed. Its switches are connected, so it is always valid.

use fastrand::Rng;

use super::Draft;
use crate::base::input::text::Text;
use crate::topology::source::Source;

fn one_in(rng: &mut Rng, odds: u8) -> bool {
    rng.u8(..odds) == 0
}

/// Draws the switches and their links. Returns the switches.
fn fabric(rng: &mut Rng, draft: &mut Draft) -> Vec<usize> {
    match rng.u8(..12) {
        0 => draft.fat_tree(2),
        1..4 => draft.leaf_spine(rng.usize(1..=3), rng.usize(2..=5)),
        4..7 => draft.ring(rng.usize(3..=9)),
        7..9 => draft.chain(rng.usize(1..=6)),
        _ => {
            let farthest = [5, 40, 150][rng.usize(..3)];
            draft.sites(rng.usize(2..=4), || rng.u32(1..=farthest))
        }
    };
    let switches: Vec<usize> = (0..draft.nodes.len()).collect();
    for _ in 0..rng.u8(..5).saturating_sub(2) {
        draft.link(rng.usize(..switches.len()), rng.usize(..switches.len()), "");
    }
    switches
}

/// Gives a new node a link to one switch, or sometimes to two.
fn attach(rng: &mut Rng, draft: &mut Draft, switches: &[usize], node: usize) {
    for _ in 0..1 + u8::from(one_in(rng, 4)) {
        draft.link(switches[rng.usize(..switches.len())], node, "");
    }
}

/// Puts `count` of a role on the switches, or on nodes of their own beside them.
fn place(rng: &mut Rng, draft: &mut Draft, switches: &[usize], role: &'static str, count: usize) {
    let mut hosts = switches.to_vec();
    rng.shuffle(&mut hosts);
    let beside = if one_in(rng, 4) { rng.usize(..=count) } else { 0 };
    hosts.truncate(count - beside);
    hosts.iter().for_each(|at| draft.nodes[*at].roles.push(role));
    for node in draft.add(role, count - hosts.len(), &[role]) {
        let options = ["", ", device: server", ", device: server, standby: true"];
        draft.nodes[node].options = options[rng.usize(..3)].into();
        attach(rng, draft, switches, node);
    }
}

pub(crate) fn random(rng: &mut Rng) -> Source {
    let draft = &mut Draft::default();
    let switches = fabric(rng, draft);
    let (coordinators, acceptors) = (rng.usize(1..=3), [1, 2, 3, 3, 3, 4, 5, 5][rng.usize(..8)]);
    place(rng, draft, &switches, "coordinator", coordinators);
    place(rng, draft, &switches, "acceptor", acceptors);
    let hosts = [
        draft.add("proposer", rng.usize(1..=3), &["proposer"]),
        draft.add("learner", rng.usize(1..=3), &["learner"]),
        draft.add("replica", one_in(rng, 6).into(), &["proposer", "learner"]),
        draft.add("host", one_in(rng, 8).into(), &["host"]),
    ];
    hosts.concat().into_iter().for_each(|host| attach(rng, draft, &switches, host));
    let odds = [255, 255, 8, 3][rng.usize(..4)];
    for (_, options) in draft.links.iter_mut().filter(|(_, options)| options.is_empty()) {
        *options = match rng.u8(..8) {
            _ if !one_in(rng, odds) => continue,
            0 => format!(", bandwidth: {}Mbit", [5, 20, 100][rng.usize(..3)]),
            1 => format!(", delay: {}ms, jitter: {}ms", rng.u8(..30), rng.u8(..5)),
            2 => format!(", loss: {}%", rng.u8(1..5)),
            3 => format!(", latency: {}ms, one_way: true", rng.u8(1..60)),
            _ => format!(", latency: {}ms", rng.u8(1..30)),
        };
    }
    let text = format!("name: random\nnodes:\n{}links:\n{}", draft.nodes(), draft.links());
    Source::new("random", Text { text, lossy: false })
}
