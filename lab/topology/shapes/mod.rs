//! Topologies that are generated: a shape for `init`, or a random network for chaos.

mod random;

use std::fmt::Write;

pub(crate) use random::random;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub(crate) enum Shape {
    /// Coordinators on the spines, and acceptors on the leaves
    LeafSpine,
    /// k = 4, or more if need be: coordinators in the core, and acceptors in the pods
    FatTree,
    /// Switches in a circle
    Ring,
    /// Sites that are 20 to 40 ms from one another
    Wan,
}

/// How many nodes have each role.
#[derive(Clone, Copy)]
pub(crate) struct Counts {
    pub(crate) proposers: usize,
    pub(crate) coordinators: usize,
    pub(crate) acceptors: usize,
    pub(crate) learners: usize,
}

struct Node {
    name: String,
    roles: Vec<&'static str>,
    /// Further keys, each after a comma.
    options: String,
}

/// The nodes and links of a file that is being made. Nodes are known by their place.
#[derive(Default)]
pub(crate) struct Draft {
    nodes: Vec<Node>,
    /// Each with its further keys.
    links: Vec<([usize; 2], String)>,
}

/// The switches of a shape that suit coordinators, acceptors and hosts, each in the best order.
struct Places {
    coordinators: Vec<usize>,
    acceptors: Vec<usize>,
    hosts: Vec<usize>,
}

impl Places {
    fn anywhere(switches: Vec<usize>) -> Places {
        Places { coordinators: switches.clone(), acceptors: switches.clone(), hosts: switches }
    }
}

impl Draft {
    /// Adds `stem1`, `stem2` and so on. One with no role is a plain switch.
    fn add(&mut self, stem: &str, count: usize, roles: &[&'static str]) -> Vec<usize> {
        let node = |number| Node {
            name: format!("{stem}{number}"),
            roles: roles.into(),
            options: String::new(),
        };
        self.nodes.extend((1..=count).map(node));
        (self.nodes.len() - count..self.nodes.len()).collect()
    }

    /// Links two nodes, unless they are the same or linked already.
    fn link(&mut self, a: usize, b: usize, options: &str) {
        if a != b && !self.links.iter().any(|(ends, _)| [[a, b], [b, a]].contains(ends)) {
            self.links.push(([a, b], options.into()));
        }
    }

    fn mesh(&mut self, left: &[usize], right: &[usize]) {
        left.iter().for_each(|a| right.iter().for_each(|b| self.link(*a, *b, "")));
    }

    fn chain(&mut self, switches: usize) -> Places {
        let switches = self.add("switch", switches, &[]);
        switches.windows(2).for_each(|pair| self.link(pair[0], pair[1], ""));
        Places::anywhere(switches)
    }

    fn ring(&mut self, switches: usize) -> Places {
        let places = self.chain(switches);
        self.link(places.hosts[switches - 1], places.hosts[0], "");
        places
    }

    fn leaf_spine(&mut self, spines: usize, leaves: usize) -> Places {
        let (spines, leaves) = (self.add("spine", spines, &[]), self.add("leaf", leaves, &[]));
        self.mesh(&spines, &leaves);
        Places { coordinators: spines, acceptors: leaves.clone(), hosts: leaves }
    }

    /// It has k pods, each of `half` aggregation and `half` edge switches.
    fn fat_tree(&mut self, half: usize) -> Places {
        let cores = self.add("core", half * half, &[]);
        let [aggregation, edges] = ["agg", "edge"].map(|stem| self.add(stem, 2 * half * half, &[]));
        for (pod, edges) in aggregation.chunks(half).zip(edges.chunks(half)) {
            pod.iter().zip(cores.chunks(half)).for_each(|(agg, cores)| self.mesh(cores, &[*agg]));
            self.mesh(pod, edges);
        }
        // Neighbours in these orders share as little as they can.
        let across = |all: &[usize]| {
            (0..half).flat_map(|at| all.iter().skip(at).step_by(half)).copied().collect()
        };
        Places {
            coordinators: across(&cores),
            acceptors: across(&aggregation),
            hosts: across(&edges),
        }
    }

    fn sites(&mut self, count: usize, mut latency_ms: impl FnMut() -> u32) -> Places {
        let sites = self.add("site", count, &[]);
        for (at, a) in sites.iter().enumerate() {
            for b in &sites[at + 1..] {
                self.link(*a, *b, &format!(", latency: {}ms", latency_ms()));
            }
        }
        Places::anywhere(sites)
    }

    pub(crate) fn shaped(shape: Shape, counts: Counts) -> Draft {
        let (mut draft, Counts { coordinators, acceptors, .. }) = (Draft::default(), counts);
        let switches = coordinators.max(acceptors).max(3);
        let places = match shape {
            Shape::LeafSpine => draft.leaf_spine(coordinators.max(2), acceptors.max(2)),
            Shape::FatTree => {
                let fits = |half: &usize| half * half >= coordinators.max(acceptors.div_ceil(2));
                draft.fat_tree((2..).find(fits).unwrap_or(2))
            }
            Shape::Ring => draft.ring(switches.max(4)),
            Shape::Wan => {
                let mut latencies = [20, 40, 30].into_iter().cycle();
                draft.sites(switches, || latencies.next().unwrap_or(0))
            }
        };
        for (role, places) in [
            ("coordinator", &places.coordinators[..coordinators]),
            ("acceptor", &places.acceptors[..acceptors]),
        ] {
            places.iter().for_each(|at| draft.nodes[*at].roles.push(role));
        }
        let hosts = [
            draft.add("proposer", counts.proposers, &["proposer"]),
            draft.add("learner", counts.learners, &["learner"]),
        ];
        for (host, switch) in hosts.concat().into_iter().zip(places.hosts.iter().cycle()) {
            draft.link(*switch, host, "");
        }
        draft
    }

    /// The entries under `nodes:`.
    pub(crate) fn nodes(&self) -> String {
        self.nodes.iter().fold(String::new(), |mut text, Node { name, roles, options }| {
            let _ = match (&roles[..], options.as_str()) {
                ([], _) => writeln!(text, "  {name}: switch"),
                ([role], "") => writeln!(text, "  {name}: {role}"),
                _ => writeln!(text, "  {name}: {{ roles: [{}]{options} }}", roles.join(", ")),
            };
            text
        })
    }

    /// The entries under `links:`.
    pub(crate) fn links(&self) -> String {
        self.links.iter().fold(String::new(), |mut text, (ends, options)| {
            let [a, b] = ends.map(|end| &self.nodes[end].name);
            let _ = match options.as_str() {
                "" => writeln!(text, "  - [{a}, {b}]"),
                _ => writeln!(text, "  - {{ between: [{a}, {b}]{options} }}"),
            };
            text
        })
    }
}
