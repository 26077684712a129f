//! A containerlab topology: a container for each node, on real links.

use paxlab_wire::internal::NodeId;
use serde_json::{Map, Value, json};

use super::{Export, Exported, yaml};
use crate::base::error::Result;
use crate::base::show::quoted;
use crate::real::standalone::folder;
use crate::topology::{Node, Role, interface};

/// Where every container has the exported folder, so that all records gather there.
const MOUNT: &str = "/lab";

/// containerlab keeps eth0 for management.
fn data_interface(port: usize) -> String {
    interface(port + 1)
}

fn container(export: &mut Export<'_>, node: &Node) -> Value {
    let name = &node.name;
    if node.program.is_some() || node.is(Role::Host) {
        let address = node.id.ip();
        export
            .warnings
            .push(format!("{name} ({address}) only idles; give it a kind or image of its own"));
        return json!({"entrypoint": "sleep", "cmd": "infinity"});
    }
    export.warnings.extend(node.is_on_bmv2().then(|| format!("{name} needs an image with bmv2")));
    let config = format!("{MOUNT}/{name}.json");
    // The usual bound of 64 MB would not hold large registers.
    json!({"cmd": format!("node --wait-for-links {config}"), "env": {"PAXLAB_LAB": config}, "shm-size": "16GB"})
}

pub(crate) fn write(export: &mut Export<'_>) -> Result<Exported> {
    let topology = export.topology.clone();
    let mut configs = folder::configs(&topology);
    for config in &mut configs {
        // In memory, since a disk could hold an old copy after a power cut.
        config.registers = "/dev/shm/registers".into();
        (config.ports.iter_mut().enumerate())
            .for_each(|(at, it)| it.interface = data_interface(at));
    }
    let mut files = folder::write(export.folder, &export.source, &topology, &configs)?;
    let mut nodes = Map::new();
    for node in topology.in_file_order() {
        let mut entry =
            json!({"kind": "linux", "image": export.image, "binds": [format!(".:{MOUNT}")]});
        if let (Some(entry), Value::Object(more)) = (entry.as_object_mut(), container(export, node))
        {
            entry.extend(more);
        }
        nodes.insert(node.name.clone(), entry);
    }
    let end = |[from, to]: [NodeId; 2]| {
        format!(
            "{}:{}",
            topology.name_of(from),
            data_interface(topology.port(from, to).unwrap_or(0))
        )
    };
    let links = topology.links.iter().map(|link| link.ends);
    let links = links
        .map(|[a, b]| json!({"endpoints": [end([a, b]), end([b, a])], "mtu": topology.params.mtu}));
    let name = topology.name.replace('.', "-");
    let document =
        json!({"name": name, "topology": {"nodes": nodes, "links": Vec::from_iter(links)}});
    let file = export.write(&format!("{name}.clab.yml"), &yaml(&document))?;
    let start = format!("containerlab deploy -t {}", quoted(&file.to_string_lossy()));
    files.insert(0, file);
    Ok(Exported { files, start })
}
