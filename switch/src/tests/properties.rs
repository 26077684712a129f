//! No frame panics a parser or a switch, or changes a slot outside the window.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;
use paxlab_wire::internal::{
    Batch, Config, Datagram, Envelope, HEADERS_LEN, Machine, Outbox, Port, Time, canonical,
};

use super::fixture::{PORTS, ROLES, config, exposed, layout, params};
use super::noise::Noise;
use crate::counters::Counter;
use crate::memory::Memory;
use crate::pipeline::Pipeline;
use crate::registers::{Registers, SLOT_WORDS, SLOTS, Word};
use crate::switch::Switch;

/// Each of the 36 header layouts in each role, with the other settings left to the seed.
fn configs() -> impl Iterator<Item = (u64, Config)> {
    (0..36 * ROLES.len()).map(|at| {
        let mut rng = Rng::with_seed(at as u64);
        let bits = [[16, 32, 64][at % 3], [8, 16, 32][at / 3 % 3], [0, 8, 16, 64][at / 9 % 4]];
        let layout = layout(bits, rng.choice([1, 3, 64, 256, 257]).unwrap(), rng.bool());
        let params = params(layout, rng.choice([1, 2, 5, 8]).unwrap(), rng.u8(..4) != 0);
        (at as u64, config(ROLES[at / 36], params))
    })
}

fn any_port(rng: &mut Rng) -> Port {
    match rng.u8(..20) {
        0 => Port::LOCAL,
        1 => Port(rng.u16(..)),
        _ => Port(rng.u16(..PORTS)),
    }
}

/// Runs `step`, and checks that each slot that it changes now holds an instance of the window.
fn within_window(config: &Config, registers: &Registers, memory: &Memory, step: impl FnOnce()) {
    let dump = || memory.read(0, Registers::size(config));
    let (before, trim) = (dump(), registers.get(Word::Trim));
    step();
    let (after, (values, stride, slots)) = (dump(), Registers::shape(config));
    let top = registers.get(Word::Trim).saturating_add(config.params.window);
    assert!(registers.get(Word::Trim) >= trim, "the trim mark fell");
    for index in 0..slots {
        let at = (SLOTS + index * SLOT_WORDS) * 8;
        let [lock, tag] =
            [at, at + 8].map(|at| u64::from_ne_bytes(after[at..at + 8].try_into().unwrap()));
        let cell = |cell: usize| (values + (cell * slots + index) * stride, stride);
        let parts = [(at, SLOT_WORDS * 8), cell(0), cell(1)];
        let changed = parts.iter().any(|(at, len)| before[*at..][..*len] != after[*at..][..*len]);
        let allowed = trim < tag && tag <= top && tag % slots as u64 == index as u64;
        assert!(allowed || !changed, "slot {index} took instance {tag} at trim {trim}: {config:?}");
        assert_eq!(lock, 0, "slot {index} stayed locked: {config:?}");
    }
}

#[test]
fn parsers_take_any_bytes_and_return_only_what_is_there() {
    let mut parsed = [0; 4];
    for (seed, config) in configs() {
        let layout = config.params.layout;
        let mut noise = Noise::new(seed, &config, &Registers::private(&config).unwrap());
        for _ in 0..300 {
            let frame = noise.frame(4);
            if let Some(datagram) = Datagram::parse(&frame) {
                assert!(frame[HEADERS_LEN..].starts_with(datagram.payload));
                parsed[0] += 1;
            }
            // The inner parsers also get what the outer ones refuse.
            let payload = frame.get(HEADERS_LEN..).unwrap_or(&frame);
            if let Some((header, value)) = layout.parse(payload) {
                let mut written = Vec::new();
                layout.write(&mut written, &header, value);
                assert_eq!(written, payload, "seed {seed}");
                parsed[1] += 1;
            }
            let value = payload.get(layout.header_len()..).unwrap_or(payload);
            assert!(value.starts_with(canonical(value, layout.value_bytes)), "seed {seed}");
            if let Some(batch) = Batch::parse(value) {
                assert_eq!(batch.requests.count(), batch.count, "seed {seed}");
                parsed[2] += 1;
            }
            parsed[3] += usize::from(Envelope::parse(payload).is_some());
        }
    }
    assert!(parsed.iter().all(|count| *count > 1000), "the noise is too shallow: {parsed:?}");
}

#[test]
fn no_frame_takes_a_pipeline_outside_its_window() {
    let mut totals = BTreeMap::<&str, u64>::new();
    for (seed, config) in configs() {
        let (registers, memory) = exposed(&config);
        Switch::new(&config, registers.clone(), Time(0), seed);
        let pipeline = Pipeline::new(&config, registers.clone());
        let mut noise = Noise::new(seed, &config, &registers);
        for step in 0..1000 {
            noise.steer(step, &[&registers]);
            let (port, frame) = (any_port(&mut noise.rng), noise.frame(1));
            within_window(&config, &registers, &memory, || {
                pipeline.process(port, &frame, &mut Outbox::default());
            });
        }
        registers.counters().for_each(|(name, count)| *totals.entry(name).or_default() += count);
    }
    for (counter, name) in Counter::ALL {
        // It is the agent that drops a request for want of room.
        let is_unreached = [Counter::Contended, Counter::WindowFull].contains(counter);
        assert_eq!(totals[name] == 0, is_unreached, "{name} in {totals:?}");
    }
}

#[test]
fn no_frame_panics_a_switch_or_takes_it_outside_its_window() {
    let mut totals = BTreeMap::<String, u64>::new();
    // Short lives, since one extreme term or mark leaves a switch with little to do.
    for ((seed, mut config), life) in
        configs().flat_map(|pair| (0..4).map(move |n| (pair.clone(), n)))
    {
        config.boot = Some(if life == 0 { 2 } else { 1 });
        let (seed, (registers, memory)) = (4 * seed + life, exposed(&config));
        let (mut now, mut out) = (Time(0), Outbox::default());
        let mut switch = Switch::new(&config, registers.clone(), now, seed);
        let mut noise = Noise::new(seed, &config, &registers);
        for _ in 0..500 {
            now = now + Duration::from_micros(noise.rng.u64(..3000));
            let (port, frame) = (any_port(&mut noise.rng), noise.frame(5));
            within_window(&config, &registers, &memory, || {
                switch.handle_frame(now, port, &frame, &mut out);
                switch.poll(now, &mut out);
            });
            for (sent_on, frame) in out.frames() {
                assert!(sent_on.0 < PORTS || sent_on == port, "seed {seed} sent on {sent_on}");
                noise.overhear(frame);
            }
            out.clear();
        }
        for (name, count) in switch.status().counters {
            *totals.entry(name).or_default() += count;
        }
    }
    for name in [
        "terms_won",
        "repaired",
        "stamped",
        "sent_1b",
        "sent_2b",
        "drop_not_joined",
        "drop_window_full",
    ] {
        assert!(totals[name] > 0, "the noise never reached {name}: {totals:?}");
    }
}
