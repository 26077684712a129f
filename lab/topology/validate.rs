//! From a file to a [`Topology`], or to an error with the place, the cause and the remedy.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::time::Duration;

use paxlab_wire::internal::{Members, NodeId, Params, Protocol, Voters};

use super::file::{NodeEntry, TopologyFile};
use super::p4::P4;
use super::source::Source;
use super::{
    App, Datapath, Device, Node, Program, Role, Target, Topology, command, links, protocol,
    settings, timers,
};
use crate::base::error::Result;
use crate::base::input::shapes::{OneOrMore, ShortOr};
use crate::base::input::yaml::Document;
use crate::topology::plan::routes::Routes;

const MAX_NODES: usize = 500;
const MAX_NAME: usize = 63;

fn is_name_char(c: char) -> bool {
    c.is_ascii_alphanumeric() || "-_.".contains(c)
}

/// Names become file names and host names, and appear in lists with commas.
pub(crate) fn check_name(name: &str) -> std::result::Result<(), String> {
    if name.len() <= MAX_NAME
        && name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.chars().all(is_name_char)
    {
        return Ok(());
    }
    let name: String = name.chars().take(2 * MAX_NAME).flat_map(char::escape_debug).collect();
    Err(format!(
        "`{name}` cannot be a name; use up to {MAX_NAME} letters, digits, `-`, `_` and `.`, starting with a letter or digit"
    ))
}

fn default_name(origin: &Path) -> String {
    let stem = origin.file_stem().unwrap_or_default().to_string_lossy();
    let name: String =
        stem.chars().map(|c| if is_name_char(c) { c } else { '-' }).take(MAX_NAME).collect();
    let name = name.trim_start_matches(['-', '_', '.']);
    if name.is_empty() { "lab" } else { name }.into()
}

/// Refuses a file that is laid out as other tools want theirs.
pub(crate) fn check_ours(document: &Document) -> Result {
    let is_foreign = |key: &&str| match *key {
        "topology" => document.has_map(key),
        _ => document.has_key(key) && !document.has_key("nodes") && !document.has_key("steps"),
    };
    match ["topology", "hosts", "switches", "services", "apiVersion"].into_iter().find(is_foreign) {
        None => Ok(()),
        Some(key) => Err(document.error(&[key], "this looks like another tool's topology. paxlab's has `nodes` and `links` at the top, as `paxlab init` shows, and a scenario's `topology` only names such a file")),
    }
}

pub(super) fn topology(document: &Document, source: &Source) -> Result<Topology> {
    check_ours(document)?;
    if document.has_key("steps") {
        return Err(document
            .error(&["steps"], "this is a scenario, not a topology; start it with `paxlab run`"));
    }
    let file: TopologyFile = document.read()?;
    let name = file.name.unwrap_or_else(|| default_name(&source.origin));
    check_name(&name).map_err(|why| document.error(&["name"], why))?;
    if file.nodes.0.len() > MAX_NODES {
        return Err(document.error(
            &["nodes"],
            format!("{} nodes are more than the limit of {MAX_NODES}", file.nodes.0.len()),
        ));
    }
    let mut nodes = Vec::new();
    let mut host_names = HashSet::new();
    for (name, entry) in file.nodes.0 {
        let place = |why: String| document.error(&["nodes", &name], why);
        if !host_names.insert(name.to_lowercase()) {
            return Err(place(format!(
                "duplicate node `{name}`: host names ignore case; rename it"
            )));
        }
        nodes.push(node(&name, entry, source.target).map_err(place)?);
    }
    if source.target.is_some() && nodes.iter().all(|node| node.p4.is_none()) {
        return Err(document
            .error(&["nodes"], "a target is what runs a P4 program, and no node has a `program`"));
    }
    let listed = number(&mut nodes);
    let members = members(&nodes).map_err(|why| document.error(&["nodes"], why))?;
    let paxos = source.paxos.over(file.paxos);
    let records = settings::retention(document, source.records, file.records)?;
    let params = settings::params(document, paxos, file.mtu, &members, records)?;
    protocol::check_settings(document, &params, &members)?;
    if !params.control && (members.coordinators.len() > 1 || !members.standby.is_empty()) {
        let why = "with control: false nothing elects a leader or calls in a standby; keep one coordinator and no standby";
        return Err(document.error(&["paxos", "control"], why));
    }
    let mut topology = Topology {
        name,
        app: file.app.unwrap_or(App::Echo),
        datapath: source.datapath.or(file.datapath).unwrap_or(Datapath::User),
        params,
        members,
        nodes,
        listed,
        links: Vec::new(),
        warnings: Vec::new(),
        folder: source
            .origin
            .parent()
            .filter(|folder| folder.is_absolute())
            .unwrap_or(Path::new("/"))
            .into(),
    };
    links::add(&mut topology, file.links)
        .map_err(|(position, why)| document.error(&["links", &position.to_string()], why))?;
    protocol::check_nodes(document, &topology)?;
    let routes = Routes::new(&topology);
    paths(&topology, &routes)
        .map_err(|(node, why)| document.error(&["nodes", topology.name_of(node)], why))?;
    let (params, too_short) = timers::fit(&topology, &routes, &paxos);
    let warnings = too_short
        .into_iter()
        .chain(lone_learners(&topology, &routes))
        .chain(command::warnings(&topology))
        .collect();
    let cuts_up = |node: &Node| node.program.is_none() && !node.is_on_bmv2();
    let bundles = topology.datapath == Datapath::User && topology.nodes.iter().all(cuts_up);
    let params = Params { bundles, ..params };
    Ok(Topology { params, warnings, ..topology })
}

