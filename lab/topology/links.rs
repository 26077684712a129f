//! The `links` of a topology file.

use std::collections::HashMap;
use std::time::Duration;

use paxlab_wire::internal::NodeId;

use super::file::{End, LinkEntry};
use super::{Channel, Direction, Impairment, Link, Topology};
use crate::base::input::shapes::ShortOr;

const MAX_LINKS: usize = 4096;
const MAX_PORTS: usize = 256;
const MAX_LATENCY: Duration = Duration::from_secs(10);

type Entry = ShortOr<Vec<End>, LinkEntry>;

/// The directions that an entry for the opposite one has left open, each with its link's place.
type Undescribed = HashMap<[NodeId; 2], usize>;

/// Adds the links, or gives the position of the entry that is wrong, and why.
pub(super) fn add(topology: &mut Topology, entries: Vec<Entry>) -> Result<(), (usize, String)> {
    let mut undescribed = Undescribed::new();
    entries.into_iter().enumerate().try_for_each(|(position, entry)| {
        add_entry(topology, entry, &mut undescribed).map_err(|why| (position, why))
    })
}

fn add_entry(
    topology: &mut Topology,
    entry: Entry,
    undescribed: &mut Undescribed,
) -> Result<(), String> {
    let LinkEntry {
        between,
        latency,
        bandwidth,
        loss,
        burst,
        delay,
        jitter,
        duplicate,
        reorder,
        one_way,
    } = match entry {
        ShortOr::Map(entry) => entry,
        ShortOr::Short(between) => LinkEntry { between, ..LinkEntry::default() },
    };
    let channel = Channel { latency: latency.unwrap_or_default().0, bandwidth };
    if channel.latency > MAX_LATENCY {
        return Err("latency is longer than the limit of 10s".into());
    }
    if burst.is_some_and(|run| run == 0 || loss.is_none()) {
        return Err("burst is a number of frames from 1, and goes with a loss".into());
    }
    let impairment =
        Impairment { loss, burst, delay, jitter, duplicate, reorder, ..Impairment::default() };
    let direction = Direction { channel, impairment };
    let ids = |end: &End| -> Result<Vec<NodeId>, String> {
        let id =
            |name: &String| topology.find(name).map(|node| node.id).map_err(|error| error.message);
        end.0.iter().map(id).collect()
    };
    let (left, right) = match &between[..] {
        [left, right] if !left.0.is_empty() && !right.0.is_empty() => (ids(left)?, ids(right)?),
        _ => return Err("a link has two ends, as in [a, b] or [a, [b, c]]".into()),
    };
    let one_way = one_way.unwrap_or(false);
    for [a, b] in left.iter().flat_map(|a| right.iter().map(move |b| [*a, *b])) {
        if let Some(at) = undescribed.remove(&[a, b]).filter(|_| one_way) {
            topology.links[at].directions[1] = direction;
            continue;
        }
        connect(topology, [a, b])?;
        undescribed.extend(one_way.then_some(([b, a], topology.links.len())));
        let back = if one_way { Direction::default() } else { direction };
        topology.links.push(Link { ends: [a, b], directions: [direction, back] });
    }
    Ok(())
}

/// Gives each end a port.
fn connect(topology: &mut Topology, [a, b]: [NodeId; 2]) -> Result<(), String> {
    let names = [a, b].map(|end| topology.name_of(end));
    if a == b {
        return Err(format!("{} is linked to itself; remove the self-link", names[0]));
    }
    if topology.port(a, b).is_some() {
        return Err(format!(
            "{} and {} are linked twice; remove the duplicate link, or give each direction one entry with one_way: true",
            names[0], names[1]
        ));
    }
    if topology.links.len() == MAX_LINKS {
        return Err(format!("there are more links than the limit of {MAX_LINKS}"));
    }
    for [from, to] in [[a, b], [b, a]] {
        let node = &mut topology.nodes[from.index()];
        if node.peers.len() == MAX_PORTS {
            return Err(format!(
                "{} has more links than the limit of {MAX_PORTS} for one node; add a switch",
                node.name
            ));
        }
        node.peers.push(to);
    }
    Ok(())
}
