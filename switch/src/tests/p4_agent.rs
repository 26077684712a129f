//! An agent whose commands and their answers get lost, as they may on a real CPU port.

use std::time::Duration;

use fastrand::Rng;
use paxlab_wire::internal::{
    Endpoint, Envelope, HEADERS_LEN, Instance, Kind, Machine, Message, Outbox, Part, Port, Target,
    Term, Time,
};

use super::fixture::{LEADER, Role, config, header, layout, params, paxos};
use crate::p4::image::{Image, SHIPPED_JSON};
use crate::p4::link;
use crate::p4::remote::RemoteAgent;
use crate::registers::Registers;

/// A new leader starts above the highest vote of a grant. So once one has left the switch, the
/// pipeline must cast no older vote that the grant does not cover.
#[test]
fn a_grant_covers_every_older_vote_whichever_commands_are_lost() {
    let image = Image::load(SHIPPED_JSON).unwrap();
    let params = params(layout([64, 32, 0], 1024, true), 4096, true);
    let [acceptor, leader] = [Role::Acceptor, Role::Coordinator].map(|it| config(it, params));
    let mut claim = Outbox::default();
    let message = Message::Claim { term: Term(2), nonce: 7, boots: vec![1; 3] };
    Endpoint::new(&leader, Part::Agent, Time(0)).send(
        acceptor.id,
        Part::Agent,
        &message,
        &mut claim,
    );
    let claim = claim.frames().next().unwrap().1;
    let mut covered = 0;
    for seed in 0..40 {
        let (mut rng, memory) =
            (Rng::with_seed(seed), Registers::private_for(&acceptor, &image).unwrap());
        let mut pipeline = image.configure(&acceptor, None, 0).unwrap();
        let mut agent =
            RemoteAgent::new(&acceptor, Registers::private(&acceptor).unwrap(), Time(0), 0);
        let (mut commands, mut granted) = (Outbox::default(), None);
        for step in 1..400 {
            let now = Time(0) + Duration::from_millis(5 * step);
            agent.poll(now, &mut commands);
            let old =
                paxos(&params.layout, LEADER, Target::Group, header(Kind::Accept, step, 2), b"v");
            let mut arriving = vec![(Port(2), old)];
            arriving.extend((step > 20).then(|| (Port(2), claim.to_vec())));
            arriving.extend(
                commands.frames().filter(|_| rng.bool()).map(|it| (Port::LOCAL, it.1.to_vec())),
            );
            rng.shuffle(&mut arriving);
            commands.clear();
            for (port, frame) in arriving {
                for (to, frame) in pipeline.process(memory.arrays(), 0, link::number(port), &frame)
                {
                    if link::port(to) == Port::LOCAL {
                        rng.bool().then(|| agent.handle_frame(now, Port(0), frame, &mut commands));
                    } else if frame[36..38] == (Part::Agent as u16).to_be_bytes()
                        && let Some(Envelope { message: Message::Grant { high, .. }, .. }) =
                            Envelope::parse(&frame[HEADERS_LEN..])
                    {
                        granted = granted.or(Some(high));
                    }
                }
            }
        }
        let highest = image.contents(&acceptor, &memory, Some(Instance(1))).highest_vote;
        assert_eq!(granted, Some(highest), "seed {seed}");
        covered += highest.0;
    }
    assert!(covered > 400, "hardly any votes were cast");
}
