//! The primitives.

use super::{Abort, Pass, Result, Stop};
use crate::bits::Writer;
use crate::program::{Expr, Input, Primitive, Sourced};
use crate::switch::DROP_PORT;

impl<'a> Pass<'a> {
    pub(super) fn run(&mut self, body: &'a [Sourced<Primitive>]) -> Result {
        let mut at = 0;
        while let Some(statement) = body.get(at) {
            at += 1;
            match self.enter(statement).and_then(|primitive| self.primitive(primitive)) {
                Ok(jump) => at = jump.unwrap_or(at),
                Err(Stop::OutOfRange) => self.faults.note(self.source, "an index is out of range"),
                Err(stop) => return Err(stop),
            }
        }
        Ok(())
    }

    /// Returns where it jumps to.
    fn primitive(&mut self, primitive: &Primitive) -> Result<Option<usize>> {
        let program = self.program;
        match primitive {
            Primitive::Assign(place, expr) => self.assign(place, expr)?,
            Primitive::AssignElement(to, from) => self.assign_element(to, from)?,
            Primitive::AssignStack(to, from) => {
                self.assign_stack(&program.stacks[*to], &program.stacks[*from])?
            }
            Primitive::SetValid(element) => self.set_valid(element)?,
            Primitive::SetInvalid(element) => self.set_invalid(element)?,
            Primitive::Push(stack, count) | Primitive::Pop(stack, count) => {
                let count = self.index(count)?;
                self.shift(
                    &program.stacks[*stack],
                    count,
                    matches!(primitive, Primitive::Push(..)),
                )?
            }
            Primitive::Count(array, index) => {
                let cell =
                    program.counters[*array].cell(self.index(index)?).ok_or(Stop::OutOfRange)?;
                self.memory.count(cell, self.packet.frame.len() as u64);
            }
            Primitive::Meter { meter, index, colour } => {
                let index = Some(self.index(index)?).filter(|it| *it < program.meters[*meter].size);
                let result = self.meter(*meter, index.ok_or(Stop::OutOfRange)?);
                self.assign(colour, &Expr::Small(result.into()))?
            }
            Primitive::Hash { to, base, calculation, size } => {
                let (base, size) = (self.small(base)? as u64, self.small(size)? as u64);
                let result = (self.hash(*calculation)? % size.max(1)).wrapping_add(base);
                self.assign(to, &Expr::Small(result.into()))?
            }
            Primitive::Random { to, low, high } => {
                let range = self.small(low)? as u64..=self.small(high)? as u64;
                if !range.is_empty() {
                    let result = self.rng.u64(range);
                    self.assign(to, &Expr::Small(result.into()))?
                }
            }
            Primitive::Clone { session, keep } => {
                self.requests.clone = Some((self.small(session)? as u64 & 0x7fff, *keep))
            }
            Primitive::Resubmit(keep) => self.requests.resubmit = Some(*keep),
            Primitive::Recirculate(keep) => self.requests.recirculate = Some(*keep),
            Primitive::Truncate(length) => {
                let length = self.index(length)?;
                self.packet.truncated = Some(length.min(self.packet.truncated.unwrap_or(length)));
            }
            Primitive::Drop => {
                program.standard.egress_spec.set(&mut self.packet.phv, DROP_PORT.into());
                program.standard.mcast_grp.set(&mut self.packet.phv, 0);
            }
            Primitive::Exit => self.requests.exit = true,
            Primitive::Assert(condition) if !self.holds(condition)? => {
                return Err(Stop::Abort(Abort::Assertion));
            }
            Primitive::JumpIfZero(condition, to) if !self.holds(condition)? => {
                return Ok(Some(*to));
            }
            Primitive::Extract(element, width) => {
                let header = self.header(element)?;
                self.extract(header, width.as_ref())?
            }
            Primitive::ExtractNext { stack, member, width } => {
                self.extract_next(&program.stacks[*stack], *member, width.as_ref())?
            }
            Primitive::Verify(condition, error) if !self.holds(condition)? => {
                return Err(Stop::Reject(self.small(error)? as u64));
            }
            Primitive::Advance(bits) => {
                let bytes = self.whole_bytes(bits)?;
                self.take(bytes)?;
            }
            Primitive::Assert(_)
            | Primitive::JumpIfZero(..)
            | Primitive::Verify(..)
            | Primitive::Nothing => {}
        }
        Ok(None)
    }

    pub(super) fn meter(&mut self, meter: usize, index: usize) -> u64 {
        let size =
            if self.program.meters[meter].counts_bytes { self.packet.frame.len() } else { 1 };
        self.settings.meters[meter].colour(index, self.now_us, size as u64)
    }

    pub(super) fn hash(&mut self, index: usize) -> Result<u64> {
        let (headers, calculation) = (&self.program.headers, &self.program.calculations[index]);
        let work = calculation.inputs.iter().map(|input| match input {
            Input::Field(_, field) => field.words().len(),
            Input::Constant(limbs, _) => limbs.len(),
            Input::Header(header) => headers[*header].words.len(),
        });
        let payload = if calculation.with_payload { self.packet.payload.clone() } else { 0..0 };
        self.spend(8 * work.sum::<usize>() + payload.len())?;
        let (phv, hashed) = (&self.packet.phv, &mut self.scratch.hashed);
        hashed.clear();
        let mut writer = Writer::new(hashed);
        for input in &calculation.inputs {
            match input {
                Input::Field(header, _) | Input::Header(header)
                    if !headers[*header].is_valid(phv) => {}
                Input::Field(_, field) => writer.put_limbs(&phv[field.words()], field.width(phv)),
                Input::Header(header) => headers[*header].emit(phv, &mut writer),
                Input::Constant(limbs, bits) => writer.put_limbs(limbs, *bits),
            }
        }
        writer.finish();
        hashed.extend_from_slice(&self.scratch.bytes[payload]);
        Ok(self.settings.algorithms[index].of(hashed))
    }
}
