//! Every schedule of three speculative replicas, over the real speculative log and the proposer's
//! real count. Two requests race for the first instance, and one of them may get the second too.
//!
//! A repair here may choose anything that Fast Paxos allows, whose own rule the switch's tests check.

use std::collections::BTreeSet;
use std::io::{self, Write};

use paxlab_wire::internal::{Instance, NodeId, Protocol, Quorums, Round};
use stateright::{Checker, Model, Property};

use super::speculation::Speculation;
use crate::proposer::direct::Tentatives;

const ROUND: Round = Round(2);
const INSTANCES: usize = 2;
const NOOP: u8 = b'-';

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Replica {
    /// Its acceptor's votes. An instance that a repair took first has none.
    votes: Vec<Option<u8>>,
    speculation: Speculation,
    /// What its two copies of the state have run.
    committed: Vec<u8>,
    speculated: Vec<u8>,
}

/// A tentative answer, with all that its replica had run.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Answer {
    log: Vec<u8>,
    hash: u64,
    from: usize,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct State {
    replicas: Vec<Replica>,
    repaired: [Option<u8>; INSTANCES],
    answers: BTreeSet<Answer>,
    has_restarted: bool,
}

/// The replicas are alike, so the first stands for any in a sync or a restart.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Step {
    Request { to: usize, value: u8 },
    Repair { index: usize, without: usize, value: u8 },
    Decision { to: usize },
    Sync { from: usize },
    Commit,
    Restart,
}

fn quorums() -> Quorums {
    Quorums::new(Protocol::Speculative, 3)
}

impl Replica {
    fn commit(&mut self, value: u8) {
        self.speculation.commit(&[value]);
        self.committed.push(value);
    }
}

impl State {
    fn vote(&self, replica: usize, index: usize) -> Option<u8> {
        *self.replicas[replica].votes.get(index)?
    }

    fn chosen(&self, index: usize) -> Option<u8> {
        let unanimous =
            self.vote(0, index).filter(|it| (1..3).all(|at| self.vote(at, index) == Some(*it)));
        self.repaired.get(index).copied().flatten().or(unanimous)
    }

    fn is_chosen(&self, log: &[u8]) -> bool {
        log.iter().enumerate().all(|(index, value)| self.chosen(index) == Some(*value))
    }

    /// The answers on which a proposer could be done.
    fn acknowledged(&self) -> impl Iterator<Item = &Answer> {
        self.answers.iter().filter(|last| {
            let mut tentatives = Tentatives::default();
            let others = self.answers.iter().filter(|it| it.log.last() == last.log.last());
            let mut count = |it: &Answer| {
                tentatives.count(quorums(), NodeId::from_index(it.from), ROUND, it.hash)
            };
            others.for_each(|answer| _ = count(answer));
            count(last)
        })
    }

    fn speculate(&mut self) {
        for (from, Replica { speculation, committed, speculated, .. }) in
            self.replicas.iter_mut().enumerate()
        {
            if std::mem::take(&mut speculation.is_stale) {
                speculated.clone_from(committed);
            }
            while let Some(entry) = speculation.advance() {
                speculated.push(entry.value[0]);
                self.answers.insert(Answer {
                    log: speculated.clone(),
                    hash: entry.prefix.hash,
                    from,
                });
            }
        }
    }
}

/// Both at once would take too many states.
struct Lab {
    syncs: bool,
    restarts: bool,
}

impl Model for Lab {
    type State = State;
    type Action = Step;

    fn init_states(&self) -> Vec<State> {
        let (votes, committed, speculated) = Default::default();
        let replica =
            Replica { votes, speculation: Speculation::new(Instance(0)), committed, speculated };
        let (repaired, answers) = Default::default();
        vec![State { replicas: vec![replica; 3], repaired, answers, has_restarted: false }]
    }

    fn actions(&self, state: &State, steps: &mut Vec<Step>) {
        for to in 0..3 {
            let requests: &[u8] = if state.replicas[to].votes.is_empty() { b"ab" } else { b"b" };
            steps.extend(requests.iter().map(|value| Step::Request { to, value: *value }));
            steps.push(Step::Decision { to });
        }
        for (index, without) in (0..INSTANCES).flat_map(|index| (0..3).map(move |at| (index, at))) {
            let [one, other] =
                [1, 2].map(|at| state.vote((without + at) % 3, index).unwrap_or(NOOP));
            steps.extend([one, other].map(|value| Step::Repair { index, without, value }));
        }
        if self.syncs {
            steps.extend([Step::Sync { from: 1 }, Step::Sync { from: 2 }, Step::Commit]);
        }
        steps.extend((self.restarts && !state.has_restarted).then_some(Step::Restart));
    }

    fn next_state(&self, old: &State, step: Step) -> Option<State> {
        let mut state = old.clone();
        match step {
            Step::Request { to, value } => {
                let Replica { votes, speculation, .. } = &mut state.replicas[to];
                (votes.len() < INSTANCES).then(|| votes.push(Some(value)))?;
                speculation.vote(Instance(votes.len() as u64), ROUND, &[value]);
            }
            Step::Repair { index, without, value } => {
                state.repaired[index].is_none().then(|| state.repaired[index] = Some(value))?;
                for at in (0..3).filter(|at| *at != without) {
                    let votes = &mut state.replicas[at].votes;
                    votes.resize(votes.len().max(index + 1), None);
                }
            }
            Step::Decision { to } => {
                state.replicas[to].commit(old.chosen(old.replicas[to].committed.len())?)
            }
            Step::Sync { from } => {
                let (peer, own) =
                    (&old.replicas[from].speculation, &mut state.replicas[0].speculation);
                own.sync(NodeId::from_index(from), peer.round, peer.tip(), peer.committed);
            }
            Step::Commit => state.replicas[0]
                .commit(old.replicas[0].speculation.agreed(quorums().fast).next()?.value[0]),
            Step::Restart => {
                let replica = &mut state.replicas[0];
                replica.speculation = Speculation::new(Instance(replica.committed.len() as u64));
                state.has_restarted = true;
            }
        }
        state.speculate();
        if self.syncs {
            state.answers.clear();
        }
        (state != *old).then_some(state)
    }

    fn properties(&self) -> Vec<Property<Lab>> {
        vec![
            Property::always("only what is chosen is committed", |_, state: &State| {
                state.replicas.iter().all(|replica| state.is_chosen(&replica.committed))
            }),
            Property::always("an acknowledged log is chosen, for good", |_, state: &State| {
                state.acknowledged().all(|answer| state.is_chosen(&answer.log))
            }),
            Property::sometimes("it goes on after a rollback", |lab: &Lab, state: &State| {
                let [first, second, _] = &state.replicas[..] else { return false };
                let is_agreed = first.speculation.agreed(quorums().fast).next().is_some();
                second.speculation.rollbacks > 0
                    && if lab.syncs { is_agreed } else { state.acknowledged().next().is_some() }
            }),
        ]
    }
}

fn check_all(lab: Lab) {
    let checker = lab.checker().spawn_bfs().join();
    checker.assert_properties();
    assert!(checker.is_done());
    // Unlike `eprintln!`, this gets past the test harness's capture.
    writeln!(io::stderr(), "speculation: all {} states", checker.unique_state_count()).unwrap();
}

#[test]
fn an_acknowledged_request_is_never_rolled_back() {
    check_all(Lab { syncs: false, restarts: true });
}

#[test]
fn a_sync_commits_only_what_is_chosen() {
    check_all(Lab { syncs: true, restarts: false });
}