fn node(
    name: &str,
    entry: ShortOr<OneOrMore<Role>, NodeEntry>,
    target: Option<Target>,
) -> std::result::Result<Node, String> {
    check_name(name)?;
    if name.eq_ignore_ascii_case("localhost")
        || !name.starts_with(|c: char| c.is_ascii_alphabetic())
    {
        return Err(format!(
            "`{name}` would not resolve as this node's host name; start a node's name with a letter, and avoid localhost"
        ));
    }
    let entry = match entry {
        ShortOr::Map(entry) => entry,
        ShortOr::Short(roles) => NodeEntry {
            roles,
            device: None,
            standby: None,
            command: None,
            ready: None,
            ready_timeout: None,
            setup: None,
            program: None,
            entries: None,
            target: None,
        },
    };
    let mut roles = entry.roles.0;
    roles.sort();
    roles.dedup();
    let is_replica = roles == protocol::REPLICA;
    if !is_replica
        && !matches!(
            roles[..],
            [_] | [Role::Coordinator, Role::Acceptor] | [Role::Proposer, Role::Learner]
        )
    {
        return Err(format!(
            "{name} needs one role, or [coordinator, acceptor], or [proposer, learner]; give other roles nodes of their own"
        ));
    }
    let in_switch = matches!(roles[0], Role::Coordinator | Role::Acceptor);
    let natural = if (in_switch && !is_replica) || roles[0] == Role::Switch {
        Device::Switch
    } else {
        Device::Server
    };
    let (device, standby) = (entry.device.unwrap_or(natural), entry.standby.unwrap_or(false));
    if !in_switch && (device != natural || standby) {
        return Err(format!(
            "only a coordinator or acceptor can choose its device or be a standby, and {name} is a {}",
            roles[0]
        ));
    }
    for words in [&entry.command, &entry.ready, &entry.setup].into_iter().flatten() {
        command::check(words)?;
    }
    let ready_timeout = entry.ready_timeout.map_or(Duration::from_secs(10), |span| span.0);
    let program = match entry.command {
        Some(command) => {
            Some(Program { command, ready: entry.ready, ready_timeout, setup: entry.setup })
        }
        None if entry.ready.is_none() && entry.setup.is_none() && entry.ready_timeout.is_none() => {
            None
        }
        None => {
            return Err(format!(
                "ready, ready_timeout and setup go with a command; give {name} one"
            ));
        }
    };
    let p4 = match entry.program {
        Some(_) if program.is_some() => {
            return Err(format!("{name} can run a command or a P4 program, not both"));
        }
        Some(_) if !in_switch && roles[0] != Role::Switch => {
            return Err(format!(
                "a P4 program needs a coordinator, an acceptor or a switch, and {name} is a {}",
                roles[0]
            ));
        }
        Some(program) => {
            let target = target.or(entry.target).unwrap_or(Target::Embedded);
            Some(P4 { program, entries: entry.entries, target, image: None })
        }
        None if entry.entries.is_none() && entry.target.is_none() => None,
        None => {
            return Err(format!(
                "entries and target go with a P4 program; give {name} a `program`"
            ));
        }
    };
    Ok(Node {
        id: NodeId(0),
        name: name.into(),
        roles,
        device,
        standby,
        program,
        p4,
        peers: Vec::new(),
    })
}

