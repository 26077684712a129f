//! Evaluating and assigning.

use std::ops::Range;

use num_bigint::BigInt;

use super::{Abort, Pass, Result, Stop};
use crate::bits;
use crate::number::{self, MOST_BITS, Number};
use crate::program::{Expr, Field, Operator, Place};

const ARITHMETIC: Stop = Stop::Abort(Abort::Arithmetic);

/// A place whose indices have been worked out.
pub(super) enum Location {
    Field(Field),
    /// Its words in memory, and its width.
    Cell(Range<usize>, usize),
}

impl Location {
    fn shape(&self) -> Field {
        match self {
            Location::Field(field) => *field,
            Location::Cell(_, bits) => Field { bits: *bits, ..Field::default() },
        }
    }
}

#[inline]
fn apply<N: Number>(operator: Operator, left: N, right: N) -> Result<N> {
    use Operator::*;
    let truth = |holds: bool| Some(N::from(holds.into()));
    let size = || right.to_usize().ok_or(ARITHMETIC);
    let result = match operator {
        Add => left.checked_add(&right),
        Subtract => left.checked_sub(&right),
        Multiply => left.checked_mul(&right),
        Divide | Modulo if !right.is_positive() => return Err(ARITHMETIC),
        Divide => Some(left / right),
        Modulo => Some(left % right),
        ShiftLeft => left.shift_left(size()?),
        ShiftRight => Some(left.shift_right(size()?)),
        Equal => truth(left == right),
        NotEqual => truth(left != right),
        Less => truth(left < right),
        LessOrEqual => truth(left <= right),
        Greater => truth(left > right),
        GreaterOrEqual => truth(left >= right),
        And => Some(left & right),
        Or => Some(left | right),
        Xor => Some(left ^ right),
        WrapSigned => number::wrap_signed(left, size()?),
        SaturateSigned | SaturateUnsigned => number::range(size()?, operator == SaturateSigned)
            .map(|(low, high)| left.clamp(low, high)),
    };
    result.ok_or(Stop::Overflow)
}

