//! Ingress and egress: tables, conditions and calls.

use num_bigint::BigInt;

use super::json::{Json, Result};
use super::{Kind, Loader};
use crate::number::to_limbs;
use crate::program::{Field, Node, Profile};
use crate::table::{Call, Entries, Key, Match, MatchKind, Outcome, Table};

const MOST_KEY_WORDS: usize = 256;
const MOST_ENTRY_WORDS: usize = 1 << 25;

impl Loader {
    fn key(&self, json: Json<'_>) -> Result<Key> {
        let target = json.get("target");
        let (field, name) = if json.get("match_type").is("valid") && target.text().is_ok() {
            let at = self.program.headers[self.find(Kind::Header, target)?].words.start;
            (Field { at, bits: 1, ..Field::default() }, target.text()?.into())
        } else {
            (self.field(target)?.1, format!("{}.{}", target.at(0).text()?, target.at(1).text()?))
        };
        let kind = match json.get("match_type").text()? {
            "exact" | "valid" => MatchKind::Exact,
            "lpm" => MatchKind::Lpm,
            "ternary" | "optional" => MatchKind::Ternary,
            "range" => MatchKind::Range,
            other => {
                return Err(json.refuse(format_args!("the match kind `{other}` is not supported")));
            }
        };
        let mask = json.get("mask").given().map_or(Ok(BigInt::from(-1)), Json::number)?;
        Ok(Key {
            name: json.name().unwrap_or(name),
            kind,
            field,
            mask: to_limbs(&mask, field.bits),
        })
    }

    fn call(&mut self, json: Json<'_>, table: &Table) -> Result<Outcome> {
        let action = self.find(Kind::Action, json.get("action_id"))?;
        let (parameters, values) =
            (&self.program.actions[action].parameters, json.get("action_data").each(Json::number)?);
        if values.len() != parameters.len() || !table.actions.iter().any(|it| it.0 == action) {
            return Err(
                json.refuse("an entry's action does not fit the table, or its data the action")
            );
        }
        let data = Vec::from_iter(
            values.iter().zip(parameters).flat_map(|(value, it)| to_limbs(value, it.1.bits)),
        );
        self.cost += data.len() + 2 * table.keys.iter().map(|key| key.mask.len()).sum::<usize>();
        if self.cost > MOST_ENTRY_WORDS {
            return Err(json.refuse("the program's entries take more than 256 MiB"));
        }
        Ok(Outcome::Call(Call { action, data }))
    }

    fn entries(&mut self, json: Json<'_>, table: &Table) -> Result<Entries> {
        let mut entries = Entries::default();
        let default = json.get("default_entry");
        entries.default =
            default.has("action_data").then(|| self.call(default, table)).transpose()?;
        for entry in json.get("entries").items()? {
            let parts = entry.get("match_key").items()?;
            if parts.len() != table.keys.len() {
                return Err(entry.refuse("an entry's key does not fit the table"));
            }
            let read = |(key, part): (&Key, Json<'_>)| {
                let number = |name| part.get(name).number();
                Ok(match key.kind {
                    MatchKind::Exact => Match::Exact(number("key")?),
                    MatchKind::Lpm => {
                        Match::Prefix(number("key")?, part.get("prefix_length").size()?)
                    }
                    MatchKind::Ternary => Match::Masked(number("key")?, number("mask")?),
                    MatchKind::Range => Match::Between(number("start")?, number("end")?),
                })
            };
            let matches: Vec<Match> =
                table.keys.iter().zip(parts).map(read).collect::<Result<_>>()?;
            let priority = entry.get("priority").given().map_or(Ok(0), Json::size)? as u64;
            let outcome = self.call(entry.get("action_entry"), table)?;
            entries.add(table, &matches, priority, outcome).map_err(|why| entry.refuse(why))?;
        }
        Ok(entries)
    }