/// Sorts the nodes by id, acceptors first. Returns the ids in the old order.
fn number(nodes: &mut [Node]) -> Vec<NodeId> {
    let names: Vec<String> = nodes.iter().map(|node| node.name.clone()).collect();
    nodes.sort_by_key(|node| !node.is(Role::Acceptor));
    nodes.iter_mut().enumerate().for_each(|(index, node)| node.id = NodeId::from_index(index));
    let ids: HashMap<&str, NodeId> =
        nodes.iter().map(|node| (node.name.as_str(), node.id)).collect();
    names.iter().map(|name| ids[name.as_str()]).collect()
}

fn members(nodes: &[Node]) -> std::result::Result<Members, String> {
    let those = |pick: &dyn Fn(&Node) -> bool| {
        nodes.iter().filter(|node| pick(node)).map(|node| node.id).collect::<Vec<_>>()
    };
    let with = |role: Role| match those(&|node| node.is(role)) {
        found if found.is_empty() => {
            Err(format!("there is no {role}; add a node such as `{role}1: {role}`"))
        }
        found => Ok(found),
    };
    let mut members = Members {
        acceptors: with(Role::Acceptor)?.len() as u16,
        coordinators: with(Role::Coordinator)?,
        learners: with(Role::Learner)?,
        proposers: with(Role::Proposer)
            .or_else(|why| with(Role::Host).map(|_| Vec::new()).map_err(|_| why))?,
        standby: those(&|node| node.standby),
        network: None,
        servers: those(&|node| node.has_pipeline() && !node.forwards()),
    };
    if members.acceptors > Voters::MAX {
        return Err(format!(
            "{} acceptors are more than the limit of {}",
            members.acceptors,
            Voters::MAX
        ));
    }
    members
        .coordinators
        .sort_by_key(|id| (!nodes[id.index()].forwards(), nodes[id.index()].standby));
    Ok(members)
}

/// Refuses a lab in which some node could never do its part.
fn paths(topology: &Topology, routes: &Routes<'_>) -> std::result::Result<(), (NodeId, String)> {
    let members = &topology.members;
    for node in topology.in_file_order() {
        let refuse = |what: String| {
            Err((
                node.id,
                format!("{} has no path to {what}; add a link (only switches forward)", node.name),
            ))
        };
        let reaches = |other: &NodeId| routes.distance(node.id, *other).is_some();
        if !members.coordinators.iter().any(reaches) {
            return refuse("a coordinator".into());
        }
        let acceptors = members.each_acceptor().filter(reaches).count();
        let counts_votes = node.is(Role::Learner) && topology.params.protocol != Protocol::Disk;
        if (node.is(Role::Coordinator) || counts_votes) && acceptors < members.quorum() {
            return refuse(format!(
                "a majority of the acceptors, only to {acceptors} of {}",
                members.acceptors
            ));
        }
        if (node.is(Role::Coordinator) || node.is(Role::Proposer))
            && !members.learners.iter().any(reaches)
        {
            return refuse("a learner, whose answers it needs".into());
        }
        if node.is(Role::Proposer)
            && node.is(Role::Learner)
            && !node.peers.iter().any(|peer| topology.node(*peer).forwards())
        {
            return refuse("a switch, which must carry its replies back to it".into());
        }
    }
    Ok(())
}

/// Warns of each learner that some leader would leave behind for good.
fn lone_learners(topology: &Topology, routes: &Routes<'_>) -> Vec<String> {
    let members = &topology.members;
    let linked = |a: &NodeId, b: &NodeId| routes.distance(*a, *b).is_some();
    let warning = |learner: &NodeId| {
        let hears = |leader: &NodeId, by: &NodeId| linked(learner, by) && linked(by, leader);
        let unheard = |leader: &&NodeId| !members.learners.iter().any(|by| hears(leader, by));
        let [learner, leader] =
            [learner, members.coordinators.iter().find(unheard)?].map(|id| topology.name_of(*id));
        Some(format!(
            "{learner} has no path to {leader}, nor to a learner that has one, so it cannot catch up while {leader} leads; add a link"
        ))
    };
    members.learners.iter().filter(|_| topology.params.control).filter_map(warning).collect()
}
