//! Registers, counters, meters, hashes, checksums and field lists.

use super::json::{Json, Result};
use super::{Kind, Loader};
use crate::bits;
use crate::hash::Algorithm;
use crate::memory::{Array, LOG_WORDS};
use crate::number::to_limbs;
use crate::program::{Calculation, Checksum, Expr, Input, MeterArray};

const MOST_ARRAY_WORDS: usize = 1 << 27;
const MOST_CONSTANT_BITS: usize = 4096;

impl Loader {
    fn array(&mut self, json: Json<'_>, bits: usize) -> Result<Array> {
        let (size, at) = (json.get("size").size()?, LOG_WORDS + self.program.array_words);
        self.program.array_words += size * bits::limbs(bits);
        if self.program.array_words > MOST_ARRAY_WORDS {
            return Err(json.refuse(
                "the registers and counters take more than 1 GiB, at 8 bytes or more for each cell",
            ));
        }
        Ok(Array { name: json.name()?, bits, size, at })
    }

    /// Returns its index.
    pub(super) fn calculation(&mut self, json: Json<'_>, name: String) -> Result<usize> {
        let algo = json.get("algo").text()?;
        let unsupported =
            || json.refuse(format_args!("the hash algorithm `{algo}` is not supported"));
        let algorithm = Algorithm::named(algo).ok_or_else(unsupported)?;
        let (mut inputs, mut with_payload) = (Vec::new(), false);
        for input in json.get("input").items()? {
            let value = input.get("value");
            match input.get("type").text()? {
                "field" => inputs
                    .push(self.field(value).map(|(header, field)| Input::Field(header, field))?),
                "header" => inputs.push(Input::Header(self.find(Kind::Header, value)?)),
                "hexstr" => match input.get("bitwidth").width()? {
                    bits @ ..=MOST_CONSTANT_BITS => {
                        inputs.push(Input::Constant(to_limbs(&value.number()?, bits), bits))
                    }
                    _ => {
                        return Err(input.refuse(format_args!(
                            "a hashed constant may have {MOST_CONSTANT_BITS} bits"
                        )));
                    }
                },
                "payload" => with_payload = true,
                other => {
                    return Err(input.refuse(format_args!("`{other}` is not supported in a hash")));
                }
            }
        }
        self.program.calculations.push(Calculation { name, algorithm, inputs, with_payload });
        Ok(self.program.calculations.len() - 1)
    }

    fn checksum(&mut self, json: Json<'_>) -> Result<Checksum> {
        if !json.get("type").is("generic") {
            return Err(json.refuse("only checksums of the type `generic` are supported"));
        }
        let (header, field) = self.field(json.get("target"))?;
        let condition = json.get("if_cond").given();
        Ok(Checksum {
            header,
            field,
            calculation: self.find(Kind::Calculation, json.get("calculation"))?,
            condition: self.sourced(json, |this| {
                condition.map_or(Ok(Expr::Small(1)), |it| this.expression(it))
            })?,
            verify: json.get("verify").flag(true),
            update: json.get("update").flag(true),
        })
    }

    pub(super) fn externs(&mut self, root: Json<'_>) -> Result {
        for (index, json) in root.get("register_arrays").items()?.into_iter().enumerate() {
            let array = self.array(json, json.get("bitwidth").width()?)?;
            self.define(Kind::Register, json.get("name"), index)?;
            self.program.registers.push(array);
        }
        for json in root.get("counter_arrays").items()? {
            if !json.get("is_direct").flag(false) {
                let array = self.array(json, 128)?;
                self.define(Kind::Counter, json.get("name"), self.program.counters.len())?;
                self.program.counters.push(array);
            }
        }
        for (index, json) in root.get("meter_arrays").items()?.into_iter().enumerate() {
            let is_direct = json.get("is_direct").flag(false);
            let target = is_direct.then(|| self.field(json.get("result_target"))).transpose()?;
            self.define(Kind::Meter, json.get("name"), index)?;
            self.program.meters.push(MeterArray {
                name: json.name()?,
                size: if is_direct { usize::MAX } else { json.get("size").size()? },
                counts_bytes: json.get("type").is("bytes"),
                target: target.map(|it| it.1),
            });
        }
        for json in root.get("calculations").items()? {
            let index = self.calculation(json, json.name()?)?;
            self.define(Kind::Calculation, json.get("name"), index)?;
        }
        self.program.checksums = root.get("checksums").each(|json| self.checksum(json))?;
        self.program.field_lists.push(Vec::new());
        for json in root.get("field_lists").items()? {
            let fields =
                json.get("elements").items()?.into_iter().filter(|it| it.get("type").is("field"));
            let fields =
                fields.map(|it| Ok(self.field(it.get("value"))?.1)).collect::<Result<_>>()?;
            self.define(Kind::FieldList, json.get("id"), self.program.field_lists.len())?;
            self.program.field_lists.push(fields);
        }
        Ok(())
    }
}
