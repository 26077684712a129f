//! The kernel datapath: `bpf/pipeline.c` on the switch's ports.

use std::error::Error;
use std::os::fd::AsFd;
use std::path::Path;
use std::{fs, io, iter};

use aya::maps::{Array, Map};
use aya::programs::tc::TcAttachOptions;
use aya::programs::{LinkOrder, SchedClassifier, TcAttachType};
use aya::{Ebpf, EbpfLoader, include_bytes_aligned};
use nix::net::if_::if_nametoindex;
use nix::sys::statfs::{BPF_FS_MAGIC, Statfs, statfs};
use paxlab_wire::internal::{Config, NodeId, Port};

use crate::memory::Memory;
use crate::registers::{LINE, Registers};

const OBJECT: &[u8] = include_bytes_aligned!("../bpf/pipeline.o");

/// The loaded program. It leaves the ports when this is dropped or the process dies.
pub(crate) struct Datapath(Ebpf);

/// aya keeps the cause, such as a missing permission, below its own message.
fn explain(error: impl Error + 'static) -> io::Error {
    let chain = iter::successors(Some(&error as &dyn Error), |error| (*error).source());
    let text = chain.map(ToString::to_string).collect::<Vec<_>>().join(": ");
    // The verifier's log may be megabytes long, and ends with its reason.
    let lines: Vec<&str> = text.lines().collect();
    let shown = lines.iter().enumerate().filter(|(at, _)| *at == 0 || at + 6 >= lines.len());
    io::Error::other(shown.map(|(_, line)| *line).collect::<Vec<_>>().join("\n"))
}

fn make_pins(pins: &Path) -> io::Result<()> {
    let is_bpf = |found: Statfs| found.filesystem_type() == BPF_FS_MAGIC;
    if !pins.ancestors().find_map(|folder| statfs(folder).ok()).is_some_and(is_bpf) {
        return Err(io::Error::other(format!(
            "its registers, {}, are on no BPF file system; mount one with `sudo mount -t bpf bpf /sys/fs/bpf`, or anywhere else and name it under `registers` in the config. `ip netns exec` hides that mount, and `nsenter --net` does not",
            pins.display()
        )));
    }
    fs::create_dir_all(pins)
}

/// The `tables` map of `bpf/layout.h`: a record for each node, a record for each port, then the
/// multicast groups. Returns it with the highest node id in it.
fn flatten(config: &Config, interfaces: &[u32]) -> (Vec<u32>, u32) {
    let tables = config.tables.clone().unwrap_or_default();
    let senders = tables.phases.keys().chain(tables.votes.keys());
    let known = senders.chain(&config.members.coordinators).chain([&config.id]).map(|node| node.0);
    let nodes = known.max().unwrap_or(0);
    let groups_at = 4 * (usize::from(nodes) + 1 + config.ports.len());
    let (mut words, mut groups) = (Vec::new(), Vec::new());
    let mut group = |ports: Option<&Vec<Port>>| {
        ports.map_or(0, |ports| {
            let at = groups_at + groups.len();
            groups.push(ports.len() as u32);
            groups.extend(ports.iter().map(|port| interfaces[port.index()]));
            at as u32
        })
    };
    for node in (0..=nodes).map(NodeId) {
        words.extend([
            config.members.coordinators.contains(&node).into(),
            group(tables.phases.get(&node)),
            group(tables.votes.get(&node)),
            0,
        ]);
    }
    let id = |node: Option<NodeId>| node.map_or(0, |node| node.0.into());
    for (port, interface) in config.ports.iter().zip(interfaces) {
        words.extend([*interface, id(port.phases_of), id(port.votes_of), 0]);
    }
    words.append(&mut groups);
    (words, nodes.into())
}

impl Datapath {
    /// Loads the program, with its registers pinned in the folder `pins`.
    pub(crate) fn load(config: &Config, pins: &Path) -> io::Result<(Registers, Datapath)> {
        let Config { id, params, members, ports, .. } = config;
        let interfaces = ports.iter().map(|port| if_nametoindex(port.interface.as_str()));
        let interfaces: Vec<u32> = interfaces.collect::<Result<_, _>>()?;
        let (tables, nodes) = flatten(config, &interfaces);
        let (values, stride, _) = Registers::shape(config);
        let requests = config.tables.as_ref().and_then(|tables| tables.requests);
        let layout = params.layout;
        // In the order of `struct settings`.
        let settings: [u64; 18] = [
            id.0.into(),
            members.coordinators.contains(id).into(),
            members.is_acceptor(*id).into(),
            members.standby.contains(id).into(),
            params.control.into(),
            (layout.instance_bits / 8).into(),
            (layout.round_bits / 8).into(),
            (layout.acceptor_id_bits / 8).into(),
            layout.value_bytes as u64,
            layout.pad.into(),
            layout.last_instance().0,
            params.window,
            (values / LINE) as u64,
            (stride / LINE) as u64,
            nodes.into(),
            members.acceptors.into(),
            ports.len() as u64,
            requests.map_or(0, |port| interfaces[port.index()].into()),
        ];
        let size = Registers::size(config);
        make_pins(pins)?;
        let mut ebpf = (EbpfLoader::new().btf(None).map_pin_path(pins))
            .set_global("settings", &settings, true)
            .set_max_entries("registers", (size / LINE) as u32)
            .set_max_entries("tables", tables.len() as u32)
            .load(OBJECT)
            .map_err(explain)?;
        let missing = || io::Error::other("the object lacks a map");
        let mut array: Array<_, u32> =
            ebpf.map_mut("tables").ok_or_else(missing)?.try_into().map_err(explain)?;
        for (at, word) in tables.iter().enumerate().filter(|(_, word)| **word != 0) {
            array.set(at as u32, word, 0).map_err(explain)?;
        }
        let Some(Map::Array(map)) = ebpf.map("registers") else { return Err(missing()) };
        // A pinned map is reused as it is, whatever size was asked for.
        if map.info().map_err(explain)?.max_entries() as usize != size / LINE {
            return Err(io::Error::other(
                "its registers were made for another window or value size",
            ));
        }
        let registers = Registers::new(Memory::shared(map.fd().as_fd(), size)?, config);
        let mut datapath = Datapath(ebpf);
        datapath.program()?.load().map_err(explain)?;
        Ok((registers, datapath))
    }

    fn program(&mut self) -> io::Result<&mut SchedClassifier> {
        let program = self.0.program_mut("pipeline").ok_or(io::ErrorKind::NotFound)?;
        program.try_into().map_err(explain)
    }

    /// Only tcx links end with their process, so the older way to attach will not do.
    pub(crate) fn attach(&mut self, config: &Config) -> io::Result<()> {
        for port in &config.ports {
            let options = TcAttachOptions::TcxOrder(LinkOrder::default());
            self.program()?
                .attach_with_options(&port.interface, TcAttachType::Ingress, options)
                .map_err(explain)?;
        }
        Ok(())
    }
}
