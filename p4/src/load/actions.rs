//! Actions, and the primitives that they and the parser's states are made of.

use super::expressions::{binary, operator};
use super::json::{Json, Result};
use super::{Kind, Loader, Scope};
use crate::bits;
use crate::program::{Action, Expr, Field, Operator, Place, Primitive, Sourced};

impl Loader {
    pub(super) fn actions(&mut self, root: Json<'_>) -> Result {
        for (index, action) in root.get("actions").items()?.into_iter().enumerate() {
            let mut next = 0;
            let parameters = action.get("runtime_data").each(|parameter| {
                let (at, bits) = (next, parameter.get("bitwidth").width()?);
                next += bits::limbs(bits);
                Ok((parameter.name()?, Field { at, bits, ..Field::default() }))
            })?;
            self.define(Kind::Action, action.get("id"), index)?;
            self.program.actions.push(Action {
                name: action.name()?,
                parameters,
                body: Vec::new(),
            });
            self.scope = Scope::Action(index);
            self.program.actions[index].body = self.body(action.get("primitives"))?;
        }
        self.scope = Scope::None;
        Ok(())
    }

    pub(super) fn body(&mut self, list: Json<'_>) -> Result<Vec<Sourced<Primitive>>> {
        list.each(|mut json| {
            if json.get("op").is("primitive") {
                json = json.get("parameters").at(0);
            }
            self.sourced(json, |this| this.primitive(json))
        })
    }

    fn constant(&mut self, json: Json<'_>) -> Result<usize> {
        match self.expression(json)? {
            Expr::Small(number @ 0..=0xffff_ffff) => Ok(number as usize),
            _ => Err(json.refuse("this must be a small constant")),
        }
    }

    /// No list, or one that is not declared, keeps nothing.
    fn field_list(&mut self, json: Json<'_>) -> Result<usize> {
        let id = json.given().map(|json| self.constant(json)).transpose()?;
        Ok(id
            .and_then(|id| self.names.get(&(Kind::FieldList, id.to_string())).copied())
            .unwrap_or(0))
    }

    fn extract(&mut self, target: Json<'_>, width: Json<'_>) -> Result<Primitive> {
        let width = width.given().map(|width| self.expression(width)).transpose()?;
        let name = target.get("value");
        Ok(match target.get("type").text()? {
            "stack" => {
                Primitive::ExtractNext { stack: self.find(Kind::Stack, name)?, member: 0, width }
            }
            "union_stack" => {
                let stack = self.find(Kind::Stack, name.at(0))?;
                Primitive::ExtractNext { stack, member: self.member(stack, name.at(1))?, width }
            }
            _ => Primitive::Extract(self.element(target)?, width),
        })
    }

    fn primitive(&mut self, json: Json<'_>) -> Result<Primitive> {
        use Primitive::*;
        let [a, b, c, d] = [0, 1, 2, 3].map(|at| json.get("parameters").at(at));
        let name = json.get("op").text()?;
        Ok(match name {
            "assign" | "modify_field" | "set" | "assign_VL" if c.given().is_none() => {
                Assign(self.place(a)?, self.expression(b)?)
            }
            "register_read" => {
                let cell = Place::Register(
                    self.find(Kind::Register, b.get("value"))?,
                    self.expression(c)?,
                );
                Assign(self.place(a)?, Expr::Read(Box::new(cell)))
            }
            "register_write" => {
                let cell = Place::Register(
                    self.find(Kind::Register, a.get("value"))?,
                    self.expression(b)?,
                );
                Assign(cell, self.expression(c)?)
            }
            "assign_header" | "copy_header" | "assign_union" => {
                AssignElement(self.element(a)?, self.element(b)?)
            }
            "assign_header_stack" | "assign_union_stack" => {
                AssignStack(self.stack(a)?, self.stack(b)?)
            }
            "add_header" => SetValid(self.element(a)?),
            "remove_header" => SetInvalid(self.element(a)?),
            "push" => Push(self.stack(a)?, self.expression(b)?),
            "pop" => Pop(self.stack(a)?, self.expression(b)?),
            "count" => Count(self.find(Kind::Counter, a.get("value"))?, self.expression(b)?),
            "execute_meter" => Meter {
                meter: self.find(Kind::Meter, a.get("value"))?,
                index: self.expression(b)?,
                colour: self.place(c)?,
            },
            "modify_field_with_hash_based_offset" => Hash {
                to: self.place(a)?,
                base: self.expression(b)?,
                calculation: self.find(Kind::Calculation, c.get("value"))?,
                size: self.expression(d)?,
            },
            "modify_field_rng_uniform" => {
                Random { to: self.place(a)?, low: self.expression(b)?, high: self.expression(c)? }
            }
            "clone_ingress_pkt_to_egress" | "clone_egress_pkt_to_egress" => {
                Clone { session: self.expression(a)?, keep: self.field_list(b)? }
            }
            "resubmit" => Resubmit(self.field_list(a)?),
            "recirculate" => Recirculate(self.field_list(a)?),
            "truncate" => Truncate(self.expression(a)?),
            "drop" | "mark_to_drop" => Drop,
            "exit" => Exit,
            "assert" | "assume" => Assert(self.expression(a)?),
            "_jump" => JumpIfZero(Expr::Small(0), self.constant(a)?),
            "_jump_if_zero" => JumpIfZero(self.expression(a)?, self.constant(b)?),
            "no_op" | "generate_digest" | "log_msg" => Nothing,
            "extract" | "extract_VL" => self.extract(a, b)?,
            "verify" => Verify(self.expression(a)?, self.expression(b)?),
            "advance" => Advance(self.expression(a)?),
            "shift" => Advance(match a.size() {
                Ok(bytes) => Expr::Small(8 * bytes as i128),
                Err(_) => binary(Operator::Multiply, self.expression(a)?, Expr::Small(8)),
            }),
            _ => {
                let unsupported =
                    || json.refuse(format_args!("the primitive `{name}` is not supported"));
                let operator = operator(name).ok_or_else(unsupported)?;
                let [left, right] = if name.ends_with("_field") { [a, b] } else { [b, c] };
                Assign(
                    self.place(a)?,
                    binary(operator, self.expression(left)?, self.expression(right)?),
                )
            }
        })
    }
}
