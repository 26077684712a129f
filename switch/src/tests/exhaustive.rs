//! Every schedule of three acceptors, two coordinators and one instance, over the real rules.
//!
//! A message stays in the network once it is sent, so it may arrive never, late or many times.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use paxlab_wire::internal::{Config, Instance, Kind, Message, NodeId, Round, Term};
use stateright::{Checker, HasDiscoveries, Model, Property};

use super::fixture::{Role, announce, config, exposed, header, layout, params};
use crate::agent::acceptor::{claim, join, start};
use crate::agent::campaign::{Campaign, Mandate};
use crate::agent::repair::Repair;
use crate::memory::Memory;
use crate::pipeline::acceptor::{promise, vote};
use crate::registers::{BOOTS, Registers, Word};

const ONLY: Instance = Instance(1);
const QUORUM: usize = 2;
const NOOP: u8 = b'-';
/// The acceptors are alike, so one of them stands for any.
const WIPED: u8 = 0;
const WORDS: [Word; 5] = [Word::Joined, Word::Promise, Word::Nonce, Word::Trim, Word::High];

const AGREEMENT: &str = "never two values chosen";
const CHOICE: &str = "a value is chosen";
const REJOIN: &str = "the wiped acceptor rejoins and votes";

type Boots = [u8; 3];

fn wide(boots: Boots) -> [u32; 3] {
    boots.map(u32::from)
}

fn narrow(boots: &[u32]) -> Boots {
    [0, 1, 2].map(|at| boots[at] as u8)
}

fn node(acceptor: u8) -> NodeId {
    NodeId::from_index(acceptor.into())
}

/// All that an acceptor's registers hold, in few bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct Snapshot {
    words: [u8; 5],
    boots: Boots,
    round: u8,
    vround: u8,
    value: u8,
}

thread_local! {
    static SCRATCH: (Registers, Memory) = exposed(&acceptor_config());
}

fn acceptor_config() -> Config {
    config(Role::Acceptor, params(layout([16, 8, 0], 1, true), 1, true))
}

