//! The commands that fill tables and action profiles.

use super::Settings;
use super::words::{Result, Words, value};
use crate::number::to_limbs;
use crate::program::{Program, find_name};
use crate::table::{Call, Key, Match, MatchKind, Outcome, Table};

const MOST_WORDS: usize = 1 << 25;

pub(super) fn find_table(program: &Program, name: &str) -> Result<usize> {
    find_name("table", name, program.tables.iter().map(|table| &table.name[..]))
}

pub(super) fn find_action(program: &Program, table: &Table, name: &str) -> Result<usize> {
    let names = table.actions.iter().map(|it| &program.actions[it.0].name[..]);
    let at = find_name("action", name, names).map_err(|why| format!("in {} {why}", table.name))?;
    Ok(table.actions[at].0)
}

fn read_match(key: &Key, word: &str) -> Result<Match> {
    let number = |word: &str| value(word, key.field.bits);
    let split =
        |by: &str, form: &str| word.split_once(by).ok_or_else(|| format!("write it as {form}"));
    Ok(match key.kind {
        MatchKind::Exact => Match::Exact(number(word)?),
        MatchKind::Lpm => {
            let (prefix, length) = split("/", "VALUE/LENGTH")?;
            Match::Prefix(
                number(prefix)?,
                length.parse().map_err(|_| "the prefix's length is no number")?,
            )
        }
        MatchKind::Ternary => split("&&&", "VALUE&&&MASK")
            .and_then(|(a, b)| Ok(Match::Masked(number(a)?, number(b)?)))?,
        MatchKind::Range => split("->", "LOW->HIGH")
            .and_then(|(a, b)| Ok(Match::Between(number(a)?, number(b)?)))?,
    })
}

/// Reads up to the arrow, and takes the priority off the end.
fn read_key(table: &Table, words: &mut Words<'_>) -> Result<(Vec<Match>, u64)> {
    let (name, given) = (&table.name, words.0.iter().position(|word| *word == "=>"));
    let given = given.ok_or("`=>` must follow the key, with spaces around it")?;
    if table.fixed_entries {
        return Err(format!("the entries of {name} are const in the program"));
    } else if given != table.keys.len() {
        let names = Vec::from_iter(table.keys.iter().map(|key| &key.name[..])).join(", ");
        return Err(format!(
            "the key of {name} has {} fields ({names}), not {given}",
            table.keys.len()
        ));
    }
    let read = |(key, word): (&Key, &&str)| {
        read_match(key, word).map_err(|why| format!("{}: {why}", key.name))
    };
    let matches = table.keys.iter().zip(words.0).map(read).collect::<Result<_>>()?;
    words.0 = &words.0[given + 1..];
    let priority = match words.0.split_last().filter(|_| table.takes_priority()) {
        Some((last, rest)) => Words(&[*last]).number("priority", 31).inspect(|_| words.0 = rest)?,
        None if table.takes_priority() => {
            return Err(format!("an entry of {name} ends with its priority"));
        }
        None => 0,
    };
    Ok((matches, priority))
}

/// Takes all the words that are left.
fn read_call(program: &Program, action: usize, words: &mut Words<'_>) -> Result<Call> {
    words.skip("=>");
    let (declared, given) = (&program.actions[action], std::mem::take(&mut words.0));
    if given.len() != declared.parameters.len() {
        let names = Vec::from_iter(declared.parameters.iter().map(|it| &it.0[..])).join(", ");
        return Err(format!("{}({names}) is given {} parameters", declared.name, given.len()));
    }
    let mut data = Vec::new();
    for ((name, field), word) in declared.parameters.iter().zip(given) {
        data.extend(to_limbs(
            &value(word, field.bits).map_err(|why| format!("{name}: {why}"))?,
            field.bits,
        ));
    }
    Ok(Call { action, data })
}

impl Settings {
    fn charge(&mut self, words: usize) -> Result {
        self.used_words += words;
        (self.used_words <= MOST_WORDS)
            .then_some(())
            .ok_or("the entries take more than 256 MiB".into())
    }

    /// The member or the group that `command` names.
    fn indirect(&self, table: &Table, command: &str, words: &mut Words<'_>) -> Result<Outcome> {
        let members = &self.profiles
            [table.profile.ok_or_else(|| format!("{} has no action profile", table.name))?];
        match command.ends_with("_with_group") {
            true => words.handle("group", members.groups.len()).map(Outcome::Group),
            false => words.handle("member", members.calls.len()).map(Outcome::Member),
        }
    }

