//! A coordinator during its term: heartbeats, trimming, repair and admitting wiped acceptors.

use std::collections::BTreeMap;
use std::time::Duration;

use paxlab_wire::internal::{
    Header, Instance, Kind, Message, NodeId, Part, Term, Time, canonical, noop,
};

use super::Context;
use super::campaign::Mandate;
use super::repair::Repair;
use super::trim::Reports;
use crate::pipeline::coordinator;
use crate::registers::Word;

/// Unanswered heartbeats after which the standby acceptors are called in.
const STANDBY_AFTER_BEATS: u32 = 2;
/// The most frames that repairs may have under way, so that they leave room for heartbeats. A
/// repair that has taken longer than this time is on a long link, or lost, and no longer counts.
const REPAIR_FRAMES: usize = 64;
const REPAIR_TIME: Duration = Duration::from_millis(4);

#[derive(Clone, Default)]
struct Follower {
    /// Heartbeats sent since its last answer. Counting beats, not time, forgives our own stalls.
    missed: u32,
    trim: Instance,
}

pub(crate) struct Leader {
    mandate: Mandate,
    pub(crate) trim: Instance,
    announced_trim: Instance,
    beat_at: Time,
    /// Heartbeats that a majority answered.
    pub(super) beats_answered: u64,
    /// Silence means nothing before this. Else slow links would use up one term after another.
    pub(crate) answers_due: Time,
    acceptors: Vec<Follower>,
    /// Whether the regular acceptors that answer are short of a majority.
    pub(crate) calls_standbys: bool,
    reports: Reports,
    /// Each with the time of its last attempt.
    repairs: BTreeMap<Instance, (Repair, Time)>,
    /// Those that count against [`REPAIR_FRAMES`].
    under_way: Vec<Instance>,
}

impl Leader {
    /// `round_trip` is how long the claim took.
    pub(super) fn new(cx: &mut Context<'_>, mandate: Mandate, round_trip: Duration) -> Leader {
        let params = &cx.config.params;
        let Mandate { term, trim, recovered, .. } = mandate;
        let mut leader = Leader {
            mandate,
            trim,
            announced_trim: trim,
            beat_at: cx.now,
            beats_answered: 0,
            answers_due: cx.now
                + round_trip.min(params.longest_round_trip())
                + params.election_timeout,
            acceptors: vec![Follower::default(); cx.config.members.acceptors.into()],
            calls_standbys: false,
            reports: Reports::new(cx, trim),
            repairs: BTreeMap::new(),
            under_way: Vec::new(),
        };
        coordinator::open(
            cx.registers,
            term.pipeline_round(),
            recovered.next(),
            trim.plus(cx.config.params.window),
        );
        leader.poll(cx);
        cx.out.news.push(format!("leads term {term}"));
        for proposer in &cx.config.members.proposers {
            cx.send(*proposer, Part::Proposer, &Message::Pong { leading: Some(term) });
        }
        leader
    }

    pub(crate) fn term(&self) -> Term {
        self.mandate.term
    }

