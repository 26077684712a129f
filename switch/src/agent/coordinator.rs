//! A coordinator's agent: following, probing, claiming a term and leading it.

use std::time::Duration;

use fastrand::Rng;
use paxlab_wire::internal::{Config, Header, Message, NodeId, Part, Status, Term, Time};

use super::Context;
use super::campaign::{Campaign, merge};
use super::election::{Election, PreVote, rank};
use super::leader::Leader;
use crate::pipeline::coordinator;

enum State {
    Following,
    Probing(PreVote),
    Claiming { campaign: Campaign, began: Time, give_up_at: Time },
    Leading(Box<Leader>),
}

pub(crate) struct Coordinator {
    state: State,
    election: Election,
    rng: Rng,
    /// The other coordinator that was last heard leading, and its term.
    followed: Option<(NodeId, Term, Time)>,
    /// Since when learners have been answering its pings, and when they last did.
    learner_heard: Option<(Time, Time)>,
    highest_term: Term,
    boots: Vec<u32>,
    /// When to probe, or to repeat a probe or claim.
    act_at: Time,
    backoff: Duration,
    out_of_rounds: bool,
    terms_won: u64,
    repaired: u64,
}

/// How long a coordinator waits for a heartbeat. Staggered, so that two seldom stand at once.
fn patience(config: &Config) -> Duration {
    let rank = rank(config, config.id).unwrap_or(0);
    config.params.election_timeout + config.params.retry() * rank.min(20) as u32
}

impl Coordinator {
    pub(crate) fn new(config: &Config, now: Time, seed: u64) -> Coordinator {
        let preferred = config.members.coordinators.first() == Some(&config.id);
        Coordinator {
            state: State::Following,
            election: Election::default(),
            rng: Rng::with_seed(seed),
            followed: None,
            learner_heard: None,
            highest_term: Term(0),
            boots: vec![0; config.members.acceptors.into()],
            act_at: if preferred { now } else { now + patience(config) },
            backoff: Duration::ZERO,
            out_of_rounds: false,
            terms_won: 0,
            repaired: 0,
        }
    }

    /// The live leader that requests are handed on to.
    pub(crate) fn followed(&self, cx: &Context<'_>) -> Option<NodeId> {
        self.followed.filter(|(_, _, heard)| cx.is_recent(*heard)).map(|(node, ..)| node)
    }

    pub(crate) fn leading(&self) -> Option<Term> {
        match &self.state {
            State::Leading(leader) => Some(leader.term()),
            _ => None,
        }
    }

    pub(crate) fn leader(&mut self) -> Option<&mut Leader> {
        if let State::Leading(leader) = &mut self.state { Some(leader) } else { None }
    }

    fn enter(&mut self, cx: &Context<'_>, state: State, wait: Duration) {
        coordinator::close(cx.registers);
        (self.state, self.act_at, self.backoff) =
            (state, cx.now + wait, cx.config.params.retry() / 4);
    }

    pub(crate) fn claim(&mut self, cx: &Context<'_>) {
        self.out_of_rounds = self.highest_term.0 >= cx.config.params.layout.last_term();
        if !self.out_of_rounds {
            self.highest_term.0 += 1;
            let campaign = Campaign::new(self.highest_term, self.rng.u64(1..), &self.boots);
            let state = State::Claiming { campaign, began: cx.now, give_up_at: Time::NEVER };
            self.enter(cx, state, Duration::ZERO);
        }
    }

    pub(crate) fn handle(&mut self, cx: &mut Context<'_>, from: NodeId, message: &Message<'_>) {
        let (params, members) = (&cx.config.params, &cx.config.members);
        match (message, &mut self.state) {
            (Message::Ping, _) => {
                let leading = self.leading();
                if leading.is_some() || self.followed(cx).is_some() {
                    cx.send(from, Part::Proposer, &Message::Pong { leading });
                }
            }
            (Message::Heartbeat { term, stranded, .. }, _) if from != cx.config.id => {
                self.heartbeat(cx, from, *term, *stranded)
            }
            (Message::Pong { .. }, _) if members.learners.contains(&from) => {
                let spell = self.learner_heard.filter(|(_, last)| cx.is_recent(*last));
                self.learner_heard = Some((spell.map_or(cx.now, |(since, _)| since), cx.now));
            }
            (Message::Announce { boot }, state) => {
                let Some(known) = self.boots.get_mut(from.index()) else { return };
                *known = (*known).max(*boot);
                if matches!(state, State::Leading(leader) if !leader.admit(cx, from, *boot)) {
                    self.claim(cx);
                }
            }
            (Message::Probe { .. }, _) => self.election.rival(cx, from),
            (Message::Stance { nonce, willing, promised }, State::Probing(vote))
                if *nonce == vote.nonce =>
            {
                self.highest_term = self.highest_term.max(*promised);
                if self.election.count(cx, vote, from, *willing) {
                    self.claim(cx);
                }
            }
            (
                Message::Grant { nonce, trim, high, boots },
                State::Claiming { campaign, began, .. },
            ) if *nonce == campaign.nonce => {
                if let Some(mandate) = campaign.grant(from, *trim, *high, boots, members.quorum()) {
                    merge(&mut self.boots, &mandate.boots);
                    let round_trip = cx.now.since(*began);
                    self.state = State::Leading(Box::new(Leader::new(cx, mandate, round_trip)));
                    self.followed = None;
                    self.election.settled();
                    self.terms_won += 1;
                }
            }
            // The other acceptors may still make a majority, so they get a moment.
            (Message::Refusal { nonce }, State::Claiming { campaign, give_up_at, .. })
                if *nonce == campaign.nonce =>
            {
                *give_up_at =
                    (*give_up_at).min(cx.now + params.heartbeat + self.election.round_trip(cx));
            }
            (Message::Ack { term, promised, owner_live, trim }, State::Leading(leader))
                if *term == leader.term() =>
            {
                if promised == term {
                    leader.ack(cx, from, *trim);
                } else if !owner_live && promised.0 < params.layout.last_term() {
                    // That acceptor refuses our 2As for the sake of a term that nobody leads.
                    // If no term is left above it, we do better to go on without that acceptor.
                    self.highest_term = self.highest_term.max(*promised);
                    self.enter(cx, State::Following, Duration::ZERO);
                }
            }
            (Message::Report { applied }, State::Leading(leader)) => {
                leader.report(cx, from, *applied)
            }
            (Message::Repair { from: first, missing }, State::Leading(leader)) => {
                leader.fill_gaps(cx, from, *first, *missing)
            }
            (
                Message::Decision { instance, .. } | Message::Offer { from: instance, .. },
                State::Leading(leader),
            ) => leader.relay(cx, *instance, message),
            (Message::Pull { source: to, .. } | Message::Piece { asker: to, .. }, _)
                if members.learners.contains(to) =>
            {
                cx.send(*to, Part::Learner, message)
            }
            _ => {}
        }
    }

