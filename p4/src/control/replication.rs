//! Multicast groups and mirroring sessions.

use std::collections::{BTreeMap, BTreeSet};

use super::words::{Result, Words};
use super::{Mirror, Settings};

const MOST_NODES: usize = 4096;

#[derive(Debug)]
struct Node {
    rid: u16,
    ports: BTreeSet<u16>,
    group: Option<u64>,
}

#[derive(Debug, Default)]
struct Group {
    nodes: Vec<usize>,
    /// Each replication id and port. Nothing while it is out of date.
    replicas: Option<Vec<(u16, u16)>>,
}

#[derive(Debug, Default)]
pub(super) struct Multicast {
    nodes: BTreeMap<usize, Node>,
    groups: BTreeMap<u64, Group>,
}

fn ports(words: &mut Words<'_>) -> Result<BTreeSet<u16>> {
    let mut ports = BTreeSet::new();
    while !words.0.is_empty() {
        if words.skip("|") && !words.0.is_empty() {
            return Err("link aggregation is not supported".into());
        } else if !words.0.is_empty() {
            ports.insert(words.number("port", 9)? as u16);
        }
    }
    Ok(ports)
}

impl Multicast {
    pub(super) fn replica(&self, group: u64, at: usize) -> Option<(u16, u16)> {
        self.groups.get(&group)?.replicas.as_ref()?.get(at).copied()
    }

    /// Works out the copies of the groups that commands have changed.
    pub(super) fn settle(&mut self) {
        for Group { nodes, replicas } in self.groups.values_mut() {
            let nodes = nodes.iter().filter_map(|handle| self.nodes.get(handle));
            let copies = nodes.flat_map(|node| node.ports.iter().map(|port| (node.rid, *port)));
            replicas.get_or_insert_with(|| copies.collect());
        }
    }

    fn group(&mut self, words: &mut Words<'_>) -> Result<(u64, &mut Group)> {
        let id = words.number("group", 16)?;
        let group = self
            .groups
            .get_mut(&id)
            .ok_or_else(|| format!("there is no group {id}; add mc_mgrp_create {id}"))?;
        group.replicas = None;
        Ok((id, group))
    }

    /// Takes a node out of the table, and so out of its group's copies.
    fn take_node(&mut self, words: &mut Words<'_>) -> Result<(usize, Node)> {
        let handle = words.number("node", 32)? as usize;
        let node = self.nodes.remove(&handle).ok_or_else(|| {
            format!("there is no node {handle}; mc_node_create counts them from 0")
        })?;
        node.group
            .and_then(|id| self.groups.get_mut(&id))
            .into_iter()
            .for_each(|group| group.replicas = None);
        Ok((handle, node))
    }

    fn leave(&mut self, handle: usize, node: &mut Node) {
        if let Some(group) = node.group.take().and_then(|id| self.groups.get_mut(&id)) {
            group.nodes.retain(|other| *other != handle);
        }
    }
}

impl Settings {
    /// Returns false for a command that is not about replication.
    pub(super) fn replication(&mut self, command: &str, words: &mut Words<'_>) -> Result<bool> {
        let this = &mut self.multicast;
        match command {
            "mc_mgrp_create" => {
                let id = words.number("group", 16)?;
                if this.groups.insert(id, Group::default()).is_some() {
                    return Err(format!("group {id} exists already"));
                }
            }
            "mc_mgrp_destroy" => {
                let id = this.group(words)?.0;
                for handle in this.groups.remove(&id).unwrap_or_default().nodes {
                    this.nodes.entry(handle).and_modify(|node| node.group = None);
                }
            }
            "mc_node_create" => {
                let rid = words.number("replication id", 16)? as u16;
                let handle = (0..MOST_NODES).find(|handle| !this.nodes.contains_key(handle));
                let handle = handle.ok_or_else(|| format!("there may be {MOST_NODES} nodes"))?;
                this.nodes.insert(handle, Node { rid, ports: ports(words)?, group: None });
            }
            "mc_node_update" => {
                let (handle, node) = this.take_node(words)?;
                this.nodes.insert(handle, Node { ports: ports(words)?, ..node });
            }
            "mc_node_associate" | "mc_node_dissociate" => {
                let (id, joins) = (this.group(words)?.0, command == "mc_node_associate");
                let (handle, mut node) = this.take_node(words)?;
                match node.group {
                    Some(other) if joins => {
                        return Err(format!("node {handle} is in group {other} already"));
                    }
                    other if !joins && other != Some(id) => {
                        return Err(format!("node {handle} is not in group {id}"));
                    }
                    Some(_) => this.leave(handle, &mut node),
                    None => {
                        node.group = Some(id);
                        this.groups.entry(id).or_default().nodes.push(handle);
                    }
                }
                this.nodes.insert(handle, node);
            }
            "mc_node_destroy" => {
                let (handle, mut node) = this.take_node(words)?;
                this.leave(handle, &mut node);
            }
            "mirroring_add" => {
                let (session, port) = (words.number("session", 15)?, words.number("port", 9)?);
                self.mirrors.insert(session, Mirror { port: Some(port as u16), group: None });
            }
            "mirroring_add_mc" => {
                let (session, group) = (words.number("session", 15)?, words.number("group", 16)?);
                self.mirrors.insert(session, Mirror { port: None, group: Some(group) });
            }
            "mirroring_delete" => _ = self.mirrors.remove(&words.number("session", 15)?),
            _ => return Ok(false),
        }
        Ok(true)
    }
}