    fn heartbeat(&self, cx: &Context<'_>) -> Message<'static> {
        let Mandate { term, recovered, .. } = self.mandate;
        Message::Heartbeat {
            term,
            trim: self.trim,
            recovered,
            next: Instance(cx.registers.get(Word::Next)),
            stranded: cx.now >= self.answers_due && self.reports.best(cx).is_none(),
        }
    }

    /// Returns the next deadline, or nothing if no majority answers any more.
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Option<Time> {
        if cx.now < self.beat_at {
            return Some(self.beat_at);
        }
        let (params, members) = (&cx.config.params, &cx.config.members);
        let patience = params.election_timeout.div_duration_f64(params.heartbeat).ceil() as u32;
        let heard = self.acceptors.iter().filter(|acceptor| acceptor.missed < patience).count();
        if heard < members.quorum() && cx.now >= self.answers_due {
            return None;
        }
        self.beat_at = cx.now + params.heartbeat;
        let answered = self.acceptors.iter().filter(|acceptor| acceptor.missed == 0).count();
        self.beats_answered += u64::from(answered >= members.quorum());
        self.advance_trim(cx, self.reports.mark(cx, self.trim));
        let regular =
            members.each_acceptor().filter(|acceptor| !members.standby.contains(acceptor));
        let well = regular
            .filter(|acceptor| self.acceptors[acceptor.index()].missed < STANDBY_AFTER_BEATS);
        self.calls_standbys = well.count() < members.quorum();
        self.acceptors
            .iter_mut()
            .for_each(|acceptor| acceptor.missed = acceptor.missed.saturating_add(1));
        self.beat(cx);
        Some(self.beat_at)
    }

    /// Sends a heartbeat to every acceptor, coordinator and learner.
    pub(crate) fn beat(&mut self, cx: &mut Context<'_>) {
        self.beat_acceptors(cx);
        let (heartbeat, members) = (self.heartbeat(cx), &cx.config.members);
        // A coordinator that is also an acceptor has had its copy.
        for peer in members
            .coordinators
            .iter()
            .filter(|peer| **peer != cx.config.id && !members.is_acceptor(**peer))
        {
            cx.send(*peer, Part::Agent, &heartbeat);
        }
        for learner in &members.learners {
            cx.send(*learner, Part::Learner, &heartbeat);
        }
    }

    pub(crate) fn beat_acceptors(&mut self, cx: &mut Context<'_>) {
        self.announced_trim = self.trim;
        let heartbeat = self.heartbeat(cx);
        for acceptor in cx.config.members.each_acceptor() {
            cx.send(acceptor, Part::Agent, &heartbeat);
        }
    }

    fn advance_trim(&mut self, cx: &Context<'_>, mark: Instance) {
        if mark > self.trim {
            self.trim = mark;
            self.repairs = self.repairs.split_off(&mark.next());
            // Only after an unsafe rejoin can a log reach past the pipeline.
            cx.registers.raise(Word::Next, mark.next().0);
        }
    }

    pub(super) fn ack(&mut self, cx: &mut Context<'_>, from: NodeId, trim: Instance) {
        let Some(acceptor) = self.acceptors.get_mut(from.index()) else { return };
        *acceptor = Follower { missed: 0, trim: trim.max(acceptor.trim) };
        self.advance_trim(cx, trim);
        // Stamp only what a majority is known to have room for.
        let mut trims: Vec<Instance> =
            self.acceptors.iter().map(|acceptor| acceptor.trim).collect();
        trims.sort_unstable();
        let room = trims[trims.len() - cx.config.members.quorum()];
        cx.registers.raise(Word::Limit, room.plus(cx.config.params.window).0);
    }

    pub(super) fn report(&mut self, cx: &mut Context<'_>, from: NodeId, applied: Instance) {
        self.reports.note(cx, from, applied);
        self.advance_trim(cx, self.reports.mark(cx, self.trim));
        if self.trim >= self.announced_trim.plus(cx.config.params.trim_step()) {
            self.beat_acceptors(cx);
        }
    }

    /// Admits a wiped acceptor once that is safe. Returns false if it takes a new term.
    pub(super) fn admit(&self, cx: &mut Context<'_>, acceptor: NodeId, boot: u32) -> bool {
        match self.mandate.join(acceptor, boot, self.trim) {
            Some(join) => cx.send(acceptor, Part::Agent, &join),
            None => return self.mandate.began_after(acceptor, boot),
        }
        true
    }

    /// Answers a learner that lacks instance `first + n` for each bit n of `missing`.
    pub(super) fn fill_gaps(
        &mut self,
        cx: &mut Context<'_>,
        learner: NodeId,
        first: Instance,
        missing: u128,
    ) {
        // What is trimmed is only in logs, and the learners may have no path to each other.
        if first <= self.trim
            && let Some(source) = self.reports.longest(cx, learner)
        {
            cx.send(source, Part::Learner, &Message::Repair { from: first, missing });
        }
        let repairs = &self.repairs;
        self.under_way.retain(|instance| {
            let repair = repairs.get(instance);
            repair.is_some_and(|(repair, sent)| {
                repair.sending.is_some() && cx.now.since(*sent) < REPAIR_TIME
            })
        });
        for bit in (0..u128::BITS).filter(|bit| missing >> bit & 1 == 1) {
            self.repair(cx, learner, first.plus(bit.into()));
        }
    }

    /// Passes what one learner sent on to those that lack `instance`.
    pub(super) fn relay(&self, cx: &mut Context<'_>, instance: Instance, message: &Message<'_>) {
        for learner in self.reports.lacking(cx, instance) {
            cx.send(learner, Part::Learner, message);
        }
    }

    /// Starts or repeats the repair of `instance`. The learner asks again until it has the value.
    fn repair(&mut self, cx: &mut Context<'_>, learner: NodeId, instance: Instance) {
        let params = &cx.config.params;
        let stamped = instance.0 < cx.registers.get(Word::Next);
        if instance <= self.trim || !stamped {
            return;
        }
        let fresh = || (Repair::new(noop(params.layout.value_bytes)), Time::NEVER);
        let (repair, sent) = self.repairs.entry(instance).or_insert_with(fresh);
        let is_due =
            *sent == Time::NEVER || cx.now.since(*sent) >= params.round_trip + params.retry() / 2;
        if repair.sending.is_none() {
            self.tell_decision(cx, instance, &[learner]);
        } else if is_due && self.under_way.len() * self.acceptors.len() < REPAIR_FRAMES {
            self.under_way.push(instance);
            self.send_phase(cx, instance);
        }
    }

    fn send_phase(&mut self, cx: &mut Context<'_>, instance: Instance) {
        let (members, round) = (&cx.config.members, self.term().repair_round());
        let called = members
            .each_acceptor()
            .filter(|it| self.calls_standbys || !members.standby.contains(it));
        let Some((Repair { sending: Some(kind), answered, value, .. }, sent)) =
            self.repairs.get_mut(&instance)
        else {
            return;
        };
        *sent = cx.now;
        let value = if *kind == Kind::Accept { &value[..] } else { &[] };
        for acceptor in called.filter(|acceptor| !answered.contains(*acceptor)) {
            cx.endpoint.paxos(acceptor, &Header::new(*kind, instance, round), value, cx.out);
        }
    }

    /// Learners may hear no majority themselves, so they are told.
    fn tell_decision(&self, cx: &mut Context<'_>, instance: Instance, learners: &[NodeId]) {
        let value =
            canonical(&self.repairs[&instance].0.value, cx.config.params.layout.value_bytes);
        for learner in learners {
            cx.send(*learner, Part::Learner, &Message::Decision { instance, value });
        }
    }

    /// Counts an acceptor's 1B or 2B. Returns whether it completed a repair.
    pub(super) fn answer(
        &mut self,
        cx: &mut Context<'_>,
        from: NodeId,
        header: Header,
        value: &[u8],
    ) -> bool {
        let members = &cx.config.members;
        if header.round != self.term().repair_round() || !members.is_acceptor(from) {
            return false;
        }
        let Some((repair, _)) = self.repairs.get_mut(&header.instance) else { return false };
        if !repair.answer(from, header.kind, header.vround, value, members.quorum()) {
            return false;
        }
        let chosen = repair.sending.is_none();
        if chosen {
            self.tell_decision(cx, header.instance, &members.learners);
        } else {
            self.send_phase(cx, header.instance);
        }
        chosen
    }
}
