//! A switch whose pipeline is a P4 program. `p4/` beside `src/` holds our own.

pub(crate) mod embedded;
mod entries;
pub(crate) mod image;
pub(crate) mod inspect;
pub(crate) mod link;
pub(crate) mod remote;
