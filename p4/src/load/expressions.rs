//! Expressions, and the places and headers that they name.

use num_traits::ToPrimitive;

use super::json::{Json, Result};
use super::{Kind, Loader, Scope};
use crate::bits;
use crate::program::{Element, Expr, Field, Operator, Place};

/// An operation or a typed value, without the wrappers that p4c puts around it.
fn bare(mut json: Json<'_>) -> Result<(&str, Json<'_>)> {
    while json.get("type").is("expression") {
        json = json.get("value");
    }
    match json.get("op").given() {
        Some(op) => Ok((op.text()?, json)),
        None => Ok((json.get("type").text()?, json.get("value"))),
    }
}

fn is_element(json: Json<'_>) -> bool {
    let kinds = [
        "header",
        "header_union",
        "dereference_header_stack",
        "dereference_union_stack",
        "access_union_header",
    ];
    let chooses = |kind: &str, json: Json<'_>| kind == "?" && is_element(json.get("left"));
    bare(json).is_ok_and(|(kind, json)| kinds.contains(&kind) || chooses(kind, json))
}

pub(super) fn binary(operator: Operator, left: Expr, right: Expr) -> Expr {
    Expr::Binary(operator, Box::new([left, right]))
}

pub(super) fn operator(name: &str) -> Option<Operator> {
    use Operator::*;
    Some(match name {
        "+" | "add" | "add_to_field" => Add,
        "-" | "subtract" | "subtract_from_field" => Subtract,
        "*" => Multiply,
        "/" => Divide,
        "%" => Modulo,
        "<<" | "shift_left" => ShiftLeft,
        ">>" | "shift_right" => ShiftRight,
        "==" => Equal,
        "!=" => NotEqual,
        "<" => Less,
        "<=" => LessOrEqual,
        ">" => Greater,
        ">=" => GreaterOrEqual,
        "&" | "bit_and" => And,
        "|" | "bit_or" => Or,
        "^" | "bit_xor" => Xor,
        "two_comp_mod" => WrapSigned,
        "sat_cast" => SaturateSigned,
        "usat_cast" => SaturateUnsigned,
        _ => return None,
    })
}

impl Loader {
    pub(super) fn stack(&self, json: Json<'_>) -> Result<usize> {
        self.find(Kind::Stack, bare(json)?.1)
    }

    pub(super) fn element(&mut self, json: Json<'_>) -> Result<Element> {
        let (kind, json) = bare(json)?;
        let (left, right) = (json.get("left"), json.get("right"));
        self.cost += 1;
        Ok(match kind {
            "header" | "regular" => Element::Fixed(self.find(Kind::Header, json)?),
            "header_union" => Element::Fixed(self.find(Kind::Union, json)?),
            "dereference_header_stack" | "dereference_union_stack" => {
                Element::At(self.stack(left)?, Box::new(self.expression(right)?))
            }
            "access_union_header" => Element::Member(Box::new(self.element(left)?), right.size()?),
            "?" => {
                let both = [self.element(left)?, self.element(right)?];
                Element::Choose(Box::new((self.expression(json.get("cond"))?, both)))
            }
            _ => return Err(json.refuse(format_args!("`{kind}` is not supported as a header"))),
        })
    }

    /// A field of the last header of a stack: the stack, a union's member if any, and the field.
    pub(super) fn last_field(&self, names: Json<'_>) -> Result<(Place, Field)> {
        let (stack, of_union) = (self.find(Kind::Stack, names.at(0))?, names.at(2).given());
        let member = if of_union.is_some() { self.member(stack, names.at(1))? } else { 0 };
        let name = of_union.unwrap_or(names.at(1)).text()?;
        let find = || {
            let first = &self.program.elements[*self.program.stacks[stack].elements.first()?];
            let header = &self.program.headers[*first.get(member)?];
            let at = header.field_names.iter().position(|known| known == name)?;
            Some((
                Place::Member(Element::Member(Box::new(Element::Last(stack)), member), at),
                header.fields[at],
            ))
        };
        find().ok_or_else(|| names.refuse(format_args!("the stack has no field `{name}`")))
    }

