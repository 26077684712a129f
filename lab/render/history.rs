//! An operation of a history, as a line.

use std::io;

use serde_json::{Map, Value, json};

use super::Output;
use crate::base::show;
use crate::ops::records::Recorded;
use crate::record::check::model::kv_words;
use crate::topology::App;

fn json(Recorded { app, proposer, client, operation }: &Recorded<'_>) -> Map<String, Value> {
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
    let Recorded { proposer, operation, .. } = recorded;
    write!(out.to, "{proposer} {} {} ", operation.sequence, show::brief(operation.request))?;
    let took = operation.end.unwrap_or_default().since(operation.start).as_micros();
    match operation.answer {
        Some((instance, response)) => {
            writeln!(out.to, "ok {} in instance {instance} after {took} µs", show::brief(response))
        }
        None => writeln!(out.to, "unknown"),
    }
}
