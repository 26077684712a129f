//! Whether a program suits its node and the topology's header.

use paxlab_p4::internal::Header;
use paxlab_wire::internal::Params;

use super::{Compiled, SHIPPED};
use crate::topology::{Node, Role};

/// The ports of a multicast group on bmv2 end here.
const BMV2_PORTS: usize = 255;

impl Compiled {
    /// The file and line where `word` stands, after `within` if that is given. p4c's JSON has no
    /// line for a declaration.
    fn place(&self, within: &str, word: &str) -> String {
        let is_letter = |it: char| it.is_alphanumeric() || it == '_';
        let find = |text: &str, from: usize, word: &str| {
            let mut starts = text[from..].match_indices(word).map(|(at, _)| from + at);
            starts.find(|at| {
                !text[..*at].ends_with(is_letter) && !text[at + word.len()..].starts_with(is_letter)
            })
        };
        let line = |(file, text): &(String, String)| {
            let at = find(text, if within.is_empty() { 0 } else { find(text, 0, within)? }, word)?;
            Some(format!("{file}:{}", 1 + text[..at].matches('\n').count()))
        };
        self.sources.0.iter().find_map(line).unwrap_or_else(|| self.sources.0[0].0.clone())
    }
}

/// A program may leave out the header's end, and may cut the value into parts.
fn check_header(compiled: &Compiled, header: &Header, params: &Params) -> Result<(), String> {
    let layout = params.layout;
    let expected = [
        (8, "message type"),
        (layout.instance_bits, "instance_bits"),
        (layout.round_bits, "round_bits"),
        (layout.round_bits, "round_bits"),
        (layout.acceptor_id_bits, "acceptor_id_bits"),
    ];
    let place = |field: &str| {
        format!("{}: {}.{field}", compiled.place(&header.type_name, field), header.type_name)
    };
    let mut fields = header.widths();
    for ((bits, setting), (field, width)) in
        expected.into_iter().filter(|it| it.0 > 0).zip(&mut fields)
    {
        if usize::from(bits) != width {
            return Err(format!(
                "{} has {width} bits, and the topology's {setting} is {bits}",
                place(field)
            ));
        }
    }
    let value = Vec::from_iter(fields);
    match (value.first(), value.iter().map(|it| it.1).sum::<usize>()) {
        (Some((field, _)), bits) if bits != 8 * layout.value_bytes => Err(format!(
            "{} and what follows it have {bits} bits, and the topology's value_bytes is {}, or {} bits, after an acceptor id of {} bits",
            place(field),
            layout.value_bytes,
            8 * layout.value_bytes,
            layout.acceptor_id_bits
        )),
        (Some((field, _)), _) if !layout.pad => Err(format!(
            "{} has a fixed width, so the topology cannot have pad: false",
            place(field)
        )),
        _ => Ok(()),
    }
}

pub(super) fn check(compiled: &Compiled, node: &Node, params: &Params) -> Result<(), String> {
    let (image, name) = (&compiled.image, &node.name);
    let is_paxos = |header: &&Header| {
        !header.metadata
            && [&header.name, &header.type_name]
                .iter()
                .any(|it| it.to_lowercase().contains("paxos"))
    };
    let remedy = match &node.p4 {
        Some(p4) if p4.program == SHIPPED => {
            "; `paxlab p4 new` gives its source, which is compiled to suit the topology"
        }
        _ => "",
    };
    if let Some(header) = image.program.headers.iter().find(is_paxos) {
        check_header(compiled, header, params).map_err(|why| why + remedy)?;
    }
    let slots = params.window.next_power_of_two() as usize;
    let short = ["instances", "rnds", "vrnds"]
        .into_iter()
        .filter(|_| image.has_agent() && node.is(Role::Acceptor));
    if let Some(array) =
        short.filter_map(|it| image.program.register(it).ok()).find(|it| it.size < slots)
    {
        let (place, size) = (compiled.place("", &array.name), array.size);
        return Err(format!(
            "{place}: {} has {size} slots, and a window of {} needs {slots}{remedy}",
            array.name, params.window
        ));
    }
    if !image.fits_agent() {
        Err(format!(
            "{}: agent_h must keep its fields, since the agent reads them",
            compiled.place("", "agent_h")
        ))
    } else if image.has_agent() && !params.control {
        Err(format!(
            "the program of {name} works with an agent, and with control: false there is none; see examples/listings"
        ))
    } else if !image.has_agent() && params.control && !node.is(Role::Switch) {
        Err(format!(
            "the program of {name} has no header agent_h, so it can take no part in elections; set paxos.control: false, or start from `paxlab p4 new`"
        ))
    } else if node.is_on_bmv2() && node.peers.len() > BMV2_PORTS {
        Err(format!("bmv2 allows {name} {BMV2_PORTS} links"))
    } else {
        Ok(())
    }
}
