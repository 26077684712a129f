//! bmv2 computes without bounds, and cuts a result to size only when it stores it. Nearly all
//! results fit an `i128`, so each expression is tried with that before it gets a `BigInt`.

use std::ops::{BitAnd, BitOr, BitXor, Not};

use num_bigint::{BigInt, BigUint, Sign};
use num_traits::{CheckedAdd, CheckedDiv, CheckedMul, CheckedSub, Signed, ToPrimitive};

use crate::bits;

/// The widest field or result.
pub(crate) const MOST_BITS: usize = 1 << 19;

pub(crate) trait Number:
    Clone
    + Ord
    + Signed
    + From<i128>
    + ToPrimitive
    + CheckedAdd
    + CheckedSub
    + CheckedMul
    + CheckedDiv
    + BitAnd<Output = Self>
    + BitOr<Output = Self>
    + BitXor<Output = Self>
    + Not<Output = Self>
{
    fn from_big(big: &BigInt) -> Option<Self>;
    fn from_limbs(limbs: impl Iterator<Item = u64>) -> Option<Self>;
    /// In two's complement, for as long as it is asked.
    fn to_limbs(&self) -> impl Iterator<Item = u64>;
    fn shift_left(self, by: usize) -> Option<Self>;
    fn shift_right(self, by: usize) -> Self;
    /// What working with it costs, beyond a small number.
    fn weight(&self) -> usize;
}

impl Number for i128 {
    fn from_big(big: &BigInt) -> Option<i128> {
        big.to_i128()
    }

    fn from_limbs(mut limbs: impl Iterator<Item = u64>) -> Option<i128> {
        let [low, high] = [(); 2].map(|()| u128::from(limbs.next().unwrap_or(0)));
        i128::try_from(high << 64 | low).ok().filter(|_| limbs.all(|limb| limb == 0))
    }

    fn to_limbs(&self) -> impl Iterator<Item = u64> {
        let sign = std::iter::repeat((self >> 127) as u64);
        [*self as u64, (self >> 64) as u64].into_iter().chain(sign)
    }

    fn shift_left(self, by: usize) -> Option<i128> {
        (by < 127 && self << by >> by == self).then(|| self << by)
    }

    fn shift_right(self, by: usize) -> i128 {
        self >> by.min(127)
    }

    fn weight(&self) -> usize {
        0
    }
}

impl Number for BigInt {
    fn from_big(big: &BigInt) -> Option<BigInt> {
        Some(big.clone())
    }

    fn from_limbs(limbs: impl Iterator<Item = u64>) -> Option<BigInt> {
        let bytes = Vec::from_iter(limbs.flat_map(u64::to_le_bytes));
        Some(BigInt::from_bytes_le(Sign::Plus, &bytes))
    }

    fn to_limbs(&self) -> impl Iterator<Item = u64> {
        let (magnitude, flip) =
            if self.is_negative() { (!self, u64::MAX) } else { (self.clone(), 0) };
        let limbs = magnitude.to_u64_digits().1.into_iter().chain(std::iter::repeat(0));
        limbs.map(move |limb| limb ^ flip)
    }

    fn shift_left(self, by: usize) -> Option<BigInt> {
        (by <= MOST_BITS).then(|| self << by)
    }

    fn shift_right(self, by: usize) -> BigInt {
        self >> by
    }

    fn weight(&self) -> usize {
        self.bits() as usize / 64 + 8
    }
}

/// The lowest and the highest number of a width.
pub(crate) fn range<N: Number>(bits: usize, signed: bool) -> Option<(N, N)> {
    let span = N::one().shift_left(bits.saturating_sub(signed.into()))?;
    Some((if signed { -span.clone() } else { N::zero() }, span - N::one()))
}

/// The signed number of this width that has the same lowest bits.
pub(crate) fn wrap_signed<N: Number>(value: N, bits: usize) -> Option<N> {
    let mask: N = range(bits, false)?.1;
    let value = value & mask.clone();
    Some(if value > mask.clone().shift_right(1) { value | !mask } else { value })
}

/// The lowest `bits` of `value`.
pub(crate) fn to_limbs(value: &impl Number, bits: usize) -> Vec<u64> {
    let mut limbs = Vec::from_iter(value.to_limbs().take(bits::limbs(bits)));
    bits::truncate(&mut limbs, bits);
    limbs
}

/// A number in decimal, or with `0x`, `0o` or `0b`.
pub(crate) fn parse(text: &str) -> Option<BigInt> {
    let (sign, text) = text.strip_prefix('-').map_or((Sign::Plus, text), |it| (Sign::Minus, it));
    let radix = match text.get(..2) {
        Some("0x" | "0X") => 16,
        Some("0o" | "0O") => 8,
        Some("0b" | "0B") => 2,
        _ => 10,
    };
    let digits = if radix == 10 { text } else { &text[2..] };
    let magnitude = (digits.len() <= MOST_BITS / 4 && !digits.starts_with('+'))
        .then(|| BigUint::parse_bytes(digits.as_bytes(), radix))??;
    Some(BigInt::from_biguint(sign, magnitude))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_kinds_of_number_agree() {
        for small in [0, 1, -1, 127, 128, -129, 257, i128::MAX, i128::MIN, -1 << 64] {
            let big = BigInt::from(small);
            assert_eq!(to_limbs(&small, 200), to_limbs(&big, 200));
            assert_eq!(wrap_signed(small, 8), Some(i128::from(small as i8)));
            assert_eq!(wrap_signed(big.clone(), 8), Some(BigInt::from(small as i8)));
            assert_eq!(BigInt::from(small.shift_right(300)), big.shift_right(300));
        }
        assert_eq!(1_i128.shift_left(127), None);
    }
}
