//! Ingress and egress.

use super::{Pass, Requests, Result, Step};
use crate::program::Node;
use crate::table::{Outcome, Table};

/// A bound on what one packet's trace holds.
const MOST_STEPS: usize = 1000;

impl Pass<'_> {
    pub(crate) fn control(&mut self, mut next: Option<usize>) -> Result {
        let program = self.program;
        self.requests = Requests::default();
        while let Some(node) = next.filter(|_| !self.requests.exit) {
            next = match &program.nodes[node] {
                Node::Table(table) => self.apply(*table)?,
                Node::If(condition, branches) => {
                    let condition = self.enter(condition)?;
                    branches[usize::from(self.holds(condition)?)]
                }
                Node::Call(action, next) => {
                    self.note(None, false, Some(*action));
                    self.spend(1).and_then(|()| self.run(&program.actions[*action].body))?;
                    *next
                }
            };
        }
        Ok(())
    }

    fn note(&mut self, table: Option<&Table>, hit: bool, action: Option<usize>) {
        let Some(steps) = self.steps.as_mut().filter(|steps| steps.len() < MOST_STEPS) else {
            return;
        };
        // p4c wraps each call in a table of its own, and each run of statements in an action
        // too, which it names after a file and a line.
        let is_wrapper = table.is_some_and(|it| {
            it.name.starts_with("tbl_") && it.keys.is_empty() && it.fixed_default
        });
        let action = action.map(|at| self.program.actions[at].name.clone());
        let is_made_up = |name: &String| {
            !name.contains('.') && (name == "act" || name.ends_with(|it: char| it.is_ascii_digit()))
        };
        if !(is_wrapper && action.as_ref().is_some_and(is_made_up)) {
            steps.push(Step {
                table: table.filter(|_| !is_wrapper).map(|it| it.name.clone()),
                hit,
                action,
            });
        }
    }

    /// The handle of the entry that the packet hits, which counts and meters it.
    fn look_up(&mut self, index: usize) -> Result<Option<usize>> {
        let (table, key) = (&self.program.tables[index], &mut self.scratch.key);
        key.clear();
        for part in &table.keys {
            key.extend(
                self.packet.phv[part.field.words()].iter().zip(&part.mask).map(|(a, b)| a & b),
            );
        }
        let work = key.len() * (1 + self.settings.tables[index].scanned() / 4);
        self.spend(work)?;
        let entries = &mut self.settings.tables[index];
        let Some(handle) = entries.find(table, &self.scratch.key) else { return Ok(None) };
        if let Some(entry) = entries.get_mut(handle) {
            entry.packets += 1;
            entry.bytes += self.packet.frame.len() as u64;
        }
        if let Some((meter, target)) =
            table.meter.and_then(|it| Some((it, self.program.meters[it].target?)))
        {
            let colour = self.meter(meter, handle);
            target.set(&mut self.packet.phv, colour);
        }
        Ok(Some(handle))
    }

    /// Returns the node that follows.
    fn apply(&mut self, index: usize) -> Result<Option<usize>> {
        let (program, table) = (self.program, &self.program.tables[index]);
        let handle = if table.keys.is_empty() { None } else { self.look_up(index)? };
        let selector = table.profile.and_then(|it| program.profiles[it].selector);
        let hash = selector.map_or(Ok(0), |calculation| self.hash(calculation))?;
        let entries = &mut self.settings.tables[index];
        let outcome = match handle {
            Some(handle) => entries.get_mut(handle).map(|entry| &entry.outcome),
            None => entries.default.as_ref(),
        };
        let members = table.profile.map(|it| &self.settings.profiles[it]);
        let call = outcome.and_then(|outcome| match outcome {
            Outcome::Call(call) => Some(call),
            Outcome::Member(member) => members?.calls.get(*member),
            Outcome::Group(group) => members?.choose(*group, hash),
        });
        let (action, data) = call.map_or((None, &[][..]), |call| (Some(call.action), &call.data));
        self.packet.phv[..data.len()].copy_from_slice(data);
        let work = 1 + data.len() + table.actions.len();
        self.spend(work)?;
        self.note(Some(table), handle.is_some(), action);
        if let Some(action) = action {
            self.run(&program.actions[action].body)?;
        }
        let by_action = || table.actions.iter().find(|it| Some(it.0) == action).map(|it| it.1);
        let by_hit = if handle.is_some() { table.after_hit } else { table.after_miss };
        Ok(by_hit.or_else(by_action).unwrap_or(table.after_nothing))
    }
}
