//! The arguments of a command.

use std::net::{Ipv4Addr, Ipv6Addr};

use num_bigint::{BigInt, Sign};
use num_traits::{Signed, ToPrimitive};

use crate::number;

/// An error is its cause.
pub(super) type Result<T = ()> = std::result::Result<T, String>;

/// A number or an address that fits `bits`.
pub(super) fn value(word: &str, bits: usize) -> Result<BigInt> {
    let mac = || {
        let bytes = word.split(':').map(|byte| u8::from_str_radix(byte, 16).ok());
        bytes.collect::<Option<Vec<u8>>>().filter(|bytes| bytes.len() == 6)
    };
    let address = match bits {
        32 => word.parse::<Ipv4Addr>().ok().map(|it| it.octets().into()),
        48 => mac(),
        128 => word.parse::<Ipv6Addr>().ok().map(|it| it.octets().into()),
        _ => None,
    };
    let shown: String = word.chars().take(80).collect();
    match address
        .map(|bytes| BigInt::from_bytes_be(Sign::Plus, &bytes))
        .or_else(|| number::parse(word))
    {
        None => Err(format!("`{shown}` is no number, and no address of {bits} bits")),
        Some(it) if it.is_negative() || it.bits() > bits as u64 => {
            Err(format!("{shown} does not fit in {bits} bits"))
        }
        Some(number) => Ok(number),
    }
}

pub(super) struct Words<'a>(pub(super) &'a [&'a str]);

impl<'a> Words<'a> {
    pub(super) fn word(&mut self, what: &str) -> Result<&'a str> {
        self.0.split_off_first().copied().ok_or_else(|| format!("the {what} is missing"))
    }

    pub(super) fn number(&mut self, what: &str, bits: usize) -> Result<u64> {
        let number = value(self.word(what)?, bits).map_err(|why| format!("the {what}: {why}"))?;
        Ok(number.to_u64().unwrap_or(u64::MAX))
    }

    /// A number below `count`.
    pub(super) fn handle(&mut self, what: &str, count: usize) -> Result<usize> {
        match self.number(what, 32)? as usize {
            handle if handle < count => Ok(handle),
            handle => Err(format!("there is no {what} {handle}")),
        }
    }

    /// Passes over `word`, if it comes next.
    pub(super) fn skip(&mut self, word: &str) -> bool {
        self.0.first() == Some(&word) && self.0.split_off_first().is_some()
    }
}
