//! The P4 programs that a topology names: reading them, and handing them to the nodes.

pub(crate) mod compile;
mod fit;

use std::collections::BTreeMap;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use paxlab_nic::internal::during;
use paxlab_switch::internal::{Image, SHIPPED_JSON};
use paxlab_wire::internal::{Config, Params, ProgramConfig};

use super::{Node, Target, Topology, plan};
use crate::base::error::{Error, Result, bad_input};
use crate::base::input::text;
use crate::base::input::yaml::Document;
use compile::Sources;

/// The name of our own program.
pub(crate) const SHIPPED: &str = "paxos";
pub(crate) const MAX_FILE_BYTES: u64 = 64 << 20;
const FOLDER: &str = "programs";

/// A node's program, as the file names it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct P4 {
    pub(crate) program: String,
    pub(crate) entries: Option<String>,
    pub(crate) target: Target,
    /// Once those have been read.
    pub(crate) image: Option<Image>,
}

/// A compiled program, and the texts in which to look for the line of a declaration.
pub(crate) struct Compiled {
    pub(crate) image: Image,
    sources: Sources,
}

impl Compiled {
    /// A `.p4` file is compiled for `params`, if there are any.
    pub(crate) fn read(name: &Path, folder: &Path, params: Option<&Params>) -> Result<Compiled> {
        let (path, shown) = (folder.join(name), name.to_string_lossy());
        let extension = name.extension().map(|it| it.to_string_lossy().to_lowercase());
        let (json, sources) = match extension.as_deref() {
            None if shown == SHIPPED => {
                return Ok(Compiled { image: shipped(), sources: Sources::shipped() });
            }
            Some("p4") => {
                let sources = Sources::read(&path)?;
                (compile::json(&path, &sources, params)?, sources)
            }
            Some("json") => {
                let json = text::read(&path, MAX_FILE_BYTES)?.text;
                (json.clone(), Sources(vec![(shown.clone().into(), json)]))
            }
            _ => {
                return Err(bad_input(format_args!(
                    "`{shown}` is no program; name a .p4 file, bmv2's .json, or the shipped `{SHIPPED}`"
                )));
            }
        };
        let image = Image::load(&json).map_err(|refusal| bad_input(refusal.within(&shown)))?;
        Ok(Compiled { image, sources })
    }
}

fn shipped() -> Image {
    static IMAGE: OnceLock<Image> = OnceLock::new();
    IMAGE.get_or_init(|| Image::load(SHIPPED_JSON).expect("the shipped program loads")).clone()
}

/// The image with the node's entries, once they have been tried.
fn with_entries(
    image: &Image,
    node: &Node,
    p4: &P4,
    config: &Config,
    folder: &Path,
) -> Result<Image> {
    let values = [
        ("{name}", node.name.clone()),
        ("{id}", node.id.to_string()),
        ("{address}", node.id.ip().to_string()),
    ];
    let name = p4
        .entries
        .clone()
        .map(|name| values.iter().fold(name, |name, (key, value)| name.replace(key, value)));
    let read = |name: &String| {
        text::read(&folder.join(name), MAX_FILE_BYTES).map_err(|error| match name.contains('{') {
            true => bad_input(format_args!(
                "{error}; the placeholders here are {{name}}, {{id}} and {{address}}"
            )),
            false => error,
        })
    };
    let entries = name.as_ref().map(read).transpose()?.map_or(String::new(), |it| it.text);
    let image = Image { entries, ..image.clone() };
    match image.configure(config, None, 0) {
        Ok(_) => Ok(image),
        Err(refusal) => Err(bad_input(
            refusal
                .within(name.as_ref().filter(|_| refusal.source.is_some()).unwrap_or(&p4.program)),
        )),
    }
}

/// Reads each node's program and entries, and refuses any that could not run there.
pub(super) fn load(topology: &mut Topology, document: &Document) -> Result {
    if topology.nodes.iter().all(|node| node.p4.is_none()) {
        return Ok(());
    }
    let mut programs: BTreeMap<String, Compiled> = BTreeMap::new();
    for config in plan::configs(topology) {
        let node = topology.node(config.id);
        let Some(p4) = &node.p4 else { continue };
        let at = |key: &'static str| {
            move |error: Error| Error {
                exit: error.exit,
                ..document.error(&["nodes", &node.name, key], error)
            }
        };
        if !programs.contains_key(&p4.program) {
            let compiled =
                Compiled::read(p4.program.as_ref(), &topology.folder, Some(&topology.params));
            programs.insert(p4.program.clone(), compiled.map_err(at("program"))?);
        }
        let compiled = &programs[&p4.program];
        fit::check(compiled, node, &topology.params).map_err(bad_input).map_err(at("program"))?;
        let image = with_entries(&compiled.image, node, p4, &config, &topology.folder)
            .map_err(at("entries"))?;
        topology.nodes[config.id.index()]
            .p4
            .iter_mut()
            .for_each(|p4| p4.image = Some(image.clone()));
    }
    Ok(())
}

/// Where a node's config looks for its program, from the folder that [`write`] was given.
pub(super) fn files(node: &Node) -> Option<ProgramConfig> {
    let file = |ending: &str| Path::new(FOLDER).join(format!("{}.{ending}", node.name));
    node.p4.as_ref().map(|_| ProgramConfig {
        json: file("json"),
        entries: file("txt"),
        bmv2: node.is_on_bmv2(),
    })
}

/// Gives each node a copy, so that a restart runs the same program whatever has been edited.
pub(crate) fn write(topology: &Topology, folder: &Path) -> Result {
    let write = || -> io::Result<()> {
        let mut first: BTreeMap<&str, PathBuf> = BTreeMap::new();
        for node in &topology.nodes {
            let (Some(files), Some(P4 { program, image: Some(image), .. })) =
                (files(node), &node.p4)
            else {
                continue;
            };
            fs::create_dir_all(folder.join(FOLDER))?;
            fs::write(folder.join(files.entries), &image.entries)?;
            let json = folder.join(files.json);
            let _ = fs::remove_file(&json);
            if first.get(&program[..]).is_none_or(|first| fs::hard_link(first, &json).is_err()) {
                fs::write(&json, &*image.json)?;
                first.insert(program, json);
            }
        }
        Ok(())
    };
    Ok(write().map_err(during(format_args!("write the P4 programs into {}", folder.display())))?)
}
