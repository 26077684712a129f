//! Reading files as people save them.

mod libyaml;
pub(crate) mod scalar;
pub(crate) mod shapes;
pub(crate) mod text;
mod typed;
pub(crate) mod yaml;

/// Advice for a name that is not one of `known`: the nearest, or else all of them.
pub(crate) fn suggest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    const LISTED: usize = 12;
    let known: Vec<&str> = known.into_iter().collect();
    let name: String = name.to_lowercase().chars().take(100).collect();
    let distances = known.iter().map(|candidate| {
        (strsim::damerau_levenshtein(&name, &candidate.to_lowercase()), *candidate)
    });
    match distances.min_by_key(|(distance, _)| *distance) {
        Some((distance, nearest)) if distance <= 1 + name.len() / 3 => {
            format!("did you mean `{nearest}`?")
        }
        None => "there is none to choose from".into(),
        _ if known.len() > LISTED => format!("use one of {}, …", known[..LISTED].join(", ")),
        _ => format!("use one of {}", known.join(", ")),
    }
}
