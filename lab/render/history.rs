//! An operation of a history, as a line.

use std::borrow::Cow;
use std::io;

use serde_json::{Map, Value, json};

use super::Output;
use crate::base::show;
use crate::ops::records::Recorded;
use crate::record::check::model::kv_words;
use crate::topology::App;

fn json(Recorded { app, proposer, client, operation, .. }: &Recorded<'_>) -> Map<String, Value> {
    let mut json = Map::from_iter([("client".into(), format!("{:x}", client.0).into())]);
    let response = operation.answer.map(|(_, response)| response);
    let mut set = |key: &str, value: Value| _ = json.insert(key.into(), value);
    if let Some(words) = kv_words(operation.request).filter(|_| *app == App::Kv) {
        set("op", json!(words[0]));
        set("key", json!(words[1]));
        set("value", json!(words[2..].last()));
        if let [_, _, old, _] = &words[..] {
            set("old", json!(old));
        }
        set(
            "result",
            response.and_then(|response| serde_json::from_slice(response).ok()).unwrap_or_default(),
        );
    } else {
        set("op", "submit".into());
        set("key", Value::Null);
        set("value", Value::Null);
        set("result", Value::Null);
        show::put_bytes(&mut json, "value", operation.request);
        response.inspect(|response| show::put_bytes(&mut json, "result", response));
    }
    let rest = [
        ("start_ns", json!(operation.start.0)),
        ("end_ns", json!(operation.end.map(|end| end.0))),
        ("outcome", json!(if response.is_some() { "ok" } else { "unknown" })),
        ("instance", json!(operation.answer.map(|(instance, _)| instance))),
        ("proposer", json!(proposer)),
        ("sequence", json!(operation.sequence)),
    ];
    json.extend(rest.map(|(key, value)| (key.into(), value)));
    json
}

pub(super) fn print(out: &mut Output<'_>, recorded: &Recorded<'_>) -> io::Result<()> {
    if out.json {
        return show::json(out.to, &json(recorded));
    }
    let Recorded { app, proposer, operation, zero, .. } = recorded;
    let words = kv_words(operation.request).filter(|_| *app == App::Kv);
    let quoted = |word: &Cow<'_, str>| show::brief(word.as_bytes());
    let request = words.as_ref().map_or_else(
        || format!("submit {}", show::brief(operation.request)),
        |words| format!("{} {}", words[0], Vec::from_iter(words[1..].iter().map(quoted)).join(" ")),
    );
    write!(
        out.to,
        "{:11.6} s  {proposer}  {request}: ",
        operation.start.since(*zero).as_secs_f64()
    )?;
    let Some((instance, response)) = operation.answer else { return writeln!(out.to, "unknown") };
    let result = match serde_json::from_slice(response).ok().filter(|_| words.is_some()) {
        Some(Value::Bool(true)) => String::new(),
        Some(Value::Bool(false)) => ", changed nothing,".into(),
        Some(Value::Null) => ", found nothing,".into(),
        Some(Value::String(value)) => format!(", found {},", quoted(&value.into())),
        _ if response == operation.request => String::new(),
        _ => format!(", got {},", show::brief(response)),
    };
    let took =
        show::count(operation.end.unwrap_or_default().since(operation.start).as_micros() as u64);
    writeln!(out.to, "ok{result} in instance {instance} after {took} µs")
}
