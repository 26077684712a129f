//! Laying out the PHV: headers, unions, stacks, and the fields that the switch itself uses.

use std::collections::HashMap;

use super::json::{Json, Result};
use super::{Kind, Loader, Scope};
use crate::bits;
use crate::program::{Field, Header, Stack, Standard};

const MOST_PHV_WORDS: usize = 1 << 17;
const MOST_IN_A_UNION: usize = 256;

impl Loader {
    /// Returns the first of so many new words.
    fn reserve(&mut self, json: Json<'_>, words: usize) -> Result<usize> {
        let at = self.program.blank.len();
        if at + words > MOST_PHV_WORDS {
            return Err(json.refuse("the headers and metadata take more than 1 MiB"));
        }
        self.program.blank.resize(at + words, 0);
        Ok(at)
    }

    fn header(&mut self, instance: Json<'_>, kind: Json<'_>) -> Result<Header> {
        let (valid, declared) = (self.reserve(instance, 1)?, kind.get("fields"));
        let is_varbit = |field: Json<'_>| field.at(1).is("*");
        let widths =
            declared.each(|field| if is_varbit(field) { Ok(0) } else { field.at(1).width() })?;
        let (fixed_bits, metadata) = (widths.iter().sum(), instance.get("metadata").flag(false));
        if !metadata && fixed_bits % 8 != 0 {
            return Err(kind.refuse(format_args!(
                "a header of {fixed_bits} bits is no whole number of bytes"
            )));
        }
        let fields = declared.each(|field| {
            let varbit = is_varbit(field);
            let bits = match kind.get("max_length").given() {
                _ if !varbit => field.at(1).width()?,
                Some(most) => (most.size()?.min(65_535) * 8).saturating_sub(fixed_bits),
                None => 8 * 1500,
            };
            let at =
                self.reserve(kind, bits::limbs(bits) + usize::from(varbit))? + usize::from(varbit);
            Ok(Field {
                at,
                bits,
                varbit,
                signed: field.at(2).flag(false),
                saturating: field.at(3).flag(false),
            })
        })?;
        if !metadata && fields.iter().filter(|field| field.varbit).count() > 1 {
            return Err(kind.refuse("a header may have one varbit only"));
        }
        self.program.blank[valid] = metadata.into();
        Ok(Header {
            name: instance.name()?,
            type_name: kind.name()?,
            metadata,
            field_names: declared.each(|field| field.at(0).text().map(Into::into))?,
            fields,
            words: valid..self.program.blank.len(),
            fixed_bits,
            length: None,
            rivals: Vec::new(),
        })
    }

