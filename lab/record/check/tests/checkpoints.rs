//! The same doctored records, where a running check has freed a part of them, or a snapshot hides one.

use paxlab_hosts::internal::{Access, EVIDENCE, Head, Point, Snapshot};
use paxlab_wire::internal::{Members, Retention, Stamp};

use super::doctored::{cases, honest};
use super::*;
use crate::record::check::keeper::Keeper;

fn stamp(lines: &[Line], state: &[u8]) -> Stamp {
    let lineage = lines.iter().fold(0, |before, line| line.with(|entry| entry.lineage(before)));
    let (digest, size) = (crc32fast::hash(state), state.len() as u64);
    Stamp { instance: Instance(lines.len() as u64), lineage, digest, size }
}

/// Logs `line`, and writes the snapshot that it tells of, so that the log before it may go.
fn snapshot(folder: &Arc<dyn Folder>, log: usize, line: Logged<'_>, state: &[u8]) {
    let (Logged::Saved(stamp) | Logged::Restored(stamp)) = line else { unreachable!() };
    let name = format!("learner{}.log", log + 1);
    let resume = append(folder, &name, LOG, |body| line.write(body));
    let head = Head { stamp, resume, floor: Point { instance: stamp.instance, offset: resume } };
    Snapshot::write(&**folder, &name, head, state, false).unwrap();
}

/// Checks and frees when the logs have so many lines, and so many requests have ended. Then the rest
/// is written.
fn in_two_parts(story: &Story, lines: [usize; 2], ended: usize) -> Arc<dyn Folder> {
    let folder: Arc<dyn Folder> = Arc::new(MemoryFolder::default());
    let requests = || story.requests.iter().enumerate();
    requests().for_each(|(client, request)| request.begin(&folder, client));
    requests().take(ended).for_each(|(client, request)| request.end(&folder, client));
    for (log, all) in story.logs.iter().enumerate() {
        let first = &all[..lines[log].min(all.len())];
        first.iter().for_each(|line| line.write(&folder, log));
        snapshot(&folder, log, Logged::Saved(stamp(first, b"state")), b"state");
    }
    let retention = Retention { keep: Some(1), sync: false, checked: true };
    let mut keeper = Keeper::new(retention, &Members::default()).unwrap();
    keeper.tend(&story.gather(&folder), &*folder, || ()).unwrap();
    let files = folder.list().unwrap();
    assert!(
        files.contains(&"checkpoint".into()) && !files.contains(&"learner1.log".into()),
        "{files:?}"
    );
    assert_eq!(files.iter().any(|file| file.ends_with(EVIDENCE)), keeper.finding().is_some());

    requests().skip(ended).for_each(|(client, request)| request.end(&folder, client));
    for (log, all) in story.logs.iter().enumerate() {
        all.iter().skip(lines[log]).for_each(|line| line.write(&folder, log));
    }
    folder
}

fn splits() -> impl Iterator<Item = ([usize; 2], usize)> {
    (0..64).map(|n| ([1 + n / 16, n / 4 % 4], n % 4))
}

fn kinds(verdict: &Verdict) -> Vec<&str> {
    verdict.violations.iter().map(|violation| violation.kind.name()).collect()
}

#[test]
fn an_honest_run_is_covered_whole_wherever_the_checkpoint_lies() {
    for (lines, ended) in splits() {
        let story = honest();
        let verdict = check(&story.gather(&in_two_parts(&story, lines, ended)));
        assert!(verdict.freed_bytes > 0);
        assert_eq!(Verdict { freed_bytes: 0, ..verdict }, story.verdict(), "{lines:?} {ended}");
    }
}

#[test]
fn each_doctoring_is_caught_before_a_checkpoint_across_it_and_after_it() {
    for ((doctor, kind, _), (lines, ended)) in
        cases().into_iter().flat_map(|case| splits().map(move |split| (case, split)))
    {
        let mut story = honest();
        doctor(&mut story);
        let verdict = check(&story.gather(&in_two_parts(&story, lines, ended)));
        // Of a log that lags, only the lineage shows that it differs.
        let lags = kind == "divergent_state" && lines[0] != lines[1];
        let is_named =
            kinds(&verdict).iter().any(|it| *it == kind || (lags && *it == "disagreement"));
        assert!(is_named, "{kind}, {lines:?}, {ended}: {verdict}");
    }
}

#[test]
fn each_doctoring_is_caught_where_a_log_starts_from_a_snapshot() {
    let skipping = |story: &Story| {
        let folder = Story { logs: story.logs[..1].into(), ..story.clone() }.records().logs[0]
            .folder
            .clone();
        snapshot(&folder, 1, Logged::Restored(stamp(&story.logs[1], b"state")), b"state");
        check(&story.gather(&folder))
    };
    assert_eq!(skipping(&honest()).to_string(), honest().verdict().to_string());
    for (doctor, kind, _) in cases() {
        let mut story = honest();
        doctor(&mut story);
        let (verdict, kind) = (skipping(&story), kind.replace("divergent_state", "disagreement"));
        assert!(kinds(&verdict).contains(&&*kind), "{kind}: {verdict}");
    }
}

#[test]
fn a_wrong_or_missing_snapshot_segment_or_checkpoint_never_passes() {
    type Tamper = fn(&Arc<dyn Folder>);
    fn flip(folder: &Arc<dyn Folder>, name: &str) {
        let file = folder.open(name, Access::Write).unwrap();
        file.write(b"?", file.size().unwrap() - 1).unwrap();
    }
    fn other() -> Stamp {
        stamp(&honest().logs[0][..2], b"other")
    }
    let cases: [(Tamper, &str); 7] = [
        (
            |folder| snapshot(folder, 1, Logged::Restored(other()), b"other"),
            "the one that learner2 restored",
        ),
        (
            |folder| {
                let head = Head { stamp: other(), ..Head::default() };
                Snapshot::write(&**folder, "learner1.log", head, b"other", false).unwrap();
            },
            "the one in learner1.log+snapshot",
        ),
        (|folder| flip(folder, "learner1.log+snapshot"), "learner1.log+snapshot is damaged"),
        (
            |folder| folder.remove("learner2.log+snapshot").unwrap(),
            "learner2.log+snapshot is missing",
        ),
        (|folder| flip(folder, "checkpoint"), "checkpoint is damaged"),
        (|folder| folder.remove("checkpoint").unwrap(), "learner1.log is missing its bytes from 0"),
        (
            |folder| Chain::own(folder, "learner1.log", 1).unwrap().truncate(130).unwrap(),
            "learner1.log is damaged",
        ),
    ];
    for (tamper, message) in cases {
        let (story, folder) = (honest(), in_two_parts(&honest(), [2, 2], 3));
        tamper(&folder);
        let verdict = check(&story.gather(&folder));
        assert!(!verdict.ok && verdict.to_string().contains(message), "{message}: {verdict}");
    }
}
