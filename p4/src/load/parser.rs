//! The parser and the deparser.

use num_bigint::BigInt;
use num_traits::ToPrimitive;

use super::json::{Json, Result};
use super::{Kind, Loader};
use crate::bits;
use crate::number::to_limbs;
use crate::program::{Choice, Errors, Expr, State};

const MOST_KEY_BITS: usize = 4096;

/// A transition's value holds each part of the key in whole bytes. Gives the parts.
fn split<'a>(value: &'a BigInt, widths: &'a [usize]) -> impl Iterator<Item = (BigInt, usize)> + 'a {
    let mut below: usize = widths.iter().map(|bits| bits.next_multiple_of(8)).sum();
    widths.iter().map(move |bits| {
        below -= bits.next_multiple_of(8);
        (value >> below & ((BigInt::from(1) << bits) - 1), *bits)
    })
}

impl Loader {
    fn errors(&mut self, root: Json<'_>) -> Result {
        let declared =
            root.get("errors").each(|it| Ok((it.at(0).text()?, it.at(1).size()? as u64)))?;
        let mut spare = declared.iter().map(|it| it.1 + 1).max().unwrap_or(0)..;
        let names = [
            "NoError",
            "PacketTooShort",
            "NoMatch",
            "StackOutOfBounds",
            "HeaderTooShort",
            "ParserTimeout",
            "ParserInvalidArgument",
        ];
        let [
            none,
            packet_too_short,
            _,
            stack_out_of_bounds,
            header_too_short,
            timeout,
            invalid_argument,
        ] = names.map(|name| {
            declared
                .iter()
                .find(|it| it.0 == name)
                .map(|it| it.1)
                .or_else(|| spare.next())
                .unwrap_or(0)
        });
        self.program.errors = Errors {
            none,
            packet_too_short,
            stack_out_of_bounds,
            header_too_short,
            timeout,
            invalid_argument,
        };
        Ok(())
    }

    fn key_part(&mut self, json: Json<'_>) -> Result<(Expr, usize)> {
        let value = json.get("value");
        let bits = match json.get("type").text()? {
            "field" => self.field(value)?.1.bits,
            "stack_field" | "union_stack_field" => self.last_field(value)?.1.bits,
            "lookahead" => value.at(1).width()?,
            other => {
                return Err(json.refuse(format_args!("`{other}` is not supported in a select")));
            }
        };
        Ok((self.expression(json)?, bits))
    }

    fn choice(&self, json: Json<'_>, widths: &[usize]) -> Result<Choice> {
        let (kind, value) = (json.get("type"), json.get("value"));
        if kind.is("default") || value.is("default") {
            return Ok(Choice::Always);
        }
        let mask = json.get("mask").given().map_or(Ok((-1).into()), Json::number)?;
        if kind.is("parse_vset") {
            let mask =
                split(&mask, widths).fold(BigInt::ZERO, |all, (part, bits)| all << bits | part);
            let mask = mask.to_u128().filter(|_| widths.iter().sum::<usize>() < 128);
            let mask = mask.ok_or_else(|| json.refuse("a value set may have 127 bits"))?;
            return Ok(Choice::ValueSet { set: self.find(Kind::ValueSet, value)?, mask });
        }
        let limbs = |number: &BigInt| {
            split(number, widths).flat_map(|(part, bits)| to_limbs(&part, bits)).collect()
        };
        Ok(Choice::Value { value: limbs(&(value.number()? & &mask)), mask: limbs(&mask) })
    }

    fn state(&mut self, json: Json<'_>) -> Result<State> {
        let mut key =
            self.sourced(json, |this| json.get("transition_key").each(|part| this.key_part(part)))?;
        let widths = Vec::from_iter(key.code.iter().map(|part| part.1));
        let limbs: usize = widths.iter().map(|width| bits::limbs(*width)).sum();
        if limbs * 64 > MOST_KEY_BITS {
            return Err(
                json.refuse(format_args!("a select may have 64 parts, and {MOST_KEY_BITS} bits"))
            );
        }
        let transitions = json.get("transitions").each(|it| {
            Ok((self.choice(it, &widths)?, self.find_any(Kind::State, it.get("next_state"))?))
        })?;
        key.cost += transitions.len() * limbs;
        Ok(State { body: self.body(json.get("parser_ops"))?, key, transitions })
    }

    pub(super) fn parser(&mut self, root: Json<'_>, parser: Json<'_>) -> Result {
        self.errors(root)?;
        for (index, set) in root.get("parse_vsets").items()?.into_iter().enumerate() {
            self.define(Kind::ValueSet, set.get("name"), index)?;
            self.program.value_sets.push((set.name()?, set.get("compressed_bitwidth").width()?));
        }
        let states = parser.get("parse_states");
        for (index, state) in states.items()?.into_iter().enumerate() {
            self.define(Kind::State, state.get("name"), index)?;
        }
        self.program.states = states.each(|state| self.state(state))?;
        self.program.start = self.find_any(Kind::State, parser.get("init_state"))?;
        Ok(())
    }

    pub(super) fn deparser(&mut self, json: Json<'_>) -> Result {
        if let Some(primitive) = json.get("primitives").items()?.first() {
            return Err(primitive.refuse("a deparser may only emit"));
        }
        self.program.deparser = json.get("order").each(|name| self.find(Kind::Header, name))?;
        Ok(())
    }
}
