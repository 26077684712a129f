//! From a frame to headers and back, with the checksums.

use std::ops::Range;

use super::{Abort, Pass, Result, Stop};
use crate::bits::{self, Writer};
use crate::number::Number;
use crate::program::{Choice, Expr, Header, Stack, State};

/// More than a state for each byte of the longest frame.
const MOST_STATES: usize = 70_000;

impl<'a> Pass<'a> {
    pub(super) fn whole_bytes(&mut self, bits: &Expr) -> Result<usize> {
        let bits = self.index(bits)?;
        let invalid = Stop::Reject(self.program.errors.invalid_argument);
        bits.is_multiple_of(8).then_some(bits / 8).ok_or(invalid)
    }

    /// Takes so many bytes off the payload. Returns where they start.
    pub(super) fn take(&mut self, bytes: usize) -> Result<usize> {
        if bytes > self.packet.payload.len() {
            return Err(Stop::Reject(self.program.errors.packet_too_short));
        }
        self.packet.payload.start += bytes;
        Ok(self.packet.payload.start - bytes)
    }

    /// Fills the fields of `header` from the payload, which holds them.
    fn fill(&mut self, header: &Header, fields: Range<usize>) {
        let (bytes, phv) = (&self.scratch.bytes, &mut self.packet.phv);
        let mut at = self.packet.payload.start * 8;
        for field in &header.fields[fields] {
            let width = field.width(phv);
            match field.bits {
                1..=64 if !field.varbit => phv[field.at] = bits::read(bytes, at, width),
                _ => bits::read_limbs(bytes, at, width, &mut phv[field.words()]),
            }
            at += width;
        }
    }

    pub(super) fn extract(&mut self, header: &Header, width: Option<&Expr>) -> Result {
        let (errors, mut size) = (&self.program.errors, header.fixed_bits.div_ceil(8));
        let too_short = Stop::Reject(errors.packet_too_short);
        if size > self.packet.payload.len() {
            return Err(too_short);
        } else if header.metadata {
            return Err(Stop::Abort(Abort::NoSuchHeader));
        }
        if let Some(at) = header.fields.iter().position(|field| field.varbit) {
            if width.is_none() {
                self.fill(header, 0..at);
            }
            let more = width.or(header.length.as_ref()).map_or(Ok(0), |it| self.whole_bytes(it))?;
            size += more;
            if size > self.packet.payload.len() {
                return Err(too_short);
            } else if more * 8 > header.fields[at].bits {
                return Err(Stop::Reject(errors.header_too_short));
            }
            self.packet.phv[header.fields[at].at - 1] = more as u64 * 8;
        }
        self.fill(header, 0..header.fields.len());
        self.take(size).and_then(|_| self.mark_valid(header))
    }

    pub(super) fn extract_next(
        &mut self,
        stack: &Stack,
        member: usize,
        width: Option<&Expr>,
    ) -> Result {
        let program = self.program;
        let next = stack.elements.get(self.packet.phv[stack.next] as usize);
        let next = next.ok_or(Stop::Reject(program.errors.stack_out_of_bounds))?;
        let header = program.elements[*next].get(member).ok_or(Stop::Abort(Abort::NoSuchHeader))?;
        self.extract(&program.headers[*header], width)?;
        self.packet.phv[stack.next] += 1;
        Ok(())
    }

    fn transition(&mut self, state: &'a State) -> Result<Option<usize>> {
        let mut packed = 0_u128;
        self.scratch.key.clear();
        for (part, bits) in self.enter(&state.key)? {
            self.stage(part, *bits)?;
            let low = i128::from_limbs(self.scratch.limbs.iter().copied()).unwrap_or(0);
            packed = packed.unbounded_shl(*bits as u32) | low as u128;
            self.scratch.key.extend_from_slice(&self.scratch.limbs);
        }
        for (choice, next) in &state.transitions {
            let is_taken = match choice {
                Choice::Always => true,
                Choice::Value { value, mask } => self
                    .scratch
                    .key
                    .iter()
                    .zip(mask)
                    .map(|(have, mask)| have & mask)
                    .eq(value.iter().copied()),
                Choice::ValueSet { set, mask } => {
                    self.spend(self.settings.value_sets[*set].len())?;
                    self.settings.value_sets[*set].iter().any(|value| (value ^ packed) & mask == 0)
                }
            };
            if is_taken {
                return Ok(*next);
            }
        }
        Ok(None)
    }

    fn walk(&mut self) -> Result {
        let mut next = self.program.start;
        for _ in 0..MOST_STATES {
            let Some(state) = next.map(|at| &self.program.states[at]) else { return Ok(()) };
            self.run(&state.body)?;
            next = self.transition(state)?;
        }
        self.faults.note(self.source, "the parser loops without end");
        Err(Stop::Reject(self.program.errors.timeout))
    }

    pub(crate) fn parse(&mut self) -> Result {
        let program = self.program;
        self.packet.payload = self.packet.frame.clone();
        let error = match self.walk() {
            Ok(()) => program.errors.none,
            Err(Stop::Reject(error)) => error,
            Err(stop) => return Err(stop),
        };
        program.standard.parser_error.set(&mut self.packet.phv, error);
        let mut is_wrong = false;
        for checksum in program.checksums.iter().filter(|it| it.verify) {
            let condition = self.enter(&checksum.condition)?;
            if program.headers[checksum.header].is_valid(&self.packet.phv)
                && self.holds(condition)?
            {
                is_wrong |= self.hash(checksum.calculation)? != self.packet.phv[checksum.field.at];
            }
        }
        program.standard.checksum_error.set(&mut self.packet.phv, is_wrong.into());
        Ok(())
    }

    /// Returns where the new frame is.
    pub(crate) fn deparse(&mut self) -> Result<Range<usize>> {
        let program = self.program;
        for checksum in program.checksums.iter().filter(|it| it.update) {
            if self.enter(&checksum.condition).and_then(|condition| self.holds(condition))? {
                let sum = self.hash(checksum.calculation)?;
                checksum.field.set(&mut self.packet.phv, sum);
            }
        }
        let headers = || program.deparser.iter().map(|at| &program.headers[*at]);
        self.spend(
            headers().map(|it| it.words.len()).sum::<usize>() + self.packet.payload.len() / 8,
        )?;
        let (bytes, phv) = (&mut self.scratch.bytes, &self.packet.phv);
        let start = bytes.len();
        let mut writer = Writer::new(bytes);
        headers().filter(|it| it.is_valid(phv)).for_each(|it| it.emit(phv, &mut writer));
        writer.finish();
        bytes.extend_from_within(self.packet.payload.clone());
        Ok(start..start + (bytes.len() - start).min(self.packet.truncated.unwrap_or(usize::MAX)))
    }
}
