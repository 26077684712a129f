//! One setting that takes several values in turn.

use std::str::FromStr;

use crate::base::error::{Result, bad_input};
use crate::base::input::text::Text;
use crate::base::input::yaml::Document;
use crate::ops::load::Load;
use crate::topology::file::Paxos;
use crate::topology::source::Source;

const LINK_KEYS: [&str; 5] = ["delay", "jitter", "loss", "duplicate", "reorder"];

#[derive(Clone, Debug)]
pub(crate) struct Sweep {
    pub(crate) key: String,
    pub(super) values: Vec<String>,
}

impl FromStr for Sweep {
    type Err = &'static str;

    fn from_str(text: &str) -> std::result::Result<Sweep, &'static str> {
        let (key, values) = text.split_once('=').unwrap_or_default();
        let values = Vec::from_iter(values.split(',').map(|value| value.trim().to_owned()));
        if key.trim().is_empty() || values.iter().any(String::is_empty) {
            return Err("give a setting and its values, as in jitter=0,100us,1ms");
        }
        Ok(Sweep { key: key.trim().into(), values })
    }
}

impl Sweep {
    fn positive<T: FromStr + PartialOrd + Default>(&self, value: &str) -> Result<Option<T>> {
        let number = value.parse().ok().filter(|number| *number > T::default());
        let why = || {
            bad_input(format_args!("--sweep: {} takes numbers above 0, not `{value}`", self.key))
        };
        number.map(Some).ok_or_else(why)
    }

    /// Puts `value` where the key says: in the faults that name it, the load, every link, or the
    /// topology's `paxos`.
    pub(super) fn set(
        &self,
        value: &str,
        source: &mut Source,
        load: &mut Load,
        faults: &mut Vec<String>,
    ) -> Result {
        let (key, placeholder) = (self.key.as_str(), format!("{{{}}}", self.key));
        match key {
            _ if faults.iter().any(|line| line.contains(&placeholder)) => {
                faults.iter_mut().for_each(|line| *line = line.replace(&placeholder, value))
            }
            "rate" => load.rate = self.positive(value)?,
            "concurrency" => load.concurrency = self.positive(value)?,
            "size" => load.size = self.positive(value)?,
            _ if LINK_KEYS.contains(&key) => {
                faults.insert(0, format!("link all all --{key} {value}"))
            }
            _ => {
                let text = Text { text: format!("{key}: {value}"), lossy: false };
                let given: Paxos = Document::parse("--sweep", &text)?.read().map_err(|error| {
                    let others = LINK_KEYS.join(", ");
                    bad_input(format_args!(
                        "{error}\n  beside the keys of `paxos`, it takes rate, concurrency, size, {others}, and any {{key}} of a --fault"
                    ))
                })?;
                source.paxos = given.over(source.paxos);
            }
        }
        Ok(())
    }
}
