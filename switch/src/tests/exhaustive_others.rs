//! Every schedule of one instance of Fast Paxos and of Disk Paxos, over the real rules.
//!
//! A message stays in the network once it is sent, so it may arrive never, late or many times. A
//! coordinator ends a phase in one step, on any majority of the answers that were ever sent.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use paxlab_wire::internal::{
    Ballot, Config, Instance, Kind, Message, NodeId, Protocol, Round, Term,
};
use stateright::{Checker, Model, Property};

use super::fixture::{Role, announce, config, exposed, header, layout, params};
use crate::agent::acceptor::{claim, promised};
use crate::agent::campaign::Campaign;
use crate::agent::repair::Repair;
use crate::memory::Memory;
use crate::pipeline::acceptor;
use crate::protocols::disk::{Blocks, is_ahead, is_overtaken};
use crate::protocols::fast;
use crate::registers::{Registers, Word};

const ONLY: Instance = Instance(1);
const NOOP: u8 = b'-';

/// The words of its registers that are not 0, the fast round that is open, and all its answers.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Acceptor {
    words: Arc<[(usize, u64)]>,
    open: Option<Round>,
    sent: BTreeSet<Answer>,
}

/// `by` is a place among the attempts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Packet {
    Request { value: u8 },
    Claim { by: u8 },
    Any { by: u8, next: u8 },
    Prepare { by: u8 },
    Accept { by: u8, round: u8, value: u8 },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Answer {
    Grant { to: u8, high: u8 },
    Promise { to: u8, vround: u8, value: u8 },
    Vote { round: u8, value: u8 },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Phase {
    Claiming,
    Repairing,
    Done,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct State {
    /// They are alike, so states that differ only in their order are kept as one.
    acceptors: Vec<Acceptor>,
    phases: Vec<Phase>,
    network: BTreeSet<Packet>,
}

#[derive(Clone, Debug, PartialEq)]
enum Step {
    Deliver(u8, Packet),
    Conclude(u8, Vec<Answer>),
}

/// One coordinator's try at one term.
#[derive(Clone, Copy)]
struct Attempt {
    coordinator: usize,
    term: u32,
    /// Whether it may also repair an instance that it has stamped itself.
    repairs_own: bool,
}

struct Lab {
    config: Config,
    attempts: Vec<Attempt>,
    scratch: (Registers, Memory),
}

impl Lab {
    fn new(protocol: Protocol, acceptors: u16, attempts: &[(usize, u32, bool)]) -> Lab {
        let mut config = config(Role::Acceptor, params(layout([16, 8, 0], 1, true), 1, true));
        (config.params.protocol, config.members.acceptors) = (protocol, acceptors);
        let attempts = attempts.iter().map(|&(coordinator, term, repairs_own)| Attempt {
            coordinator,
            term,
            repairs_own,
        });
        Lab { scratch: exposed(&config), config, attempts: attempts.collect() }
    }

    fn term(&self, attempt: u8) -> Term {
        Term(self.attempts[usize::from(attempt)].term)
    }

    fn is_disk(&self) -> bool {
        self.config.params.protocol == Protocol::Disk
    }

    /// Has an acceptor take a packet, on real registers in its state.
    fn deliver(&self, acceptor: &mut Acceptor, packet: Packet) {
        let (registers, words) = (&self.scratch.0, self.scratch.1.words());
        words.iter().for_each(|word| word.store(0, Relaxed));
        acceptor.words.iter().for_each(|(at, word)| words[*at].store(*word, Relaxed));
        acceptor.sent.extend(self.answer(registers, &mut acceptor.open, packet));
        let words = words.iter().map(|word| word.load(Relaxed)).enumerate();
        acceptor.words = words.filter(|(_, word)| *word != 0).collect();
    }

    fn answer(
        &self,
        registers: &Registers,
        open: &mut Option<Round>,
        packet: Packet,
    ) -> Option<Answer> {
        let (params, blocks) = (&self.config.params, Blocks::new(registers));
        let own = |by: u8| self.attempts[usize::from(by)].coordinator;
        let grants = |by: u8| {
            let nonce = u64::from(by) + 1;
            if self.is_disk() {
                blocks.write_ballot(own(by), Ballot { term: self.term(by), nonce });
                return is_ahead(&blocks.ballots(), own(by), nonce);
            }
            matches!(claim(registers, 0, self.term(by), nonce, &[]), Message::Grant { .. })
        };
        match packet {
            Packet::Claim { by } => {
                grants(by).then(|| Answer::Grant { to: by, high: registers.get(Word::High) as u8 })
            }
            Packet::Any { by, next } => {
                claim(registers, 0, self.term(by), 0, &[]);
                if promised(registers) == self.term(by) {
                    *open = fast::open(registers, self.term(by), Instance(next.into()));
                }
                None
            }
            Packet::Request { value } => {
                let round = fast::vote(registers, params, (*open)?, &[value]).ok()?.round.0 as u8;
                Some(Answer::Vote { round, value })
            }
            Packet::Prepare { by } => {
                let prepare = header(Kind::Prepare, ONLY.0, self.term(by).repair_round().0);
                let (promise, value) = match self.is_disk() {
                    true => blocks.access(params, own(by), prepare, &[]).ok()?,
                    false => acceptor::promise(registers, params, prepare).ok()?,
                };
                let (vround, value) = (promise.vround.0 as u8, value.first().copied().unwrap_or(0));
                Some(Answer::Promise { to: by, vround, value })
            }
            Packet::Accept { by, round, value } => {
                let accept = header(Kind::Accept, ONLY.0, round.into());
                let vote = match self.is_disk() {
                    true => blocks.access(params, own(by), accept, &[value]).ok()?.0,
                    false => acceptor::vote(registers, params, accept, &[value]).ok()?,
                };
                (!is_overtaken(&vote)).then_some(Answer::Vote { round, value })
            }
        }
    }

    /// The attempt's next phase after these answers, and what it then sends.
    fn conclude(&self, by: u8, answers: &[Answer]) -> (Phase, Vec<Packet>) {
        let (term, quorum) = (self.term(by), self.config.members.quorum());
        let boots = vec![0; self.config.members.acceptors.into()];
        let (mut campaign, mut repair) = (Campaign::new(term, 1, &boots), Repair::new(&[NOOP]));
        let mut mandate = None;
        for (from, answer) in (1..).map(NodeId).zip(answers) {
            match *answer {
                Answer::Grant { high, .. } => {
                    let high = Instance(high.into());
                    mandate = campaign.grant(from, Instance(0), high, &boots, quorum);
                }
                Answer::Promise { vround, value, .. } => {
                    repair.answer(from, Kind::Promise, Round(vround.into()), &[value], quorum);
                }
                Answer::Vote { .. } => unreachable!(),
            }
        }
        let accept = |round: Round, value| Packet::Accept { by, round: round.0 as u8, value };
        let Some(mandate) = mandate else {
            return (Phase::Done, vec![accept(term.repair_round(), repair.value[0])]);
        };
        let is_free = mandate.recovered < ONLY;
        let mut sent = match term.is_fast() && !self.is_disk() {
            true => vec![Packet::Any { by, next: mandate.recovered.next().0 as u8 }],
            false => Vec::from_iter(is_free.then(|| accept(term.pipeline_round(), b'v' + by))),
        };
        let repairs = !is_free || self.attempts[usize::from(by)].repairs_own;
        sent.extend(repairs.then_some(Packet::Prepare { by }));
        (if repairs { Phase::Repairing } else { Phase::Done }, sent)
    }

    /// Each round and value that has its quorum of votes.
    fn chosen(&self, state: &State) -> Vec<(u8, u8)> {
        let sent = state.acceptors.iter().flat_map(|acceptor| &acceptor.sent);
        let mut votes = Vec::from_iter(sent.filter_map(|answer| match *answer {
            Answer::Vote { round, value } => Some((round, value)),
            _ => None,
        }));
        votes.sort_unstable();
        let quorum = |round: u8| self.config.quorums().of(Round(round.into()));
        let alike = votes.chunk_by(|a, b| a == b);
        alike.filter(|votes| votes.len() >= quorum(votes[0].0)).map(|votes| votes[0]).collect()
    }
}

/// The attempt that an answer is for, and in which phase.
fn addressee(answer: &Answer) -> Option<(u8, Phase)> {
    match *answer {
        Answer::Grant { to, .. } => Some((to, Phase::Claiming)),
        Answer::Promise { to, .. } => Some((to, Phase::Repairing)),
        Answer::Vote { .. } => None,
    }
}

/// Every choice of `size` answers to an attempt, from distinct acceptors, in every order.
fn quorums(acceptors: &[&Acceptor], attempt: u8, size: usize) -> BTreeSet<Vec<Answer>> {
    let mut choices = BTreeSet::from_iter((size == 0).then(Vec::new));
    for at in (0..acceptors.len()).filter(|_| size > 0) {
        let answers = acceptors[at].sent.iter();
        for answer in answers.filter(|it| addressee(it).is_some_and(|(to, _)| to == attempt)) {
            let rests =
                quorums(&[&acceptors[..at], &acceptors[at + 1..]].concat(), attempt, size - 1);
            choices.extend(rests.into_iter().map(|rest| [rest, vec![*answer]].concat()));
        }
    }
    choices
}

impl Model for Lab {
    type State = State;
    type Action = Step;

    fn init_states(&self) -> Vec<State> {
        let joined = Acceptor {
            words: [(Word::Joined as usize, 1)].into(),
            open: None,
            sent: BTreeSet::new(),
        };
        let claims = (0..self.attempts.len() as u8).map(|by| Packet::Claim { by });
        let requests =
            b"ab".iter().filter(|_| !self.is_disk()).map(|value| Packet::Request { value: *value });
        vec![State {
            acceptors: vec![joined; self.config.members.acceptors.into()],
            phases: vec![Phase::Claiming; self.attempts.len()],
            network: claims.chain(requests).collect(),
        }]
    }

    fn actions(&self, state: &State, steps: &mut Vec<Step>) {
        for packet in &state.network {
            steps.extend((0..state.acceptors.len() as u8).map(|to| Step::Deliver(to, *packet)));
        }
        let (acceptors, majority) =
            (Vec::from_iter(&state.acceptors), self.config.members.quorum());
        for by in 0..state.phases.len() as u8 {
            steps.extend(
                quorums(&acceptors, by, majority).into_iter().map(|it| Step::Conclude(by, it)),
            );
        }
    }

    fn next_state(&self, old: &State, step: Step) -> Option<State> {
        let mut state = old.clone();
        match step {
            Step::Deliver(to, packet) => {
                self.deliver(&mut state.acceptors[usize::from(to)], packet)
            }
            Step::Conclude(by, answers) => {
                let (phase, sent) = self.conclude(by, &answers);
                state.phases[usize::from(by)] = phase;
                state.network.extend(sent);
            }
        }
        // An answer to a phase that has ended can change nothing, and would only multiply the states.
        let State { acceptors, phases, .. } = &mut state;
        let matters =
            |it: &Answer| addressee(it).is_none_or(|(to, phase)| phases[usize::from(to)] == phase);
        acceptors.iter_mut().for_each(|acceptor| acceptor.sent.retain(matters));
        acceptors.sort_unstable();
        (state != *old).then_some(state)
    }

    fn properties(&self) -> Vec<Property<Lab>> {
        vec![
            Property::always("never two values chosen", |lab: &Lab, state| {
                lab.chosen(state).windows(2).all(|pair| pair[0].1 == pair[1].1)
            }),
            Property::sometimes("a value is chosen in two rounds", |lab: &Lab, state| {
                lab.chosen(state).len() > 1
            }),
        ]
    }
}

/// On one thread, since the registers are shared.
fn check_all(lab: Lab) {
    let checker = lab.checker().threads(1).spawn_bfs().join();
    checker.assert_properties();
    assert!(checker.is_done());
    announce(&format!(
        "all {} states, to depth {}",
        checker.unique_state_count(),
        checker.max_depth()
    ));
}

#[test]
fn a_fast_round_of_four_and_its_repair_never_choose_two_values() {
    check_all(Lab::new(Protocol::Fast, 4, &[(0, 1, true)]));
}

#[test]
fn a_fast_term_and_a_later_one_of_either_kind_never_choose_two_values() {
    check_all(Lab::new(Protocol::Fast, 4, &[(0, 1, false), (1, 2, false)]));
    check_all(Lab::new(Protocol::Fast, 3, &[(0, 1, false), (1, 3, false)]));
}

#[test]
fn two_coordinators_on_three_disks_never_choose_two_values() {
    check_all(Lab::new(Protocol::Disk, 3, &[(0, 1, false), (1, 2, false)]));
    check_all(Lab::new(Protocol::Disk, 3, &[(0, 1, true), (1, 1, false)]));
}

#[test]
fn a_restarted_coordinator_and_its_old_writes_never_choose_two_values() {
    check_all(Lab::new(Protocol::Disk, 3, &[(0, 1, false), (0, 2, false)]));
}
