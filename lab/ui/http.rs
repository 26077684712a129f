//! The server: on loopback, and only for whoever has its address.

use std::fs::File;
use std::io::Read;
use std::net::{Ipv4Addr, TcpListener};
use std::sync::{Arc, Mutex, PoisonError};

use axum::Router;
use axum::body::Bytes;
use axum::extract::State;
use axum::http::header::{self, HeaderMap};
use axum::http::{Method, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use paxlab_nic::internal::during;
use serde_json::json;

use super::Shown;
use crate::base::error::{Result, bad_input};
use crate::base::show;

const SCRIPT: &str = "text/javascript; charset=utf-8";
/// By path, with their types.
const FILES: [(&str, &str, &str); 7] = [
    ("", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("style.css", "text/css; charset=utf-8", include_str!("page/style.css")),
    ("main.js", SCRIPT, include_str!("page/main.js")),
    ("dom.js", SCRIPT, include_str!("page/dom.js")),
    ("layout.js", SCRIPT, include_str!("page/layout.js")),
    ("network.js", SCRIPT, include_str!("page/network.js")),
    ("panels.js", SCRIPT, include_str!("page/panels.js")),
];
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; form-action 'none'; frame-ancestors 'none'; base-uri 'none'";

pub(crate) struct Server {
    listener: TcpListener,
    port: u16,
    token: String,
}

struct Site {
    port: u16,
    token: String,
    shown: Mutex<Box<dyn Shown>>,
}

impl Server {
    pub(crate) fn bind(port: u16) -> Result<Server> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port))
            .map_err(during(format_args!("listen on port {port}")))?;
        let mut random = [0; 16];
        let read = File::open("/dev/urandom").and_then(|mut file| file.read_exact(&mut random));
        let port = read.and(listener.local_addr()).map_err(during("draw an address"))?.port();
        Ok(Server { listener, port, token: format!("{:032x}", u128::from_ne_bytes(random)) })
    }

    pub(crate) fn url(&self) -> String {
        format!("http://127.0.0.1:{}/{}/", self.port, self.token)
    }

    pub(super) fn serve(self, shown: impl Shown + 'static) -> Result {
        let Server { listener, port, token } = self;
        let site = Site { port, token, shown: Mutex::new(Box::new(shown)) };
        let routes = Router::new().fallback(handle).with_state(Arc::new(site));
        Ok(crate::base::http::serve(listener, routes).map_err(during("serve the page"))?)
    }
}

impl Site {
    /// The path after the token. Another Host is a name that was rebound to loopback, and another
    /// Origin some other page in the user's browser.
    fn admit<'a>(&self, headers: &HeaderMap, uri: &'a Uri) -> Option<&'a str> {
        let host = headers.get(header::HOST)?.to_str().ok()?;
        let is_ours = ["127.0.0.1", "localhost"].map(|name| format!("{name}:{}", self.port));
        let origin = format!("http://{host}");
        let is_at_home = is_ours.iter().any(|ours| ours == host)
            && headers.get_all(header::ORIGIN).iter().all(|it| *it == *origin);
        let (token, path) = uri.path().strip_prefix('/')?.split_once('/')?;
        // It takes as long whichever byte is wrong.
        let wrong = token.bytes().zip(self.token.bytes()).fold(0, |wrong, (a, b)| wrong | (a ^ b));
        (is_at_home && wrong == 0 && token.len() == self.token.len()).then_some(path)
    }

    fn ask(&self, body: &[u8]) -> String {
        let answer = serde_json::from_slice(body)
            .map_err(bad_input)
            .and_then(|ask| self.shown.lock().unwrap_or_else(PoisonError::into_inner).answer(ask));
        answer.unwrap_or_else(|error| json!({"error": show::message(&error.message)})).to_string()
    }
}

fn respond(kind: &str, body: impl IntoResponse) -> Response {
    let headers = [
        (header::CONTENT_TYPE, kind),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "same-origin"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    (headers, body).into_response()
}

async fn handle(
    State(site): State<Arc<Site>>,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
    body: Bytes,
) -> Response {
    let Some(path) = site.admit(&headers, &uri) else {
        return (StatusCode::FORBIDDEN, "use the address that `paxlab ui` printed").into_response();
    };
    match (method, FILES.iter().find(|(name, ..)| *name == path)) {
        (Method::GET, Some((_, kind, text))) => respond(kind, *text),
        (Method::POST, None) if path == "ask" => {
            let answer = tokio::task::spawn_blocking(move || site.ask(&body)).await;
            respond("application/json", answer.unwrap_or_default())
        }
        _ => StatusCode::NOT_FOUND.into_response(),
    }
}
