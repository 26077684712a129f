//! The key-value store over HTTP, on each proposer of an `app: kv` lab.

use std::io;
use std::net::{Ipv4Addr, TcpListener};
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::{RawQuery, State};
use axum::http::StatusCode;
use axum::routing::{get, post};
use futures_util::StreamExt;
use paxlab_hosts::internal::KvOp;
use paxlab_hosts::{Proposer, SubmitError};
use paxlab_nic::internal::during;
use serde_json::Value;

pub(crate) const PORT: u16 = 8080;
const TIMEOUT: Duration = Duration::from_secs(3);
/// The largest value, with every byte percent-encoded.
const BODY_BYTES: usize = 256 << 10;

type Reply<T = String> = Result<T, (StatusCode, String)>;

pub(crate) fn bind() -> crate::base::error::Result<TcpListener> {
    Ok(TcpListener::bind((Ipv4Addr::UNSPECIFIED, PORT))
        .map_err(during(format_args!("listen on port {PORT}")))?)
}

pub(crate) fn serve(listener: TcpListener, proposer: Proposer) -> io::Result<()> {
    let routes =
        Router::new().route("/put", post(put)).route("/get", get(read)).route("/cas", post(cas));
    crate::base::http::serve(listener, routes.with_state(proposer))
}

/// Reads even a body that is too long to its end. Closing on unread bytes would reset the
/// connection, and the client might never see the answer.
async fn whole(body: Body) -> Reply<Vec<u8>> {
    let (mut chunks, mut form) = (body.into_data_stream(), Vec::new());
    while let Some(chunk) = chunks.next().await {
        form.extend(chunk.map_err(|error| (StatusCode::BAD_REQUEST, error.to_string()))?);
        form.truncate(BODY_BYTES + 1);
    }
    if form.len() > BODY_BYTES {
        return Err((StatusCode::PAYLOAD_TOO_LARGE, "the request is longer than any value".into()));
    }
    Ok(form)
}

/// The named fields of a URL-encoded form. Bytes that are no UTF-8 are refused, not replaced.
fn fields<const N: usize>(form: &[u8], names: [&str; N]) -> Reply<[String; N]> {
    let refuse = |why: String| (StatusCode::BAD_REQUEST, why);
    if percent_encoding::percent_decode(form).decode_utf8().is_err() {
        return Err(refuse("keys and values must be UTF-8".into()));
    }
    let mut values = names.map(|_| String::new());
    for (name, value) in names.iter().zip(&mut values) {
        let found = form_urlencoded::parse(form).find(|(field, _)| field == name);
        *value = found
            .ok_or_else(|| refuse(format!("the URL-encoded field `{name}` is missing")))?
            .1
            .into();
    }
    Ok(values)
}

async fn decide(proposer: &Proposer, operation: KvOp<'_>) -> Reply<Value> {
    let response =
        proposer.submit_async(&operation.encode(), TIMEOUT).await.map_err(|error| match error {
            SubmitError::TooLong { .. } | SubmitError::NoRoom { .. } => {
                (StatusCode::PAYLOAD_TOO_LARGE, error.to_string())
            }
            _ => (StatusCode::SERVICE_UNAVAILABLE, error.to_string()),
        })?;
    serde_json::from_slice(&response.value)
        .map_err(|_| (StatusCode::BAD_GATEWAY, "the learners do not run the store".into()))
}

async fn put(State(proposer): State<Proposer>, form: Body) -> Reply {
    let [key, value] = fields(&whole(form).await?, ["key", "value"])?;
    decide(&proposer, KvOp::Put(&key, &value)).await.map(|_| "Success".into())
}

async fn read(State(proposer): State<Proposer>, RawQuery(query): RawQuery) -> Reply {
    let [key] = fields(query.unwrap_or_default().as_bytes(), ["key"])?;
    Ok(decide(&proposer, KvOp::Get(&key)).await?.as_str().unwrap_or("None").into())
}

async fn cas(State(proposer): State<Proposer>, form: Body) -> Reply {
    let [key, old, new] = fields(&whole(form).await?, ["key", "old", "new"])?;
    match decide(&proposer, KvOp::Cas(&key, &old, &new)).await? {
        Value::Bool(true) => Ok("Success".into()),
        _ => Err((StatusCode::CONFLICT, "Failure".into())),
    }
}
