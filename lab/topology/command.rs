//! The words of a node's `command`, `ready` and `setup`.

use super::{PLACEHOLDERS, Topology};
use crate::base::input::suggest;

fn is_name(text: &str) -> bool {
    !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
}

pub(super) fn check(words: &[String]) -> Result<(), String> {
    if words.is_empty() || words.iter().any(|word| word.contains('\0')) {
        return Err("a command is a list: the program, then its arguments".into());
    }
    for word in words {
        // Other braces may belong to the program, so only a lone word in them is surely a slip.
        let lone = word.strip_prefix('{').and_then(|rest| rest.strip_suffix('}'));
        if let Some(name) = lone.filter(|name| is_name(name) && !PLACEHOLDERS.contains(name)) {
            return Err(format!("unknown placeholder `{word}`; {}", suggest(name, PLACEHOLDERS)));
        }
    }
    Ok(())
}

/// The names in braces that are nearly a placeholder, and no shell variable.
fn near_misses(word: &str) -> impl Iterator<Item = (&str, &str)> {
    word.match_indices('{').filter(|(at, _)| !word[..*at].ends_with('$')).filter_map(|(at, _)| {
        let name = word[at + 1..].split_once('}')?.0;
        let is_near = |known: &&str| {
            strsim::damerau_levenshtein(&name.to_lowercase(), known)
                < known.len().div_ceil(2).min(3)
        };
        let unknown = name.len() < 20 && !PLACEHOLDERS.contains(&name);
        Some((name, PLACEHOLDERS.into_iter().filter(|_| unknown).find(is_near)?))
    })
}

pub(super) fn warnings(topology: &Topology) -> Vec<String> {
    let mut warnings = Vec::new();
    for node in topology.in_file_order() {
        let Some(program) = &node.program else { continue };
        let lines = [Some(&program.command), program.ready.as_ref(), program.setup.as_ref()];
        let slips = lines.into_iter().flatten().flatten().flat_map(|word| near_misses(word));
        warnings.extend(slips.map(|(name, meant)| {
            format!("{} gets `{{{name}}}` as it stands, since that is no placeholder; did you mean `{{{meant}}}`?", node.name)
        }));
    }
    warnings
}