    pub(super) fn headers(&mut self, root: Json<'_>) -> Result {
        // Only one action runs at a time, so all keep their parameters in the same words. The word
        // after them is the field of no bits.
        let parameters = root.get("actions").each(|action| {
            let limbs = action
                .get("runtime_data")
                .each(|it| it.get("bitwidth").width().map(bits::limbs))?;
            Ok(limbs.iter().sum::<usize>())
        })?;
        self.reserve(root, parameters.into_iter().max().unwrap_or(0))?;
        let nothing = Field { at: self.reserve(root, 1)?, ..Field::default() };

        let kinds = root.get("header_types").items()?;
        for (index, kind) in kinds.iter().enumerate() {
            self.define(Kind::HeaderType, kind.get("name"), index)?;
        }
        let (mut header_ids, mut union_ids) = (HashMap::new(), HashMap::new());
        for (index, instance) in root.get("headers").items()?.into_iter().enumerate() {
            let kind = kinds[self.find(Kind::HeaderType, instance.get("header_type"))?];
            let header = self.header(instance, kind)?;
            self.program.headers.push(header);
            self.program.elements.push(vec![index]);
            self.define(Kind::Header, instance.get("name"), index)?;
            header_ids.insert(instance.get("id").size()?, index);
            self.scope = Scope::Header(index);
            let length =
                kind.get("length_exp").given().map(|it| self.expression(it)).transpose()?;
            // Or one header's length could cost more than any packet may.
            if self.cost > MOST_PHV_WORDS {
                return Err(kind.refuse("the lengths of the headers take too much arithmetic"));
            }
            (self.program.headers[index].length, self.scope) = (length, Scope::None);
        }
        let by_id = |ids: &HashMap<usize, usize>, list: Json<'_>| {
            list.each(|id| {
                ids.get(&id.size()?).copied().ok_or_else(|| id.refuse("an id names no header"))
            })
        };
        for union in root.get("header_unions").items()? {
            let (members, index) =
                (by_id(&header_ids, union.get("header_ids"))?, self.program.elements.len());
            if members.len() > MOST_IN_A_UNION {
                return Err(
                    union.refuse(format_args!("a union may have {MOST_IN_A_UNION} members"))
                );
            }
            for member in &members {
                self.program.headers[*member].rivals =
                    members.iter().copied().filter(|it| it != member).collect();
            }
            self.program.elements.push(members);
            self.define(Kind::Union, union.get("name"), index)?;
            union_ids.insert(union.get("id").size()?, index);
        }
        let lists = [
            ("header_stacks", "header_ids", header_ids),
            ("header_union_stacks", "header_union_ids", union_ids),
        ];
        for (list, key, ids) in lists {
            for stack in root.get(list).items()? {
                let (elements, next) = (by_id(&ids, stack.get(key))?, self.reserve(stack, 1)?);
                self.define(Kind::Stack, stack.get("name"), self.program.stacks.len())?;
                self.program.stacks.push(Stack { elements, next });
            }
        }
        self.standard(root, nothing)
    }

    fn field_of(&self, header: usize, name: &str) -> Option<Field> {
        let header = &self.program.headers[header];
        if name == "$valid$" {
            return Some(Field { at: header.words.start, bits: 1, ..Field::default() });
        }
        header.field_names.iter().position(|known| known == name).map(|at| header.fields[at])
    }

    /// The header and the field that a pair of names stands for.
    pub(super) fn field(&self, names: Json<'_>) -> Result<(usize, Field)> {
        let (header, name) = (self.find(Kind::Header, names.at(0))?, names.at(1).text()?);
        let unknown = || {
            names
                .refuse(format_args!("{} has no field `{name}`", self.program.headers[header].name))
        };
        Ok((header, self.field_of(header, name).ok_or_else(unknown)?))
    }

    fn standard(&mut self, root: Json<'_>, nothing: Field) -> Result {
        let aliases = root.get("field_aliases").items()?;
        let find = |header: &str, name: &str| {
            let alias = aliases.iter().find(|alias| alias.at(0).is(&format!("{header}.{name}")));
            let direct = || self.field_of(*self.names.get(&(Kind::Header, header.into()))?, name);
            alias.and_then(|alias| self.field(alias.at(1)).ok()).map(|it| it.1).or_else(direct)
        };
        let required = |name: &str| {
            find("standard_metadata", name).ok_or_else(|| {
                root.refuse(format_args!(
                    "it lacks standard_metadata.{name}, so it is not for v1model"
                ))
            })
        };
        let optional = |header: &str, name: &str| find(header, name).unwrap_or(nothing);
        self.program.standard = Standard {
            ingress_port: required("ingress_port")?,
            packet_length: required("packet_length")?,
            instance_type: required("instance_type")?,
            egress_spec: required("egress_spec")?,
            egress_port: required("egress_port")?,
            parser_error: optional("standard_metadata", "parser_error"),
            checksum_error: optional("standard_metadata", "checksum_error"),
            mcast_grp: optional("intrinsic_metadata", "mcast_grp"),
            egress_rid: optional("intrinsic_metadata", "egress_rid"),
            ingress_time: optional("intrinsic_metadata", "ingress_global_timestamp"),
            enqueue_time: optional("queueing_metadata", "enq_timestamp"),
            egress_time: optional("intrinsic_metadata", "egress_global_timestamp"),
        };
        Ok(())
    }
}