impl Pass<'_> {
    pub(super) fn locate(&mut self, place: &Place) -> Result<Location> {
        Ok(match place {
            Place::Field(field) => Location::Field(*field),
            Place::Member(element, at) => {
                let field = self.header(element)?.fields.get(*at);
                Location::Field(*field.ok_or(Stop::Abort(Abort::NoSuchHeader))?)
            }
            Place::Register(array, index) => {
                let array = &self.program.registers[*array];
                Location::Cell(array.cell(self.index(index)?).ok_or(Stop::OutOfRange)?, array.bits)
            }
        })
    }

    fn read<N: Number>(&mut self, place: &Place) -> Result<N> {
        let location = self.locate(place)?;
        self.spend(location.shape().bits / 64)?;
        let number = match location {
            Location::Field(field) => N::from_limbs(self.packet.phv[field.words()].iter().copied())
                .and_then(|it| {
                    if field.signed { number::wrap_signed(it, field.bits) } else { Some(it) }
                }),
            Location::Cell(words, _) => N::from_limbs(self.memory.read(words)),
        };
        number.ok_or(Stop::Overflow)
    }

    fn look_ahead<N: Number>(&mut self, offset: usize, bits: usize) -> Result<N> {
        let bytes = &self.scratch.bytes[self.packet.payload.clone()];
        if offset + bits > bytes.len() * 8 {
            return Err(Stop::Reject(self.program.errors.packet_too_short));
        }
        self.scratch.limbs.resize(bits::limbs(bits), 0);
        bits::read_limbs(bytes, offset, bits, &mut self.scratch.limbs);
        N::from_limbs(self.scratch.limbs.iter().copied()).ok_or(Stop::Overflow)
    }

    /// Most operands are leaves, which are not worth a call.
    #[inline(always)]
    fn operand<N: Number>(&mut self, expr: &Expr) -> Result<N> {
        match expr {
            Expr::Small(number) => Ok(N::from(*number)),
            Expr::Word(at) => Ok(N::from(self.packet.phv[*at].into())),
            _ => self.evaluate(expr),
        }
    }

    fn evaluate<N: Number>(&mut self, expr: &Expr) -> Result<N> {
        match expr {
            Expr::Small(number) => Ok(N::from(*number)),
            Expr::Big(number) => {
                self.spend(number.weight()).and(N::from_big(number).ok_or(Stop::Overflow))
            }
            Expr::Word(at) => Ok(N::from(self.packet.phv[*at].into())),
            Expr::Read(place) => self.read(place),
            Expr::Lookahead { offset, bits } => self.look_ahead(*offset, *bits),
            Expr::Valid(element) => Ok(N::from(self.is_valid(element)?.into())),
            Expr::Same(elements) => Ok(N::from(self.are_same(elements)?.into())),
            Expr::Binary(operator, operands) => {
                let (left, right): (N, N) =
                    (self.operand(&operands[0])?, self.operand(&operands[1])?);
                if matches!(operator, Operator::Multiply | Operator::Divide | Operator::Modulo) {
                    self.spend(left.weight() * right.weight() / 8)?;
                }
                let result = apply(*operator, left, right)?;
                if result.weight() > MOST_BITS / 16 {
                    return Err(ARITHMETIC);
                }
                self.spend(result.weight()).map(|()| result)
            }
            Expr::Choose(parts) => {
                let is_zero = self.operand::<N>(&parts[0])?.is_zero();
                self.operand(&parts[1 + usize::from(is_zero)])
            }
        }
    }

    #[cold]
    fn evaluate_big(&mut self, expr: &Expr) -> Result<BigInt> {
        self.evaluate(expr).map_err(|stop| if stop == Stop::Overflow { ARITHMETIC } else { stop })
    }

    /// The value of `expr`, or the greatest `i128` for one past all bounds.
    pub(super) fn small(&mut self, expr: &Expr) -> Result<i128> {
        match self.operand(expr) {
            Err(Stop::Overflow) => {
                Ok(i128::from_big(&self.evaluate_big(expr)?).unwrap_or(i128::MAX))
            }
            other => other,
        }
    }

    /// A number that is no `usize` is past the end of anything.
    pub(super) fn index(&mut self, expr: &Expr) -> Result<usize> {
        Ok(usize::try_from(self.small(expr)?).unwrap_or(usize::MAX))
    }

    pub(super) fn holds(&mut self, expr: &Expr) -> Result<bool> {
        Ok(self.small(expr)? != 0)
    }

    /// Leaves the lowest `bits` of `expr` in the scratch limbs.
    pub(super) fn stage(&mut self, expr: &Expr, bits: usize) -> Result {
        match self.operand::<i128>(expr) {
            Err(Stop::Overflow) => {
                self.evaluate_big(expr).map(|number| self.stage_number(&number, bits))
            }
            small => small.map(|number| self.stage_number(&number, bits)),
        }
    }

    fn stage_number(&mut self, number: &impl Number, bits: usize) {
        let limbs = &mut self.scratch.limbs;
        limbs.clear();
        limbs.extend(number.to_limbs().take(bits::limbs(bits)));
        bits::truncate(limbs, bits);
    }

    /// Stores the scratch limbs, which fit the place.
    fn store(&mut self, to: Location) -> Result {
        let limbs = &self.scratch.limbs;
        match to {
            Location::Field(field) => self.packet.phv[field.words()].copy_from_slice(limbs),
            Location::Cell(words, _) if self.memory.write_logged(words.clone(), limbs) => {}
            Location::Cell(..) => return Err(Stop::Abort(Abort::TooManyWrites)),
        }
        self.spend(self.scratch.limbs.len())
    }

    /// Copies limbs as they are, so that a wide value never becomes a number.
    fn copy(&mut self, to: Location, from: Location) -> Result {
        let (phv, limbs, shape) = (&mut self.packet.phv, &mut self.scratch.limbs, to.shape());
        limbs.clear();
        match &from {
            Location::Field(field) => limbs.extend_from_slice(&phv[field.words()]),
            Location::Cell(words, _) => limbs.extend(self.memory.read(words.clone())),
        }
        if shape.varbit && from.shape().varbit {
            phv[shape.at - 1] = from.shape().width(phv) as u64;
        }
        let read = limbs.len();
        limbs.resize(bits::limbs(shape.bits), 0);
        bits::truncate(limbs, shape.width(phv));
        self.spend(read).and_then(|()| self.store(to))
    }

    pub(super) fn assign(&mut self, place: &Place, expr: &Expr) -> Result {
        if let Place::Field(Field {
            at,
            bits: bits @ 1..=64,
            saturating: false,
            varbit: false,
            ..
        }) = *place
        {
            match self.operand::<i128>(expr) {
                Err(Stop::Overflow) => {}
                small => {
                    return small
                        .map(|it| self.packet.phv[at] = it as u64 & u64::MAX >> (64 - bits));
                }
            }
        }
        let to = self.locate(place)?;
        let shape = to.shape();
        if shape.saturating {
            let (low, high) = number::range(shape.bits, shape.signed).ok_or(ARITHMETIC)?;
            let number = self.evaluate_big(expr)?.clamp(low, high);
            self.stage_number(&number, shape.bits);
            return self.store(to);
        }
        if let Expr::Read(from) = expr
            && let from = self.locate(from)?
            && !from.shape().signed
        {
            return self.copy(to, from);
        }
        self.stage(expr, shape.bits)?;
        bits::truncate(&mut self.scratch.limbs, shape.width(&self.packet.phv));
        self.store(to)
    }
}
