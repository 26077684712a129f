//! Frames as pcapng, with an interface for each direction of a link.

use std::collections::BTreeMap;
use std::io::{self, Write};

use paxlab_wire::internal::NodeId;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::EnhancedPacketBlock;
use pcap_file::pcapng::blocks::interface_description::InterfaceDescriptionBlock;
use pcap_file::pcapng::blocks::interface_description::InterfaceDescriptionOption::{
    IfDescription, IfName, IfTsResol,
};
use pcap_file::{DataLink, PcapError};

use super::watch::Sink;
use crate::backend::frame::Frame;
use crate::base::error::Result;
use crate::topology::{Topology, interface};

/// As a power of ten.
const NANOSECONDS: u8 = 9;

pub(crate) struct Pcapng<'a> {
    writer: PcapNgWriter<&'a mut dyn Write>,
    interfaces: BTreeMap<[NodeId; 2], u32>,
    is_stdout: bool,
}

/// Keeps the kind of error, by which a closed pipe is known.
fn cause(error: PcapError) -> io::Error {
    match error {
        PcapError::IoError(error) => error,
        other => io::Error::other(other),
    }
}

impl<'a> Pcapng<'a> {
    pub(crate) fn begin(
        to: &'a mut dyn Write,
        is_stdout: bool,
        topology: &Topology,
        hops: &[[NodeId; 2]],
    ) -> Result<Pcapng<'a>> {
        let mut writer = PcapNgWriter::new(to).map_err(cause)?;
        for &[from, to] in hops {
            let port = interface(topology.port(to, from).unwrap_or(0));
            let [from, to] = [from, to].map(|node| topology.name_of(node));
            let options = vec![
                IfName(format!("{to}:{port}").into()),
                IfDescription(format!("{from} -> {to}").into()),
                IfTsResol(NANOSECONDS),
            ];
            let block =
                InterfaceDescriptionBlock { linktype: DataLink::ETHERNET, snaplen: 0, options };
            writer.write_pcapng_block(block).map_err(cause)?;
        }
        Ok(Pcapng { writer, interfaces: hops.iter().copied().zip(0..).collect(), is_stdout })
    }
}

impl Sink for Pcapng<'_> {
    fn take(&mut self, frame: &Frame) -> Result<bool> {
        let block = EnhancedPacketBlock {
            interface_id: self.interfaces[&frame.hop],
            timestamp: frame.at,
            original_len: frame.bytes.len() as u32,
            data: frame.bytes.as_slice().into(),
            options: Vec::new(),
        };
        self.writer.write_pcapng_block(block).map_err(cause)?;
        Ok(true)
    }

    fn flush(&mut self) -> Result {
        Ok(self.writer.get_mut().flush()?)
    }

    fn uses_stdout(&self) -> bool {
        self.is_stdout
    }
}