    fn profile(&mut self, json: Json<'_>, name: Json<'_>) -> Result {
        let selector = json.get("selector").given();
        let selector = selector.map(|it| self.calculation(it, String::new())).transpose()?;
        self.define(Kind::Profile, name, self.program.profiles.len())?;
        self.program.profiles.push(Profile { name: name.text()?.into(), selector });
        Ok(())
    }

    fn table(&mut self, root: Json<'_>, json: Json<'_>) -> Result<Table> {
        let (name, next) = (json.name()?, json.get("next_tables"));
        let actions = match json.get("action_ids").given() {
            Some(ids) => ids.each(|id| self.find(Kind::Action, id))?,
            None => json.get("actions").each(|name| {
                let found = self.program.actions.iter().position(|action| name.is(&action.name));
                found.ok_or_else(|| name.refuse("the table names an action that is not there"))
            })?,
        };
        let follow = |action: usize| {
            Ok((action, self.find_any(Kind::Node, next.get(&self.program.actions[action].name))?))
        };
        let actions = actions.into_iter().map(follow).collect::<Result<_>>()?;
        let after =
            |key| next.has(key).then(|| self.find_any(Kind::Node, next.get(key))).transpose();
        let (after_hit, after_miss) = (after("__HIT__")?, after("__MISS__")?);
        // The old format gave each table a profile of its own.
        let old_profile = json.get("act_prof_name").given();
        old_profile.map(|name| self.profile(json, name)).transpose()?;
        let counters = root.get("counter_arrays").items()?;
        let mut table = Table {
            keys: json.get("key").each(|key| self.key(key))?,
            size: json.get("max_size").size()?,
            actions,
            after_hit,
            after_miss,
            after_nothing: self.find_any(Kind::Node, json.get("base_default_next"))?,
            profile: self
                .find_any(Kind::Profile, old_profile.unwrap_or(json.get("action_profile")))?,
            meter: self.find_any(Kind::Meter, json.get("direct_meters"))?,
            counter: counters
                .iter()
                .find(|it| it.get("binding").is(&name))
                .map(|it| it.name())
                .transpose()?,
            initial: Entries::default(),
            fixed_entries: json.has("entries"),
            fixed_default: json.get("default_entry").get("action_entry_const").flag(false),
            name,
        };
        if table.keys.iter().map(|key| key.mask.len()).sum::<usize>() > MOST_KEY_WORDS {
            return Err(
                json.refuse(format_args!("a key may have {MOST_KEY_WORDS} words of 64 bits"))
            );
        } else if table.keys.iter().filter(|key| key.kind == MatchKind::Lpm).count() > 1 {
            return Err(json.refuse("a table may have one lpm key only"));
        }
        table.initial = self.entries(json, &table)?;
        Ok(table)
    }

    /// Returns its first node.
    pub(super) fn control(&mut self, root: Json<'_>, json: Json<'_>) -> Result<Option<usize>> {
        for profile in json.get("action_profiles").items()? {
            self.profile(profile, profile.get("name"))?;
        }
        let [tables, conditions, calls] =
            ["tables", "conditionals", "action_calls"].map(|key| json.get(key).items());
        let (tables, conditions, calls) = (tables?, conditions?, calls?);
        for (node, index) in
            tables.iter().chain(&conditions).chain(&calls).zip(self.program.nodes.len()..)
        {
            self.define(Kind::Node, node.get("name"), index)?;
        }
        for json in tables {
            let table = self.table(root, json)?;
            self.program.nodes.push(Node::Table(self.program.tables.len()));
            self.program.tables.push(table);
        }
        for json in conditions {
            let condition = self.sourced(json, |this| this.expression(json.get("expression")))?;
            let [no, yes] =
                ["false_next", "true_next"].map(|key| self.find_any(Kind::Node, json.get(key)));
            self.program.nodes.push(Node::If(condition, [no?, yes?]));
        }
        for json in calls {
            let action = self.find(Kind::Action, json.get("action_id"))?;
            self.program
                .nodes
                .push(Node::Call(action, self.find_any(Kind::Node, json.get("next_node"))?));
        }
        self.find_any(Kind::Node, json.get("init_table"))
    }
}