    /// Returns the handle of an entry that it adds.
    pub(super) fn table(
        &mut self,
        program: &Program,
        command: &str,
        words: &mut Words<'_>,
    ) -> Result<Option<usize>> {
        let index = find_table(program, words.word("table")?)?;
        let table = &program.tables[index];
        let action = |words: &mut Words<'_>| match table.profile {
            Some(_) => Err(format!(
                "{} has an action profile; use the table_indirect commands",
                table.name
            )),
            None => find_action(program, table, words.word("action")?),
        };
        let no_entry = || format!("{} has no entry with that handle", table.name);
        match command {
            _ if command.contains("_default") && table.fixed_default => {
                return Err(format!(
                    "the default action of {} is const in the program",
                    table.name
                ));
            }
            "table_modify" | "table_delete" | "table_indirect_delete" | "table_clear"
                if table.fixed_entries =>
            {
                return Err(format!("the entries of {} are const in the program", table.name));
            }
            "table_add" | "table_indirect_add" | "table_indirect_add_with_group" => {
                let action = (command == "table_add").then(|| action(words)).transpose()?;
                let (matches, priority) = read_key(table, words)?;
                let outcome = match action {
                    Some(action) => Outcome::Call(read_call(program, action, words)?),
                    None => self.indirect(table, command, words)?,
                };
                let data = if let Outcome::Call(call) = &outcome { call.data.len() } else { 0 };
                self.charge(data + 4 * table.keys.iter().map(|key| key.mask.len()).sum::<usize>())?;
                return self.tables[index].add(table, &matches, priority, outcome).map(Some);
            }
            "table_set_default" => {
                self.tables[index].default =
                    Some(Outcome::Call(read_call(program, action(words)?, words)?))
            }
            "table_indirect_set_default" | "table_indirect_set_default_with_group" => {
                self.tables[index].default = Some(self.indirect(table, command, words)?)
            }
            "table_reset_default" | "table_indirect_reset_default" => {
                self.tables[index].default = table.initial.default.clone()
            }
            "table_modify" => {
                let (action, handle) = (action(words)?, words.number("handle", 32)? as usize);
                let call = read_call(program, action, words)?;
                self.charge(call.data.len())?;
                self.tables[index].get_mut(handle).ok_or_else(no_entry)?.outcome =
                    Outcome::Call(call);
            }
            "table_delete" | "table_indirect_delete" => self.tables[index]
                .remove(words.number("handle", 32)? as usize)
                .ok_or_else(no_entry)?,
            "table_clear" => self.tables[index].clear(),
            _ => {
                let (profile, verb) = (table.profile, command.strip_prefix("table_indirect_"));
                let (profile, verb) = profile
                    .zip(verb)
                    .ok_or_else(|| format!("`{command}` is not supported on {}", table.name))?;
                self.profile(program, profile, verb, words)?;
            }
        }
        Ok(None)
    }

    pub(super) fn profile(
        &mut self,
        program: &Program,
        index: usize,
        verb: &str,
        words: &mut Words<'_>,
    ) -> Result {
        let table = program.tables.iter().find(|table| table.profile == Some(index));
        let table = table.ok_or("no table uses this action profile")?;
        let members = &mut self.profiles[index];
        match verb {
            "create_member" | "modify_member" => {
                let action = find_action(program, table, words.word("action")?)?;
                let handle = (verb == "modify_member")
                    .then(|| words.handle("member", members.calls.len()))
                    .transpose()?;
                let call = read_call(program, action, words)?;
                let size = call.data.len();
                match handle {
                    Some(handle) => members.calls[handle] = call,
                    None => members.calls.push(call),
                }
                self.charge(size)?;
            }
            "create_group" if program.profiles[index].selector.is_none() => {
                return Err("only an action selector has groups".into());
            }
            "create_group" => members.groups.push(Vec::new()),
            "add_member_to_group" | "remove_member_from_group" => {
                let member = words.handle("member", members.calls.len())?;
                let group = words.handle("group", members.groups.len())?;
                let group = &mut members.groups[group];
                match (group.binary_search(&member), verb.starts_with("add")) {
                    (Err(at), true) => group.insert(at, member),
                    (Ok(at), false) => _ = group.remove(at),
                    (Ok(_), true) => {
                        return Err(format!("member {member} is in that group already"));
                    }
                    (Err(_), false) => return Err(format!("member {member} is not in that group")),
                }
            }
            _ => return Err(format!("`{verb}` is not supported on an action profile")),
        }
        Ok(())
    }
}
