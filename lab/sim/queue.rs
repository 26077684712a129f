//! The events that are yet to happen, by time and then by the order of their making.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use paxlab_wire::internal::Time;

/// The events stay in their slots, since a heap would move each of them many times.
pub(super) struct Queue<E> {
    /// Each event's time, its number, and its slot.
    order: BinaryHeap<Reverse<(Time, u64, usize)>>,
    slots: Vec<Option<E>>,
    free: Vec<usize>,
    pub(super) made: u64,
}

impl<E> Queue<E> {
    pub(super) fn new() -> Queue<E> {
        Queue { order: BinaryHeap::new(), slots: Vec::new(), free: Vec::new(), made: 0 }
    }

    pub(super) fn push(&mut self, at: Time, event: E) {
        let slot = self.free.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() - 1
        });
        self.slots[slot] = Some(event);
        self.made += 1;
        self.order.push(Reverse((at, self.made, slot)));
    }

    pub(super) fn next_time(&self) -> Option<Time> {
        self.order.peek().map(|Reverse((at, ..))| *at)
    }

    /// Removes the next event, unless it is later than `until`.
    pub(super) fn pop(&mut self, until: Time) -> Option<(Time, E)> {
        let at = self.next_time().filter(|at| *at <= until)?;
        let Reverse((.., slot)) = self.order.pop()?;
        self.free.push(slot);
        Some((at, self.slots[slot].take()?))
    }

    pub(super) fn in_order(&self) -> impl Iterator<Item = &E> {
        let order = self.order.clone().into_sorted_vec();
        order.into_iter().rev().filter_map(|Reverse((.., slot))| self.slots[slot].as_ref())
    }

    /// Removes and returns those that are `unwanted`.
    pub(super) fn remove(&mut self, unwanted: impl Fn(&E) -> bool) -> Vec<E> {
        let mut removed = Vec::new();
        self.order.retain(|Reverse((.., slot))| {
            let Some(event) = self.slots[*slot].take_if(|event| unwanted(event)) else {
                return true;
            };
            removed.push(event);
            self.free.push(*slot);
            false
        });
        removed
    }
}