    fn heartbeat(&mut self, cx: &mut Context<'_>, from: NodeId, term: Term, stranded: bool) {
        // A leader of the first release looks for another way to a standby that is silent.
        cx.send(from, Part::Agent, &Message::Pong { leading: self.leading() });
        let ours = match &self.state {
            State::Leading(leader) => leader.term(),
            State::Claiming { campaign, .. } => campaign.term(),
            _ => Term(0),
        };
        let theirs =
            self.followed.filter(|(.., heard)| cx.is_recent(*heard)).map(|(_, term, _)| term);
        if term < ours || Some(term) < theirs {
            return;
        }
        self.highest_term = self.highest_term.max(term);
        self.followed = Some((from, term, cx.now));
        // Whether we are fit to take over from a live leader is for the probe to show.
        if !stranded && !cx.config.members.outranks(cx.config.id, from) {
            self.election.settled();
            self.enter(cx, State::Following, patience(cx.config));
        } else if !matches!(self.state, State::Probing(_)) {
            self.enter(cx, State::Following, Duration::ZERO);
        }
    }

    pub(crate) fn answer(
        &mut self,
        cx: &mut Context<'_>,
        from: NodeId,
        header: Header,
        value: &[u8],
    ) {
        if let State::Leading(leader) = &mut self.state {
            self.repaired += u64::from(leader.answer(cx, from, header, value));
        }
    }

    pub(crate) fn poll(&mut self, cx: &mut Context<'_>) -> Time {
        let heartbeat = cx.config.params.heartbeat;
        match &mut self.state {
            State::Leading(leader) => match leader.poll(cx) {
                Some(deadline) => return deadline,
                None => self.enter(cx, State::Following, Duration::ZERO),
            },
            State::Claiming { give_up_at, .. } if cx.now >= *give_up_at => {
                let wait = self.election.lost(cx, &mut self.rng);
                self.enter(cx, State::Following, wait);
            }
            _ => {}
        }
        if cx.now < self.act_at {
            return self.act_at;
        }
        if let State::Following = self.state {
            let state = State::Probing(PreVote::new(self.rng.u64(1..), cx.now));
            self.enter(cx, state, Duration::ZERO);
        }
        // Not at once: learners that were only stalled are about to be heard by the leader too.
        let hears_learner = self
            .learner_heard
            .is_some_and(|(since, last)| cx.is_recent(last) && last.since(since) >= heartbeat * 2);
        let members = &cx.config.members;
        match &self.state {
            State::Probing(vote) => {
                for learner in &members.learners {
                    cx.send(*learner, Part::Learner, &Message::Ping);
                }
                // Coordinators of a worse rank hear it too, and yield.
                let rivals =
                    members.coordinators.iter().skip_while(|it| **it != cx.config.id).skip(1);
                let rivals = rivals.copied().filter(|rival| !members.is_acceptor(*rival));
                for peer in members.each_acceptor().chain(rivals) {
                    cx.send(
                        peer,
                        Part::Agent,
                        &Message::Probe { nonce: vote.nonce, hears_learner },
                    );
                }
            }
            State::Claiming { campaign, .. } => {
                for acceptor in members.each_acceptor().filter(|it| !campaign.has_granted(*it)) {
                    cx.send(acceptor, Part::Agent, &campaign.claim());
                }
            }
            _ => {}
        }
        self.act_at = cx.now + self.backoff;
        self.backoff = (self.backoff * 2).min(heartbeat / 2);
        self.act_at
    }

    pub(crate) fn describe(&self, config: &Config, status: &mut Status) {
        status.leading = self.leading();
        status.counters.insert("terms_won".into(), self.terms_won);
        status.counters.insert("repaired".into(), self.repaired);
        if let State::Leading(leader) = &self.state {
            status.counters.insert("beats_answered".into(), leader.beats_answered);
        }
        if self.out_of_rounds {
            let layout = config.params.layout;
            status.note = Some(format!(
                "out of rounds: round_bits {} holds {} terms; start a lab with more round_bits",
                layout.round_bits,
                layout.last_term()
            ));
        } else if matches!(self.state, State::Probing(_) | State::Claiming { .. }) {
            status.note = Some("waiting for a quorum of acceptors to grant it a term".into());
        }
    }
}
