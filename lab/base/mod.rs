//! What every layer uses: errors, reading files, and showing values.

pub(crate) mod error;
pub(crate) mod home;
pub(crate) mod http;
pub(crate) mod input;
pub(crate) mod message;
pub(crate) mod show;
