//! From bmv2's JSON to a [`Program`]. It reads p4c's format, and p4c-bm's of 2016.

mod actions;
mod controls;
mod expressions;
mod externs;
mod headers;
mod json;
mod parser;

use std::collections::HashMap;

use crate::error::Refusal;
use crate::program::{Program, Sourced};
use json::{Json, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Kind {
    HeaderType,
    Header,
    Union,
    Stack,
    Register,
    Counter,
    Meter,
    Calculation,
    FieldList,
    ValueSet,
    State,
    /// By id, since several may share a name.
    Action,
    Profile,
    Node,
}

/// What `local` and `runtime_data` stand for.
#[derive(Clone, Copy, Default)]
enum Scope {
    #[default]
    None,
    Action(usize),
    Header(usize),
}

#[derive(Default)]
struct Loader {
    program: Program,
    names: HashMap<(Kind, String), usize>,
    scope: Scope,
    /// The cost of all that has been loaded.
    cost: usize,
}

/// A string, or an id as one.
fn label(json: Json<'_>) -> Result<String> {
    json.size().map(|id| id.to_string()).or_else(|_| json.text().map(Into::into))
}

impl Loader {
    fn define(&mut self, kind: Kind, name: Json<'_>, index: usize) -> Result {
        let label = label(name)?;
        match self.names.insert((kind, label.clone()), index) {
            Some(_) => Err(name.refuse(format_args!("the {kind:?} `{label}` is defined twice"))),
            None => Ok(()),
        }
    }

    fn find(&self, kind: Kind, name: Json<'_>) -> Result<usize> {
        let key = (kind, label(name)?);
        let unknown = || name.refuse(format_args!("there is no {kind:?} `{}`", key.1));
        self.names.get(&key).copied().ok_or_else(unknown)
    }

    /// Null stands for none.
    fn find_any(&self, kind: Kind, name: Json<'_>) -> Result<Option<usize>> {
        name.given().map(|name| self.find(kind, name)).transpose()
    }

    fn sourced<T>(
        &mut self,
        json: Json<'_>,
        load: impl FnOnce(&mut Loader) -> Result<T>,
    ) -> Result<Sourced<T>> {
        let before = self.cost;
        let code = load(self)?;
        Ok(Sourced { code, source: json.source(), cost: 1 + self.cost - before })
    }
}

/// The item of a list that has this name.
fn named<'a>(root: Json<'a>, list: &'a str, name: &str) -> Result<Json<'a>> {
    let found = root.get(list).items()?.into_iter().find(|item| item.get("name").is(name));
    found.ok_or_else(|| {
        root.refuse(format_args!(
            "`{list}` has no `{name}`, so this is no v1model program for bmv2; compile one with `p4c-bm2-ss`"
        ))
    })
}

impl Program {
    /// Loads bmv2's JSON, or says what in it cannot be run.
    pub fn load(text: &str) -> std::result::Result<Program, Refusal> {
        let value = json::parse(text)?;
        let (root, mut loader) = (Json::new(&value), Loader::default());
        let parser = named(root, "parsers", "parser")?;
        if let Some(version) = root.get("__meta__").get("version").at(0).given()
            && version.size()? > 2
        {
            return Err(root.refuse("its format is newer than version 2; upgrade paxlab"));
        }
        if let Some(instance) = root.get("extern_instances").items()?.first() {
            let kind = instance.get("type").text()?;
            return Err(instance.refuse(format_args!("the extern `{kind}` is not supported")));
        }
        loader.headers(root)?;
        loader.externs(root)?;
        loader.actions(root)?;
        loader.parser(root, parser)?;
        loader.deparser(named(root, "deparsers", "deparser")?)?;
        loader.program.ingress = loader.control(root, named(root, "pipelines", "ingress")?)?;
        loader.program.egress = loader.control(root, named(root, "pipelines", "egress")?)?;
        Ok(loader.program)
    }
}