    /// The position of a member in the unions of a stack. p4c names each header after its member.
    pub(super) fn member(&self, stack: usize, name: Json<'_>) -> Result<usize> {
        let ending = format!(".{}", name.text()?);
        let union =
            self.program.stacks[stack].elements.first().map(|it| &self.program.elements[*it]);
        let at = union.and_then(|it| {
            it.iter().position(|it| self.program.headers[*it].name.ends_with(&ending))
        });
        at.ok_or_else(|| name.refuse(format_args!("the union has no member `{}`", &ending[1..])))
    }

    fn local(&self, json: Json<'_>) -> Result<Field> {
        let index = json.size()?;
        let field = match self.scope {
            Scope::Action(action) => {
                self.program.actions[action].parameters.get(index).map(|it| it.1)
            }
            Scope::Header(header) => self.program.headers[header].fields.get(index).copied(),
            Scope::None => None,
        };
        field.ok_or_else(|| json.refuse(format_args!("there is no parameter {index}")))
    }

    pub(super) fn place(&mut self, json: Json<'_>) -> Result<Place> {
        let (kind, json) = bare(json)?;
        self.cost += 1;
        Ok(match kind {
            "field" => Place::Field(self.field(json)?.1),
            "runtime_data" | "local" => Place::Field(self.local(json)?),
            "stack_field" | "union_stack_field" => self.last_field(json)?.0,
            "access_field" => {
                Place::Member(self.element(json.get("left"))?, json.get("right").size()?)
            }
            "register" => Place::Register(
                self.find(Kind::Register, json.at(0))?,
                self.expression(json.at(1))?,
            ),
            _ => {
                return Err(json.refuse(format_args!("`{kind}` is not supported in an expression")));
            }
        })
    }

    pub(super) fn expression(&mut self, whole: Json<'_>) -> Result<Expr> {
        let (kind, json) = bare(whole)?;
        let (left, right) = (json.get("left"), json.get("right"));
        let not = |expr: Expr| binary(Operator::Equal, expr, Expr::Small(0));
        let choose = |parts: [Expr; 3]| Expr::Choose(Box::new(parts));
        self.cost += 1;
        Ok(match kind {
            "hexstr" | "bool" => {
                let number = json.number()?;
                number.to_i128().map_or(Expr::Big(number), Expr::Small)
            }
            "lookahead" => {
                let (offset, bits) = (json.at(0).width()?, json.at(1).width()?);
                self.cost += bits::limbs(bits);
                Expr::Lookahead { offset, bits }
            }
            "valid" | "valid_union" => Expr::Valid(self.element(right)?),
            "==" | "!=" if is_element(left) => {
                let same = Expr::Same(Box::new([self.element(left)?, self.element(right)?]));
                if kind == "==" { same } else { not(same) }
            }
            "not" => not(self.expression(right)?),
            "b2d" => self.expression(right)?,
            "d2b" => binary(Operator::NotEqual, self.expression(right)?, Expr::Small(0)),
            "~" => binary(Operator::Xor, self.expression(right)?, Expr::Small(-1)),
            "-" if left.given().is_none() => {
                binary(Operator::Subtract, Expr::Small(0), self.expression(right)?)
            }
            "and" => choose([self.expression(left)?, self.expression(right)?, Expr::Small(0)]),
            "or" => choose([self.expression(left)?, Expr::Small(1), self.expression(right)?]),
            "?" => choose([
                self.expression(json.get("cond"))?,
                self.expression(left)?,
                self.expression(right)?,
            ]),
            "size_stack" | "last_stack_index" => {
                let size = Expr::Word(self.program.stacks[self.stack(right)?].next);
                binary(Operator::Subtract, size, Expr::Small((kind != "size_stack").into()))
            }
            _ => match operator(kind) {
                Some(operator) => binary(operator, self.expression(left)?, self.expression(right)?),
                None => match self.place(whole)? {
                    Place::Field(Field {
                        at, bits: ..=64, signed: false, varbit: false, ..
                    }) => Expr::Word(at),
                    place => Expr::Read(Box::new(place)),
                },
            },
        })
    }
}
