//! A loaded program, in which every name has become an index.
//!
//! A packet's headers and metadata are one array of words, the packet header vector (PHV).

use std::ops::Range;

use num_bigint::BigInt;

use crate::bits;
use crate::error::Source;
use crate::hash::Algorithm;
use crate::memory::Array;
use crate::table::Table;

/// Where a field's limbs are in the PHV.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Field {
    pub(crate) at: usize,
    /// For a varbit, the most.
    pub(crate) bits: usize,
    pub(crate) signed: bool,
    pub(crate) saturating: bool,
    /// Its present width is in the word before its limbs.
    pub(crate) varbit: bool,
}

impl Field {
    pub(crate) fn words(&self) -> Range<usize> {
        self.at..self.at + bits::limbs(self.bits)
    }

    pub(crate) fn width(&self, phv: &[u64]) -> usize {
        if self.varbit { (phv[self.at - 1] as usize).min(self.bits) } else { self.bits }
    }

    /// Stores a number of up to 64 bits.
    pub(crate) fn set(&self, phv: &mut [u64], value: u64) {
        let limbs = &mut phv[self.words()];
        limbs[0] = value;
        bits::truncate(limbs, self.bits.min(64));
    }
}

/// A header or a metadata struct.
#[derive(Debug)]
pub struct Header {
    /// The instance's name.
    pub name: String,
    /// Its type's name.
    pub type_name: String,
    /// Whether it is never on the wire.
    pub metadata: bool,
    pub(crate) field_names: Vec<String>,
    pub(crate) fields: Vec<Field>,
    /// The first is its validity.
    pub(crate) words: Range<usize>,
    /// Without a varbit.
    pub(crate) fixed_bits: usize,
    /// The width of its varbit, from its earlier fields, as P4-14 gives it.
    pub(crate) length: Option<Expr>,
    /// The other members of its union.
    pub(crate) rivals: Vec<usize>,
}

impl Header {
    /// Each field's name and width.
    pub fn widths(&self) -> impl Iterator<Item = (&str, usize)> {
        self.field_names.iter().zip(&self.fields).map(|(name, field)| (&name[..], field.bits))
    }

    pub(crate) fn is_valid(&self, phv: &[u64]) -> bool {
        phv[self.words.start] != 0
    }

    pub(crate) fn wire_bytes(&self, phv: &[u64]) -> usize {
        self.fields.iter().map(|field| field.width(phv)).sum::<usize>() / 8
    }

    pub(crate) fn emit(&self, phv: &[u64], writer: &mut bits::Writer<'_>) {
        for field in &self.fields {
            writer.put_limbs(&phv[field.words()], field.width(phv));
        }
    }
}

/// A stack of headers or of unions.
#[derive(Debug)]
pub(crate) struct Stack {
    pub(crate) elements: Vec<usize>,
    /// The word that counts those extracted.
    pub(crate) next: usize,
}

/// A header or a union, as an index of [`Program::elements`].
#[derive(Debug)]
pub(crate) enum Element {
    Fixed(usize),
    At(usize, Box<Expr>),
    Last(usize),
    /// One header of a union.
    Member(Box<Element>, usize),
    /// The first if the condition holds.
    Choose(Box<(Expr, [Element; 2])>),
}

