//! What a run leaves behind, and the checker that reads it.

pub(crate) mod check;
pub(crate) mod describe;
pub(crate) mod events;
pub(crate) mod file;
pub(crate) mod gathered;
pub(crate) mod records;
pub(crate) mod run;
pub(crate) mod violation;
