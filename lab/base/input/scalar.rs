//! Durations, percentages, bandwidths and sizes, the same on the command line and in files.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::show;

/// A duration with its unit, such as `250ms` or `5s`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct Span(pub(crate) Duration);

impl Span {
    pub(crate) const LONGEST: Duration = Duration::from_secs(30 * 24 * 3600);
}

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Span, String> {
        let text = text.trim();
        match humantime::parse_duration(text) {
            _ if text != "0" && text.parse::<f64>().is_ok() => {
                Err(format!("the duration `{text}` has no unit; write {text}ms or {text}s"))
            }
            Ok(span) if span <= Span::LONGEST => Ok(Span(span)),
            Ok(_) => Err(format!("`{text}` is longer than the limit of 30 days")),
            Err(_) => Err(format!("`{text}` is not a duration; write one like 250ms or 5s")),
        }
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&show::duration(self.0))
    }
}

/// A share with its percent sign, such as `10%`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct Percent(pub(crate) f64);

impl FromStr for Percent {
    type Err = String;

    fn from_str(text: &str) -> Result<Percent, String> {
        let number = text.trim().strip_suffix('%').or((text == "0").then_some(text));
        match number.map(|number| number.trim().parse::<f64>()) {
            Some(Ok(share)) if (0.0..=100.0).contains(&share) => Ok(Percent(share)),
            _ => Err(format!(
                "`{text}` is not a percentage; write one from 0% to 100%, with the sign"
            )),
        }
    }
}

impl fmt::Display for Percent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}%", self.0)
    }
}

/// Bits a second with their unit, such as `10Mbit` or `1Gbit`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct Bandwidth(pub(crate) f64);

const PREFIXES: [(&str, f64); 5] = [("t", 1e12), ("g", 1e9), ("m", 1e6), ("k", 1e3), ("", 1.0)];

impl FromStr for Bandwidth {
    type Err = String;

    fn from_str(text: &str) -> Result<Bandwidth, String> {
        let text = text.trim();
        // To tc, `mbps` means megabytes, and to most people megabits. `Mbps` is bits everywhere.
        let lower = text.to_lowercase();
        let bits = ["bit/s", "bits", "bit"].iter().find_map(|unit| lower.strip_suffix(unit));
        let capital = text.ends_with("bps")
            && (text.contains(['K', 'M', 'G', 'T']) || text.ends_with("kbps"));
        let amount = bits.or(lower.strip_suffix("bps").filter(|_| capital)).and_then(|amount| {
            PREFIXES.iter().find_map(|(prefix, scale)| {
                Some(amount.strip_suffix(prefix)?.trim().parse::<f64>().ok()? * scale)
            })
        });
        match amount {
            Some(bits) if (64e3..=1e13).contains(&bits) => Ok(Bandwidth(bits)),
            Some(_) => {
                Err(format!("the bandwidth `{text}` is outside the limits of 64kbit and 10Tbit"))
            }
            None => Err(format!(
                "`{text}` is not a bandwidth in bits; write one like 500kbit, 10Mbit or 1Gbit"
            )),
        }
    }
}

impl fmt::Display for Bandwidth {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (prefix, scale) = PREFIXES.into_iter().find(|it| self.0 >= it.1).unwrap_or(("", 1.0));
        write!(f, "{}{}bit", self.0 / scale, prefix.to_uppercase().replace('K', "k"))
    }
}

/// Bytes with their unit, such as `64MiB` or `1GB`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct Size(pub(crate) u64);

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Size, String> {
        let text = text.trim();
        let (amount, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
        let unit = unit.to_lowercase();
        let scale = (1..).zip("kmgt".chars()).find_map(|(power, prefix)| {
            match unit.strip_prefix(prefix)? {
                "" | "i" | "ib" => Some(1024_f64.powi(power)),
                "b" => Some(1000_f64.powi(power)),
                _ => None,
            }
        });
        match (amount.trim().parse::<f64>(), scale.or((unit == "b").then_some(1.0))) {
            (Ok(amount), Some(scale)) if amount >= 0.0 => Ok(Size((amount * scale) as u64)),
            (Ok(_), _) if unit.is_empty() => {
                Err(format!("the size `{text}` has no unit; write {text}MiB or {text}B"))
            }
            _ => Err(format!("`{text}` is not a size; write one like 64MiB or 1GiB")),
        }
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = (self.0.trailing_zeros() / 10).min(4);
        write!(f, "{}{}", self.0 >> (10 * power), ["B", "KiB", "MiB", "GiB", "TiB"][power as usize])
    }
}

macro_rules! as_text {
    ($($type:ty),*) => {$(
        impl TryFrom<String> for $type {
            type Error = String;

            fn try_from(text: String) -> Result<$type, String> {
                text.parse()
            }
        }

        impl From<$type> for String {
            fn from(value: $type) -> String {
                value.to_string()
            }
        }
    )*};
}

as_text!(Span, Percent, Bandwidth, Size);
