//! The protocol, tested in the simulator. `.ci/mutants` shows that these tests can fail.

mod distance;
mod elections;
mod limits;
mod odd_frames;
mod power;
mod progress;
mod protocols;
mod routes;
mod safeguards;
mod schedules;
mod seeds;
mod snapshots;
mod story;
