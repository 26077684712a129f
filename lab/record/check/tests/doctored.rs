//! Each way in which the checker can fail, and what must not make it fail.

use super::*;

/// "a", "b" and "c", each acknowledged before the next began.
pub(super) fn honest() -> Story {
    let request = |(at, text): (u64, &str)| Request {
        payload: text.into(),
        start: 10 * at,
        answer: Some((10 * at + 5, at, text.into())),
    };
    Story::new(App::Echo, (1..).zip(["a", "b", "c"]).map(request).collect())
}

fn in_both(story: &mut Story, change: impl Fn(&mut Vec<Line>)) {
    story.logs.iter_mut().for_each(change);
}

type Doctor = fn(&mut Story);

/// Each with the kind of violation that it must bring, and the start of its message.
pub(super) fn cases() -> [(Doctor, &'static str, &'static str); 11] {
    [
        (
            |story| story.logs[1][1].payload = "x".into(),
            "disagreement",
            r#"instance 2: learner1.log has "b" (client 1, number 0) but learner2.log has "x""#,
        ),
        (
            |story| story.logs[1][1].ran = false,
            "disagreement",
            r#"instance 2: only one of learner1 and learner2 ran "b""#,
        ),
        (
            |story| story.logs[1][2].digest = 7,
            "divergent_state",
            "instance 3: learner1 and learner2 gave different responses",
        ),
        (
            |story| story.logs[0].swap(0, 1),
            "out_of_order",
            "instance 1: learner1.log has instance 2",
        ),
        (|story| drop(story.requests.pop()), "never_submitted", r#"instance 3: learner1 ran "c""#),
        (
            |story| in_both(story, |log| log[0].payload = "x".into()),
            "never_submitted",
            r#"instance 1: learner1 ran "x""#,
        ),
        (
            |story| in_both(story, |log| log.push(Line { instance: 4, ..log[0].clone() })),
            "ran_twice",
            r#"instance 4: learner1 ran "a""#,
        ),
        (
            |story| in_both(story, |log| log.truncate(2)),
            "lost",
            r#"instance 3: "c" was acknowledged to proposer2"#,
        ),
        (
            |story| story.requests[0].start = 26,
            "real_time_order",
            r#"instance 2: "b" of proposer1 was acknowledged before "a" of proposer0 began"#,
        ),
        (
            |story| story.requests[1].answer = Some((25, 3, "b".into())),
            "wrong_instance",
            r#"instance 2: "b" ran here"#,
        ),
        (
            |story| story.requests[1].answer = Some((25, 2, "x".into())),
            "wrong_response",
            r#"instance 2: proposer1 got "x" for "b""#,
        ),
    ]
}

#[test]
fn each_doctoring_is_caught_and_named() {
    for (doctor, kind, message) in cases() {
        let mut story = honest();
        doctor(&mut story);
        let verdict = story.verdict();
        let first = &verdict.violations[0];
        assert!(
            !verdict.ok && first.kind.name() == kind && first.message.starts_with(message),
            "{kind}: {verdict}"
        );
        assert!(
            first.instance.is_some() && !first.nodes.is_empty() && !first.values.is_empty(),
            "{first:?}"
        );
    }
    let mut story = honest();
    story.requests[1].answer = Some((25, 2, "x".into()));
    assert_eq!(story.verdict().violations[0].values, [r#""b""#, r#""x""#, r#""b""#]);
}

#[test]
fn a_short_log_a_skipped_repeat_and_an_unknown_outcome_all_pass() {
    let mut story = honest();
    story.logs[0].truncate(1);
    let repeat = Line { instance: 4, ran: false, ..story.logs[1][0].clone() };
    story.logs[1].push(repeat);
    story.requests[2].answer = None;
    story.requests.push(Request { payload: "never ran".into(), start: 1, answer: None });
    assert_eq!(
        story.verdict().to_string(),
        "ok: 2 acknowledged, 2 unknown, 3 executed in 4 instances; 2 logs, 4 histories"
    );
}

#[test]
fn a_history_cut_mid_write_loses_only_that_record() {
    let records = honest().records();
    let (history, size) = &records.histories[2];
    Chain::own(&history.folder, &history.name, 1).unwrap().truncate(size - 1).unwrap();
    let verdict = check(&records);
    assert_eq!((verdict.ok, verdict.acknowledged, verdict.unknown), (true, 2, 1));
}

#[test]
fn only_an_acknowledgement_after_the_snapshot_may_be_missing_from_the_logs() {
    let mut story = honest();
    in_both(&mut story, |log| log.truncate(2));
    let mut records = story.records();
    assert!(!check(&records).ok);
    story.requests[2].answer = None;
    records.histories[2].1 = story.records().histories[2].1;
    assert!(check(&records).ok);
}