impl Snapshot {
    /// Runs `code` on real registers in this state, and takes on the state that it leaves.
    fn run<T>(&mut self, code: impl FnOnce(&Registers) -> T) -> T {
        SCRATCH.with(|(registers, memory)| {
            for (word, value) in WORDS.into_iter().zip(self.words) {
                registers.word(word).store(value.into(), Relaxed);
            }
            for (at, boot) in (BOOTS..).zip(self.boots) {
                memory.word(at).store(boot.into(), Relaxed);
            }
            let slot = registers.lock(ONLY).unwrap();
            // A change of hands is what blanks a slot.
            slot.claim(ONLY.next());
            slot.claim(ONLY);
            slot.set_round(Round(self.round.into()));
            if self.vround != 0 {
                slot.set_vote(Round(self.vround.into()), &[self.value]);
            }
            drop(slot);
            let result = code(registers);
            let slot = registers.lock(ONLY).unwrap();
            let (vround, value) = slot.vote();
            *self = Snapshot {
                words: WORDS.map(|word| registers.get(word) as u8),
                boots: narrow(&registers.boots(3)),
                round: slot.round().0 as u8,
                vround: vround.0 as u8,
                value: value.first().copied().unwrap_or(0),
            };
            result
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Packet {
    Claim { by: u8, boots: Boots },
    Prepare { by: u8 },
    Accept { round: u8, value: u8 },
    Join { term: u8, trim: u8, boots: Boots },
    Grant { to: u8, from: u8, trim: u8, high: u8, boots: Boots },
    Promise { to: u8, from: u8, vround: u8, value: u8 },
    Vote { round: u8, value: u8, from: u8 },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Coordinator {
    Idle,
    Claiming(Campaign),
    Leading(Mandate, Option<Repair>),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct State {
    acceptors: [Snapshot; 3],
    coordinators: [Arc<Coordinator>; 2],
    /// Sorted, and without repeats.
    network: Vec<Packet>,
    wiped: bool,
}

impl State {
    fn send(&mut self, packet: Packet) {
        if let Err(at) = self.network.binary_search(&packet) {
            self.network.insert(at, packet);
        }
    }

    /// What a learner could decide from the votes ever sent, and what a repair has decided.
    fn chosen(&self) -> impl Iterator<Item = u8> {
        let learned = self.network.windows(QUORUM).filter_map(|votes| match *votes {
            [Packet::Vote { round, value, .. }, Packet::Vote { round: r, value: v, .. }] => {
                ((round, value) == (r, v)).then_some(value)
            }
            _ => None,
        });
        learned.chain(self.coordinators.iter().filter_map(|coordinator| match &**coordinator {
            Coordinator::Leading(_, Some(Repair { sending: None, value, .. })) => Some(value[0]),
            _ => None,
        }))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Step {
    /// A coordinator claims its term, having heard of the wipe or not.
    Stand {
        by: u8,
        knows_of_wipe: bool,
    },
    Repair {
        by: u8,
    },
    Admit {
        by: u8,
        trim: u8,
    },
    Wipe,
    ToAcceptor(u8, Packet),
    ToCoordinator(u8, Packet),
}

struct Lab {
    config: Config,
    terms: [u8; 2],
    /// Which coordinators may repair the instance.
    repairs: [bool; 2],
    /// Whether a repair hears its 2Bs. They change nothing that it sends, and cost many states.
    tallies: bool,
    wipes: bool,
}

impl Lab {
    fn term(&self, coordinator: u8) -> Term {
        Term(self.terms[usize::from(coordinator)].into())
    }

    fn boot(&self, acceptor: u8, boot: u32) -> Snapshot {
        let config = Config { id: node(acceptor), boot: Some(boot), ..self.config.clone() };
        let mut blank = Snapshot::default();
        blank.run(|registers| start(&config, registers));
        blank
    }

    /// An acceptor's answer. As in its agent, a join counts only before joining, a claim after.
    fn answer(&self, registers: &Registers, from: u8, packet: Packet) -> Option<Packet> {
        let (params, joined) = (&self.config.params, registers.get(Word::Joined) != 0);
        match packet {
            Packet::Claim { by, boots } if joined => {
                let answer = claim(registers, 3, self.term(by), u64::from(by) + 1, &wide(boots));
                let Message::Grant { trim, high, boots, .. } = answer else { return None };
                let (trim, high) = (trim.0 as u8, high.0 as u8);
                Some(Packet::Grant { to: by, from, trim, high, boots: narrow(&boots) })
            }
            Packet::Join { term, trim, boots } if !joined => {
                join(registers, Term(term.into()), Instance(trim.into()), &wide(boots));
                None
            }
            Packet::Prepare { by } => {
                let prepare = header(Kind::Prepare, ONLY.0, self.term(by).repair_round().0);
                let (promise, value) = promise(registers, params, prepare).ok()?;
                let (vround, value) = (promise.vround.0 as u8, value.first().copied().unwrap_or(0));
                Some(Packet::Promise { to: by, from, vround, value })
            }
            Packet::Accept { round, value } => {
                vote(registers, params, header(Kind::Accept, ONLY.0, round.into()), &[value])
                    .ok()?;
                Some(Packet::Vote { round, value, from })
            }
            _ => None,
        }
    }

    /// A coordinator's next state after an answer, and what it then sends.
    fn count(&self, by: u8, old: &Coordinator, packet: Packet) -> (Coordinator, Option<Packet>) {
        let (mut new, term) = (old.clone(), self.term(by));
        let accept = |round: Round, value| Packet::Accept { round: round.0 as u8, value };
        let mut sent = None;
        match (&mut new, packet) {
            (Coordinator::Claiming(campaign), Packet::Grant { from, trim, high, boots, .. }) => {
                let [trim, high] = [trim, high].map(|mark| Instance(mark.into()));
                if let Some(mandate) = campaign.grant(node(from), trim, high, &wide(boots), QUORUM)
                {
                    // The pipeline opens above what was recovered.
                    sent = (mandate.recovered < ONLY)
                        .then(|| accept(term.pipeline_round(), b'v' + by));
                    new = Coordinator::Leading(mandate, None);
                }
            }
            (
                Coordinator::Leading(_, Some(repair)),
                Packet::Promise { from, vround, value, .. },
            ) => {
                let ended = repair.answer(
                    node(from),
                    Kind::Promise,
                    Round(vround.into()),
                    &[value],
                    QUORUM,
                );
                sent = ended.then(|| accept(term.repair_round(), repair.value[0]));
            }
            (Coordinator::Leading(_, Some(repair)), Packet::Vote { from, value, .. }) => {
                repair.answer(node(from), Kind::Vote, Round(0), &[value], QUORUM);
            }
            _ => {}
        }
        (new, sent)
    }
}

/// An answer to a phase that has ended can change nothing, and would only multiply the states.
fn matters(coordinators: &[Arc<Coordinator>; 2], packet: &Packet) -> bool {
    let state = |to: &u8| &*coordinators[usize::from(*to)];
    match packet {
        Packet::Grant { to, .. } => matches!(state(to), Coordinator::Claiming(_)),
        Packet::Promise { to, .. } => {
            matches!(
                state(to),
                Coordinator::Leading(_, Some(Repair { sending: Some(Kind::Prepare), .. }))
            )
        }
        _ => true,
    }
}

impl Model for Lab {
    type State = State;
    type Action = Step;

    fn init_states(&self) -> Vec<State> {
        let acceptors = [0, 1, 2].map(|acceptor| self.boot(acceptor, 1));
        let coordinators = [Coordinator::Idle, Coordinator::Idle].map(Arc::new);
        vec![State { acceptors, coordinators, network: Vec::new(), wiped: false }]
    }

    fn actions(&self, state: &State, steps: &mut Vec<Step>) {
        steps.extend((self.wipes && !state.wiped).then_some(Step::Wipe));
        for (by, coordinator) in (0..).zip(&state.coordinators) {
            match &**coordinator {
                Coordinator::Idle => {
                    steps.push(Step::Stand { by, knows_of_wipe: false });
                    steps.extend(state.wiped.then_some(Step::Stand { by, knows_of_wipe: true }));
                }
                Coordinator::Claiming(_) => {}
                Coordinator::Leading(mandate, repair) => {
                    if self.repairs[usize::from(by)] && repair.is_none() && mandate.trim < ONLY {
                        steps.push(Step::Repair { by });
                    }
                    if state.wiped {
                        steps.push(Step::Admit { by, trim: mandate.trim.0 as u8 });
                        // A learner can report the instance only once it is chosen.
                        steps.extend(state.chosen().next().map(|_| Step::Admit { by, trim: 1 }));
                    }
                }
            }
        }
        for packet in state.network.iter().copied() {
            match packet {
                Packet::Grant { to, .. } | Packet::Promise { to, .. } => {
                    steps.push(Step::ToCoordinator(to, packet));
                }
                Packet::Vote { .. } if !self.tallies => {}
                Packet::Vote { round, .. } => steps.extend(
                    (0..2)
                        .filter(|by| self.term(*by).repair_round() == Round(round.into()))
                        .map(|by| Step::ToCoordinator(by, packet)),
                ),
                Packet::Join { .. } => steps.push(Step::ToAcceptor(WIPED, packet)),
                _ => steps.extend((0..3).map(|acceptor| Step::ToAcceptor(acceptor, packet))),
            }
        }
    }

    fn next_state(&self, old: &State, step: Step) -> Option<State> {
        let mut state = old.clone();
        let coordinator = |by: u8| &*old.coordinators[usize::from(by)];
        let mut set = |by: u8, new| state.coordinators[usize::from(by)] = Arc::new(new);
        let sent = match step {
            Step::Stand { by, knows_of_wipe } => {
                let mut boots = [0; 3];
                boots[usize::from(WIPED)] = if knows_of_wipe { 2 } else { 0 };
                let campaign = Campaign::new(self.term(by), u64::from(by) + 1, &boots);
                let Message::Claim { boots, .. } = campaign.claim() else { unreachable!() };
                set(by, Coordinator::Claiming(campaign));
                Some(Packet::Claim { by, boots: narrow(&boots) })
            }
            Step::Repair { by } => {
                let Coordinator::Leading(mandate, _) = coordinator(by) else { unreachable!() };
                set(by, Coordinator::Leading(mandate.clone(), Some(Repair::new(&[NOOP]))));
                Some(Packet::Prepare { by })
            }
            Step::Admit { by, trim } => {
                let Coordinator::Leading(mandate, _) = coordinator(by) else { unreachable!() };
                let join = mandate.join(node(WIPED), 2, Instance(trim.into()))?;
                let Message::Join { term, trim, boots, .. } = join else { unreachable!() };
                Some(Packet::Join { term: term.0 as u8, trim: trim.0 as u8, boots: narrow(&boots) })
            }
            Step::Wipe => {
                (state.acceptors[usize::from(WIPED)], state.wiped) = (self.boot(WIPED, 2), true);
                None
            }
            Step::ToAcceptor(to, packet) => {
                state.acceptors[usize::from(to)].run(|registers| self.answer(registers, to, packet))
            }
            Step::ToCoordinator(to, packet) => {
                let (new, sent) = self.count(to, coordinator(to), packet);
                set(to, new);
                sent
            }
        };
        sent.into_iter().for_each(|packet| state.send(packet));
        state.network.retain(|packet| matters(&state.coordinators, packet));
        (state != *old).then_some(state)
    }

    fn properties(&self) -> Vec<Property<Lab>> {
        let mut properties = vec![
            Property::always(AGREEMENT, |_, state: &State| {
                state.chosen().min() == state.chosen().max()
            }),
            Property::sometimes(CHOICE, |_, state: &State| state.chosen().next().is_some()),
        ];
        if self.wipes {
            properties.push(Property::sometimes(REJOIN, |_, state: &State| {
                state.wiped && state.acceptors[usize::from(WIPED)].vround != 0
            }));
        }
        properties
    }
}

fn check_all(lab: Lab) {
    let checker = lab.checker().spawn_bfs().join();
    checker.assert_properties();
    // With no limit set and one property never refuted, only an empty frontier ends the search.
    assert!(checker.is_done());
    let (states, depth) = (checker.unique_state_count(), checker.max_depth());
    announce(&format!("all {states} states, to depth {depth}"));
}

fn two_terms() -> Lab {
    let config = acceptor_config();
    Lab { config, terms: [1, 2], repairs: [true; 2], tallies: false, wipes: false }
}

fn with_a_wipe() -> Lab {
    Lab { repairs: [false, true], wipes: true, ..two_terms() }
}

#[test]
fn two_terms_never_choose_two_values() {
    check_all(two_terms());
}

#[test]
fn two_claims_of_one_term_never_choose_two_values() {
    check_all(Lab { terms: [1, 1], tallies: true, wipes: true, ..two_terms() });
}

#[test]
fn a_wipe_and_rejoin_never_chooses_two_values() {
    check_all(with_a_wipe());
}

#[test]
fn an_unsafe_rejoin_chooses_two_values() {
    let mut lab = with_a_wipe();
    lab.config.params.safe_rejoin = false;
    let checker = lab.checker().finish_when(HasDiscoveries::AnyFailures).spawn_bfs().join();
    let steps = checker.assert_any_discovery(AGREEMENT).into_actions();
    assert!(steps.contains(&Step::Wipe), "{steps:#?}");
    announce(&format!(
        "a violation in {} steps, after {} states",
        steps.len(),
        checker.unique_state_count()
    ));
}
