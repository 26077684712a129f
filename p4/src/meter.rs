//! Meters of two rates and three colours.

use std::collections::BTreeMap;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Bucket {
    per_microsecond: f64,
    burst: f64,
    tokens: f64,
}

/// The committed bucket and the peak one.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Meter {
    buckets: [Bucket; 2],
    filled_us: u64,
}

impl Meter {
    /// Each rate with its burst.
    pub(crate) fn new(rates: [(f64, f64); 2]) -> Meter {
        let bucket = |(per_microsecond, burst)| Bucket { per_microsecond, burst, tokens: burst };
        Meter { buckets: rates.map(bucket), filled_us: 0 }
    }

    fn colour(&mut self, now_us: u64, size: f64) -> u64 {
        let elapsed = now_us.saturating_sub(std::mem::replace(&mut self.filled_us, now_us));
        for bucket in &mut self.buckets {
            bucket.tokens =
                bucket.burst.min(bucket.tokens + bucket.per_microsecond * elapsed as f64);
        }
        for (bucket, colour) in self.buckets.iter_mut().rev().zip([2, 1]) {
            if bucket.tokens < size {
                return colour;
            }
            bucket.tokens -= size;
        }
        0
    }
}

/// The cells of one array. Those that have no rates are green.
#[derive(Debug, Default)]
pub(crate) struct Meters {
    /// The rates of the cells that have none of their own.
    pub(crate) usual: Option<Meter>,
    pub(crate) cells: BTreeMap<usize, Meter>,
}

impl Meters {
    pub(crate) fn colour(&mut self, index: usize, now_us: u64, size: u64) -> u64 {
        let meter = match self.usual {
            Some(usual) => Some(self.cells.entry(index).or_insert(usual)),
            None => self.cells.get_mut(&index),
        };
        meter.map_or(0, |meter| meter.colour(now_us, size as f64))
    }
}
