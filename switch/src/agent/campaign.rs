//! One attempt to win a term: counting range promises, with the crash vector.

use std::collections::BTreeMap;

use paxlab_wire::internal::{Instance, Message, NodeId, Term};

/// Raises each boot count in `known` to the one in `other`.
pub(crate) fn merge(known: &mut [u32], other: &[u32]) {
    for (known, other) in known.iter_mut().zip(other) {
        *known = (*known).max(*other);
    }
}

/// What the winner of a term starts from.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Mandate {
    pub(crate) term: Term,
    pub(crate) trim: Instance,
    /// No earlier term chose anything above this.
    pub(crate) recovered: Instance,
    /// The crash vector that the claim carried: the boots that this term may admit.
    pub(crate) admits: Vec<u32>,
    /// That vector, merged with those of the grants.
    pub(crate) boots: Vec<u32>,
}

impl Mandate {
    /// Whether the term was claimed after that boot of a wiped acceptor, and so won without it.
    pub(crate) fn began_after(&self, acceptor: NodeId, boot: u32) -> bool {
        self.admits.get(acceptor.index()).is_some_and(|known| *known >= boot)
    }

    /// The message that admits it, once all that it may have voted for is trimmed.
    pub(crate) fn join(
        &self,
        acceptor: NodeId,
        boot: u32,
        trim: Instance,
    ) -> Option<Message<'static>> {
        (self.began_after(acceptor, boot) && trim >= self.recovered).then(|| Message::Join {
            boot,
            term: self.term,
            trim,
            boots: self.boots.clone(),
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Campaign {
    pub(crate) nonce: u64,
    mandate: Mandate,
    /// The boot in which each acceptor granted.
    grants: BTreeMap<NodeId, u32>,
}

impl Campaign {
    pub(crate) fn new(term: Term, nonce: u64, boots: &[u32]) -> Campaign {
        let (trim, recovered) = (Instance(0), Instance(0));
        let mandate =
            Mandate { term, trim, recovered, admits: boots.to_vec(), boots: boots.to_vec() };
        Campaign { nonce, mandate, grants: BTreeMap::new() }
    }

    pub(crate) fn term(&self) -> Term {
        self.mandate.term
    }

    pub(crate) fn claim(&self) -> Message<'static> {
        Message::Claim { term: self.term(), nonce: self.nonce, boots: self.mandate.admits.clone() }
    }

    pub(crate) fn has_granted(&self, acceptor: NodeId) -> bool {
        self.grants.contains_key(&acceptor)
    }

    /// Counts a grant to this attempt. Returns the mandate once a majority stands.
    pub(crate) fn grant(
        &mut self,
        from: NodeId,
        trim: Instance,
        high: Instance,
        boots: &[u32],
        quorum: usize,
    ) -> Option<Mandate> {
        let boot = self.grants.entry(from).or_default();
        *boot = (*boot).max(boots.get(from.index()).copied().unwrap_or(0));
        let mandate = &mut self.mandate;
        mandate.trim = mandate.trim.max(trim);
        mandate.recovered = mandate.recovered.max(high).max(trim);
        merge(&mut mandate.boots, boots);
        // An acceptor that has booted since may have forgotten what it granted.
        self.grants.retain(|acceptor, boot| mandate.boots.get(acceptor.index()) == Some(boot));
        (self.grants.len() >= quorum).then(|| mandate.clone())
    }
}
