//! End-to-end tests: each drives the `paxlab` binary as a user would.

mod aimed;
mod browser;
mod deployments;
mod diagrams;
mod faults;
mod files;
mod harness;
mod install;
mod lasting;
mod lifecycle;
mod links;
mod machines;
mod messages;
mod networks;
mod observe;
mod p4;
mod page;
mod programs;
mod records;
mod released;
mod scenarios;
mod standalone;
mod store;
mod tool;
mod values;
mod verdicts;
