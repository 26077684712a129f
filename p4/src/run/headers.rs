//! Whole headers, unions and stacks.

use super::{Abort, Pass, Result, Stop};
use crate::program::{Element, Header, Stack};

const NO_SUCH: Stop = Stop::Abort(Abort::NoSuchHeader);

impl<'a> Pass<'a> {
    fn resolve(&mut self, element: &Element) -> Result<usize> {
        let program = self.program;
        let found = match element {
            Element::Fixed(index) => Some(index),
            Element::At(stack, index) => program.stacks[*stack].elements.get(self.index(index)?),
            Element::Last(stack) => {
                let Stack { elements, next } = &program.stacks[*stack];
                let last = elements.get((self.packet.phv[*next] as usize).wrapping_sub(1));
                return last.copied().ok_or(Stop::Reject(program.errors.stack_out_of_bounds));
            }
            Element::Member(union, at) => program.elements[self.resolve(union)?].get(*at),
            Element::Choose(choice) => {
                let holds = self.holds(&choice.0)?;
                return self.resolve(&choice.1[usize::from(!holds)]);
            }
        };
        found.copied().ok_or(NO_SUCH)
    }

    pub(super) fn header(&mut self, element: &Element) -> Result<&'a Header> {
        self.program.headers.get(self.resolve(element)?).ok_or(NO_SUCH)
    }

    fn members(&self, element: usize) -> impl ExactSizeIterator<Item = &'a Header> + use<'a> {
        let program = self.program;
        program.elements[element].iter().map(|at| &program.headers[*at])
    }

    /// The headers of two elements side by side.
    fn pairs(
        &mut self,
        [one, other]: [usize; 2],
    ) -> Result<impl Iterator<Item = (&'a Header, &'a Header)> + use<'a>> {
        let size = |header: &Header| header.words.len();
        let alike = |(a, b): (&Header, &Header)| a.type_name == b.type_name;
        self.spend(self.members(one).map(size).sum())?;
        let fits = self.members(one).len() == self.members(other).len()
            && self.members(one).zip(self.members(other)).all(alike);
        fits.then(|| self.members(one).zip(self.members(other))).ok_or(NO_SUCH)
    }

    pub(super) fn is_valid(&mut self, element: &Element) -> Result<bool> {
        let mut members = self.resolve(element).map(|element| self.members(element))?;
        self.spend(members.len())?;
        Ok(members.any(|header| header.is_valid(&self.packet.phv)))
    }

    /// As on bmv2, two invalid headers differ.
    pub(super) fn are_same(&mut self, [one, other]: &[Element; 2]) -> Result<bool> {
        let both = [self.resolve(one)?, self.resolve(other)?];
        let (mut pairs, phv) = (self.pairs(both)?, &self.packet.phv);
        Ok(pairs.any(|(a, b)| a.is_valid(phv) && phv[a.words.clone()] == phv[b.words.clone()]))
    }

    pub(super) fn mark_valid(&mut self, header: &Header) -> Result {
        for rival in &header.rivals {
            self.packet.phv[self.program.headers[*rival].words.start] = 0;
        }
        self.packet.phv[header.words.start] = 1;
        self.spend(header.words.len() + header.rivals.len())
    }

    pub(super) fn set_valid(&mut self, element: &Element) -> Result {
        let header = self.header(element)?;
        if header.is_valid(&self.packet.phv) {
            return Ok(());
        }
        self.packet.phv[header.words.clone()].fill(0);
        self.packet.length = self.packet.length.wrapping_add(header.fixed_bits as u64 / 8);
        self.mark_valid(header)
    }

    pub(super) fn set_invalid(&mut self, element: &Element) -> Result {
        let header = self.header(element)?;
        if std::mem::take(&mut self.packet.phv[header.words.start]) != 0 {
            self.packet.length =
                self.packet.length.wrapping_sub(header.wire_bytes(&self.packet.phv) as u64);
        }
        self.spend(header.fields.len())
    }

    fn copy_element(&mut self, to: usize, from: usize) -> Result {
        for (to, from) in self.pairs([to, from])? {
            if from.is_valid(&self.packet.phv) {
                self.packet.phv.copy_within(from.words.clone(), to.words.start);
                self.mark_valid(to)?;
            } else {
                self.packet.phv[to.words.start] = 0;
            }
        }
        Ok(())
    }

    pub(super) fn assign_element(&mut self, to: &Element, from: &Element) -> Result {
        let (to, from) = (self.resolve(to)?, self.resolve(from)?);
        self.copy_element(to, from)
    }

    pub(super) fn assign_stack(&mut self, to: &Stack, from: &Stack) -> Result {
        self.packet.phv[to.next] = self.packet.phv[from.next];
        self.spend(to.elements.len())?;
        to.elements
            .iter()
            .zip(&from.elements)
            .try_for_each(|(to, from)| self.copy_element(*to, *from))
    }

    /// Moves the elements towards the end for a push, or else towards the front.
    pub(super) fn shift(&mut self, stack: &Stack, count: usize, is_push: bool) -> Result {
        let (size, next) = (stack.elements.len(), &mut self.packet.phv[stack.next]);
        let count = count.min(size);
        *next = if is_push {
            (*next + count as u64).min(size as u64)
        } else {
            next.saturating_sub(count as u64)
        };
        let element = |step: usize| stack.elements[if is_push { size - 1 - step } else { step }];
        self.spend(size)?;
        for step in 0..size {
            if step + count < size {
                for (a, b) in self.pairs([element(step), element(step + count)])? {
                    a.words
                        .clone()
                        .zip(b.words.clone())
                        .for_each(|(a, b)| self.packet.phv.swap(a, b));
                }
            } else {
                self.members(element(step))
                    .for_each(|header| self.packet.phv[header.words.start] = 0);
            }
        }
        Ok(())
    }
}