/// What can be read and assigned.
#[derive(Debug)]
pub(crate) enum Place {
    Field(Field),
    Member(Element, usize),
    Register(usize, Expr),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Operator {
    Add,
    Subtract,
    Multiply,
    Divide,
    Modulo,
    ShiftLeft,
    ShiftRight,
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
    And,
    Or,
    Xor,
    /// These three take a width on the right.
    WrapSigned,
    SaturateSigned,
    SaturateUnsigned,
}

/// Truth is 1 and falsehood 0.
#[derive(Debug)]
pub(crate) enum Expr {
    Small(i128),
    Big(BigInt),
    /// An unsigned field of one limb.
    Word(usize),
    Read(Box<Place>),
    Lookahead {
        offset: usize,
        bits: usize,
    },
    Valid(Element),
    Same(Box<[Element; 2]>),
    Binary(Operator, Box<[Expr; 2]>),
    Choose(Box<[Expr; 3]>),
}

#[derive(Debug)]
pub(crate) enum Primitive {
    Assign(Place, Expr),
    AssignElement(Element, Element),
    AssignStack(usize, usize),
    SetValid(Element),
    SetInvalid(Element),
    Push(usize, Expr),
    Pop(usize, Expr),
    Count(usize, Expr),
    Meter {
        meter: usize,
        index: Expr,
        colour: Place,
    },
    Hash {
        to: Place,
        base: Expr,
        calculation: usize,
        size: Expr,
    },
    Random {
        to: Place,
        low: Expr,
        high: Expr,
    },
    /// The numbers are those of field lists.
    Clone {
        session: Expr,
        keep: usize,
    },
    Resubmit(usize),
    Recirculate(usize),
    Truncate(Expr),
    Drop,
    Exit,
    Assert(Expr),
    JumpIfZero(Expr, usize),
    /// A digest or a log message, which nobody here listens for.
    Nothing,
    Extract(Element, Option<Expr>),
    /// Into the next element of a stack; for a union, into this member.
    ExtractNext {
        stack: usize,
        member: usize,
        width: Option<Expr>,
    },
    Verify(Expr, Expr),
    Advance(Expr),
}

/// A piece of the program, with its line and a bound on the work of running it once.
#[derive(Debug)]
pub(crate) struct Sourced<T> {
    pub(crate) code: T,
    pub(crate) source: Option<Source>,
    pub(crate) cost: usize,
}

#[derive(Debug)]
pub(crate) struct Action {
    pub(crate) name: String,
    /// They lie in order from the PHV's start.
    pub(crate) parameters: Vec<(String, Field)>,
    pub(crate) body: Vec<Sourced<Primitive>>,
}

#[derive(Debug)]
pub(crate) enum Choice {
    Always,
    /// The key's limbs, under a mask.
    Value {
        value: Vec<u64>,
        mask: Vec<u64>,
    },
    /// The key's fields with no padding, under a mask.
    ValueSet {
        set: usize,
        mask: u128,
    },
}

#[derive(Debug)]
pub(crate) struct State {
    pub(crate) body: Vec<Sourced<Primitive>>,
    /// Each part with its width.
    pub(crate) key: Sourced<Vec<(Expr, usize)>>,
    pub(crate) transitions: Vec<(Choice, Option<usize>)>,
}

/// A step of a control. The numbers of other nodes are what follows.
#[derive(Debug)]
pub(crate) enum Node {
    Table(usize),
    If(Sourced<Expr>, [Option<usize>; 2]),
    Call(usize, Option<usize>),
}

#[derive(Debug)]
pub(crate) enum Input {
    /// Left out while that header is not valid.
    Field(usize, Field),
    Constant(Vec<u64>, usize),
    Header(usize),
}

#[derive(Debug)]
pub(crate) struct Calculation {
    pub(crate) name: String,
    pub(crate) algorithm: Algorithm,
    pub(crate) inputs: Vec<Input>,
    pub(crate) with_payload: bool,
}

#[derive(Debug)]
pub(crate) struct Checksum {
    pub(crate) header: usize,
    pub(crate) field: Field,
    pub(crate) calculation: usize,
    pub(crate) condition: Sourced<Expr>,
    pub(crate) verify: bool,
    pub(crate) update: bool,
}

#[derive(Debug)]
pub(crate) struct MeterArray {
    pub(crate) name: String,
    pub(crate) size: usize,
    pub(crate) counts_bytes: bool,
    /// Where a direct one puts its colour.
    pub(crate) target: Option<Field>,
}

#[derive(Debug)]
pub(crate) struct Profile {
    pub(crate) name: String,
    pub(crate) selector: Option<usize>,
}

/// The fields through which a program and the switch talk. Those that the program lacks are
/// fields of no bits.
#[derive(Debug, Default)]
pub(crate) struct Standard {
    pub(crate) ingress_port: Field,
    pub(crate) packet_length: Field,
    pub(crate) instance_type: Field,
    pub(crate) egress_spec: Field,
    pub(crate) egress_port: Field,
    pub(crate) parser_error: Field,
    pub(crate) checksum_error: Field,
    pub(crate) mcast_grp: Field,
    pub(crate) egress_rid: Field,
    pub(crate) ingress_time: Field,
    pub(crate) enqueue_time: Field,
    pub(crate) egress_time: Field,
}

/// The numbers that the program gives the errors that a parser raises by itself.
#[derive(Debug, Default)]
pub(crate) struct Errors {
    pub(crate) none: u64,
    pub(crate) packet_too_short: u64,
    pub(crate) stack_out_of_bounds: u64,
    pub(crate) header_too_short: u64,
    pub(crate) timeout: u64,
    pub(crate) invalid_argument: u64,
}

/// A program that is ready to run. Any number of switches may share one.
#[derive(Debug, Default)]
pub struct Program {
    /// Its headers and metadata.
    pub headers: Vec<Header>,
    /// Its register arrays.
    pub registers: Vec<Array>,
    /// Its counter arrays, but for the direct ones. A cell holds bytes above packets.
    pub counters: Vec<Array>,
    /// The words that those arrays take.
    pub(crate) array_words: usize,
    /// A PHV in which only metadata is valid.
    pub(crate) blank: Vec<u64>,
    /// The headers of each: first every header alone, then the unions.
    pub(crate) elements: Vec<Vec<usize>>,
    pub(crate) stacks: Vec<Stack>,
    pub(crate) standard: Standard,
    pub(crate) errors: Errors,
    pub(crate) states: Vec<State>,
    pub(crate) start: Option<usize>,
    /// Each with its width.
    pub(crate) value_sets: Vec<(String, usize)>,
    pub(crate) deparser: Vec<usize>,
    pub(crate) actions: Vec<Action>,
    pub(crate) tables: Vec<Table>,
    pub(crate) profiles: Vec<Profile>,
    pub(crate) nodes: Vec<Node>,
    pub(crate) ingress: Option<usize>,
    pub(crate) egress: Option<usize>,
    pub(crate) calculations: Vec<Calculation>,
    pub(crate) checksums: Vec<Checksum>,
    pub(crate) meters: Vec<MeterArray>,
    /// The first is empty.
    pub(crate) field_lists: Vec<Vec<Field>>,
}

/// The one of `names` that is `wanted`, or that ends with a dot and `wanted`.
pub fn find_name<'a>(
    kind: &str,
    wanted: &str,
    names: impl Iterator<Item = &'a str>,
) -> Result<usize, String> {
    let names = Vec::from_iter(names);
    let fits = |name: &str| name.strip_suffix(wanted).is_some_and(|rest| rest.ends_with('.'));
    let near = Vec::from_iter((0..names.len()).filter(|at| fits(names[*at])));
    match (names.iter().position(|name| *name == wanted), &near[..]) {
        (Some(at), _) | (None, &[at]) => Ok(at),
        (None, []) if names.is_empty() => {
            Err(format!("there is no {kind} `{wanted}`, nor any other"))
        }
        (None, []) => {
            let more = if names.len() > 12 { ", …" } else { "" };
            let some = names[..names.len().min(12)].join(", ");
            Err(format!("there is no {kind} `{wanted}`; there are {some}{more}"))
        }
        (None, [one, other, ..]) => {
            Err(format!("the {kind} `{wanted}` could be {} or {}", names[*one], names[*other]))
        }
    }
}

impl Program {
    /// The register array of this name, which may lack the names of its controls.
    pub fn register(&self, name: &str) -> Result<&Array, String> {
        let names = self.registers.iter().map(|it| &it.name[..]);
        Ok(&self.registers[find_name("register", name, names)?])
    }

    /// The same for a counter array.
    pub fn counter(&self, name: &str) -> Result<&Array, String> {
        let names = self.counters.iter().map(|it| &it.name[..]);
        Ok(&self.counters[find_name("counter", name, names)?])
    }
}
