//! A replicated service of named counters, built on `paxlab-hosts`.
//!
//! ```sh
//! cargo build --example counter
//! paxlab up examples/counter.yaml
//! paxlab submit visits
//! ```

use std::collections::HashMap;
use std::error::Error;
use std::time::Duration;

use paxlab_hosts::{Proposer, StateMachine, run_learner};

/// A request is a counter's name. It adds one, and the response is the new count.
#[derive(Default)]
struct Counters(HashMap<Vec<u8>, u64>);

impl StateMachine for Counters {
    fn apply(&mut self, request: &[u8], response: &mut Vec<u8>) {
        let count = self.0.entry(request.to_vec()).or_default();
        *count += 1;
        response.extend(count.to_string().bytes());
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    match &std::env::args().skip(1).collect::<Vec<String>>()[..] {
        [role, config] if role == "learner" => match run_learner(config, Counters::default())? {},
        [role, config] if role == "proposer" => {
            let proposer = Proposer::start(config)?;
            let response = proposer.submit(b"starts", Duration::from_secs(30))?;
            println!("this is start number {}", String::from_utf8_lossy(&response.value));
            // A node that ends has crashed, and `paxlab submit` can use this proposer too.
            loop {
                std::thread::park();
            }
        }
        _ => Err("usage: counter learner|proposer CONFIG".into()),
    }
}
