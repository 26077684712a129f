//! The `paxlab` library, as someone's own tests use it.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use paxlab::{Builder, ErrorKind, Impairment, Lab, StateMachine, ViolationKind};

/// A request is an amount to add, and the response is the total.
#[derive(Default)]
struct Counter(u64);

impl StateMachine for Counter {
    fn apply(&mut self, request: &[u8], response: &mut Vec<u8>) {
        self.0 += str::from_utf8(request).unwrap().parse::<u64>().unwrap();
        response.extend(self.0.to_string().bytes());
    }
}

/// Answers with the first of its counts, in an order that differs from one map to the next.
#[derive(Default)]
struct Unordered(HashMap<Vec<u8>, u64>);

impl StateMachine for Unordered {
    fn apply(&mut self, request: &[u8], response: &mut Vec<u8>) {
        *self.0.entry(request.into()).or_default() += 1;
        response.extend(self.0.values().next().unwrap().to_string().bytes());
    }
}

fn amount(random: u64) -> String {
    (random % 10).to_string()
}

fn counter(topology: &str) -> Builder {
    Builder::new(topology).unwrap().state_machine(Counter::default).workload(amount)
}

fn survive_faults(lab: &mut Lab) -> paxlab::Result {
    lab.set_timeout(Duration::from_secs(60));
    assert_eq!(lab.submit("first")?.instance, 1);
    lab.kill("coordinator1")?;
    assert_eq!(lab.kill("coordinator1").unwrap_err().kind(), ErrorKind::BadInput);
    lab.wipe("acceptor1")?;
    assert_eq!(lab.wait()?, "coordinator2");
    lab.impair("coordinator2", "acceptor2", Impairment::default().loss(10.0))?;
    lab.cut("learner1", "acceptor3")?;
    lab.load(200)?;
    lab.partition(&["acceptor1"])?;
    lab.pause("acceptor2")?;
    lab.set_timeout(Duration::from_millis(100));
    assert_eq!(lab.submit("stuck").unwrap_err().kind(), ErrorKind::NoDecision);
    lab.set_timeout(Duration::from_secs(60));
    lab.resume("acceptor2")?;
    lab.heal()?;
    lab.restart("coordinator1")?;
    assert_eq!(lab.submit_via("proposer2", "last")?.value, b"last");
    let verdict = lab.check()?;
    assert_eq!((verdict.acknowledged(), verdict.unknown()), (202, 1));
    Ok(())
}

#[test]
fn a_simulated_lab_takes_requests_and_faults() -> paxlab::Result {
    survive_faults(&mut Builder::new("failover")?.simulate(1)?)
}

#[test]
fn a_real_lab_takes_the_same_and_needs_no_binary() -> paxlab::Result {
    const NAME: &str = "a_real_lab_takes_the_same_and_needs_no_binary";
    if std::env::var_os("INSIDE").is_some() {
        return survive_faults(&mut Builder::new("failover")?.up()?);
    }
    // Again in a process of its own, which is the safe way to set its environment.
    let home = tempfile::tempdir().unwrap();
    let mut test = std::process::Command::new(std::env::current_exe().unwrap());
    test.args(["--exact", NAME]).env("INSIDE", "1").env("PAXLAB_HOME", home.path()).env("PATH", "");
    let output = test.output().unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains("1 passed"), "{output:?}");
    let run = std::fs::read_dir(home.path().join("runs")).unwrap().next().unwrap().unwrap().path();
    assert!(std::fs::read_to_string(run.join("events.jsonl")).unwrap().contains(r#""down""#));
    Ok(())
}

#[test]
fn a_counter_passes_chaos() -> paxlab::Result {
    let mut lab = counter("fig2").simulate(1)?;
    lab.submit("2")?;
    lab.wipe("learner2")?;
    lab.wait()?;
    lab.kill("learner1")?;
    assert_eq!(lab.submit("3")?.value, b"5");

    let totals = counter("failover").chaos(0..20)?;
    assert!(totals.runs == 20 && totals.faults > 100 && totals.acknowledged > 100, "{totals:?}");
    Ok(())
}

#[test]
fn a_counter_that_is_not_deterministic_is_caught() -> paxlab::Result {
    let builder = counter("failover").state_machine(Unordered::default);
    let error = builder.chaos(0..20).unwrap_err();
    let kinds = [ViolationKind::DivergentState, ViolationKind::WrongResponse];
    assert!(kinds.contains(&error.verdict().unwrap().violations()[0].kind), "{error}");
    assert!(error.to_string().contains("seed 0") && error.to_string().contains("load"), "{error}");
    Ok(())
}

#[test]
fn with_one_learner_it_is_caught_too_and_its_schedule_replays() -> paxlab::Result {
    /// Keeps its count outside itself, so a second copy does not start afresh.
    struct Leaky(&'static AtomicU64);

    impl StateMachine for Leaky {
        fn apply(&mut self, _: &[u8], response: &mut Vec<u8>) {
            response.extend(self.0.fetch_add(1, Relaxed).to_be_bytes());
        }
    }

    let topology =
        "nodes: {p: proposer, s: [coordinator, acceptor], l: learner}\nlinks: [[s, [p, l]]]";
    let leak: &AtomicU64 = Box::leak(Box::default());
    let builder = Builder::from_yaml(topology)?.state_machine(move || Leaky(leak)).workload(amount);
    let schedule = builder.chaos(0..1).unwrap_err().schedule().unwrap().to_owned();
    assert!(schedule.lines().count() < 10, "{schedule}");
    assert_eq!(builder.replay(&schedule).unwrap_err().kind(), ErrorKind::Violation);
    assert!(builder.state_machine(Counter::default).replay(&schedule)?.acknowledged() > 0);
    Ok(())
}

#[test]
fn a_panic_in_the_state_machine_names_its_seed() {
    let error = counter("fig2").workload(|_| "no number").chaos(7..8).unwrap_err();
    assert_eq!(error.verdict().unwrap().violations()[0].kind, ViolationKind::Crash);
    assert!(error.to_string().starts_with("seed 7") && error.to_string().contains("ParseIntError"));
}

#[test]
fn what_cannot_be_tested_is_refused() {
    let mut lab = counter("fig2").workload(|_| [b'1'; 2000]).simulate(1).unwrap();
    let errors = [
        (Builder::new("fig3").err(), "did you mean `fig2`"),
        (Builder::from_yaml("nodes: {}\nlinks: []").err(), "there is no acceptor"),
        (counter("fig2").up().err(), "only the simulator"),
        (counter("fig2").chaos(0..0).err(), "no seeds"),
        (counter("bare").chaos(0..1).err(), "control: false"),
        (lab.load(1).err(), "2000 bytes"),
        (lab.load(0).err(), "at least one"),
        (lab.partition(&[]).err(), "cut no link"),
        (
            lab.impair("learner1", "acceptor1", Impairment::default().loss(f64::NAN)).err(),
            "percentage",
        ),
    ];
    for (error, cause) in errors {
        let error = error.expect(cause);
        assert!(
            error.kind() == ErrorKind::BadInput && error.to_string().contains(cause),
            "{error}"
        );
    }
}
