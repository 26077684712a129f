//! Serving HTTP on the calling thread.

use std::io;
use std::net::TcpListener;

use axum::Router;

/// Returns only if it fails.
pub(crate) fn serve(listener: TcpListener, routes: Router) -> io::Result<()> {
    listener.set_nonblocking(true)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime
        .block_on(async { axum::serve(tokio::net::TcpListener::from_std(listener)?, routes).await })
}
