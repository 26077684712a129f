//! paxlab under `paxlab load`. Every run has a new lab, and must pass `paxlab check`.

use std::fs;
use std::time::Duration;

use crate::lab::Lab;
use crate::page::Page;
use crate::process::number;
use crate::report::figure;
use crate::samples::{MEAN, P50, P99, PER_SECOND, Samples, Table};
use crate::{Options, Result, Subject, etcd};

/// Offered loads, as shares of the throughput at saturation.
const RATE_SHARES: [f64; 4] = [0.1, 0.4, 0.7, 1.5];
/// The last of each is many times what saturates the lab.
const FIG2_CONCURRENCIES: [u32; 4] = [16, 256, 4096, 65536];
const FAST_CONCURRENCIES: [u32; 4] = [256, 4096, 65536, 524288];

fn run(
    subject: Subject,
    options: &Options,
    length: Duration,
    option: Option<String>,
) -> Result<[(&'static str, f64); 5]> {
    let home = subject.folder(options)?;
    let bounded = home.path().join("kv.yaml").display().to_string();
    fs::write(
        &bounded,
        [include_str!("../../topologies/kv.yaml"), "records: { keep: 64MiB }\n"].concat(),
    )?;
    let arguments: &[&str] = match subject {
        Subject::Kernel => &["fig2", "--datapath=kernel"],
        Subject::Fast => &["fast"],
        Subject::Software => &["software"],
        Subject::FastPaxos => &["fast-paxos"],
        Subject::Speculative => &["speculative"],
        Subject::FastAlike => {
            &[concat!(env!("CARGO_MANIFEST_DIR"), "/benches/peers/fast-alike.yaml")]
        }
        Subject::SpecAlike => {
            &[concat!(env!("CARGO_MANIFEST_DIR"), "/benches/peers/spec-alike.yaml")]
        }
        Subject::P4 => &["p4"],
        Subject::Bmv2 => &["p4", "--target=bmv2"],
        Subject::BuiltIn => &["failover"],
        Subject::Kv | Subject::KvWatched => &["kv"],
        Subject::KvBounded => &[&bounded],
        Subject::Durable => &["durable"],
        _ => &["fig2"],
    };
    let mut lab = Lab::up_in(home, arguments)?;
    let mut arguments = vec![format!("--duration={}ms", length.as_millis())];
    arguments.extend(option);
    arguments.extend((subject == Subject::NoPack).then(|| "--no-pack".into()));
    let page = (subject == Subject::KvWatched).then(|| Page::open(&lab)).transpose()?;
    let report = lab.load(&arguments)?;
    page.map(Page::close).transpose()?;
    lab.finish()?;
    Ok([
        (PER_SECOND, number(&report, "/per_second")?),
        (MEAN, number(&report, "/latency_us/mean")?),
        (P50, number(&report, "/latency_us/p50")?),
        (P99, number(&report, "/latency_us/p99")?),
        ("timed out", number(&report, "/unknown")?),
    ])
}

pub(crate) fn measure(subject: Subject, options: &Options, samples: &mut Samples) -> Result {
    let (name, length) = (subject.name(), options.length);
    // The bound costs nothing until it is reached.
    let times = if matches!(subject, Subject::Kv | Subject::KvBounded | Subject::KvWatched) {
        4
    } else {
        1
    };
    samples.add(Table::Saturation, &name, "", &run(subject, options, length * times, None)?);
    if subject == Subject::KvWatched {
        return Ok(());
    }
    samples.add(
        Table::Single,
        &name,
        "",
        &run(subject, options, length, Some("--concurrency=1".into()))?,
    );
    // As many outstanding as etcd gets, since both sync many requests at once.
    for concurrency in etcd::CONCURRENCIES[1..].iter().filter(|_| subject == Subject::Durable) {
        let figures = run(subject, options, length, Some(format!("--concurrency={concurrency}")))?;
        samples.add(Table::Concurrency, &name, &concurrency.to_string(), &figures);
    }
    let swept = [Subject::Fig2, Subject::NoPack, Subject::Fast, Subject::Kernel, Subject::Software];
    if options.no_sweeps || !swept.contains(&subject) {
        return Ok(());
    }
    // The first round fixes the rates, so that each median is of like runs.
    let saturation = samples.of(Table::Saturation, &name)[0].metric(PER_SECOND);
    let saturation = saturation.ok_or("no throughput")?.values[0];
    for rate in RATE_SHARES.map(|share| (share * saturation).ceil()) {
        let figures = run(subject, options, length / 2, Some(format!("--rate={rate}")))?;
        samples.add(Table::Rate, &name, &format!("{} offered", figure(rate)), &figures);
    }
    let concurrencies: &[u32] = match subject {
        Subject::Fig2 | Subject::Kernel => &FIG2_CONCURRENCIES,
        Subject::Fast => &FAST_CONCURRENCIES,
        _ => &[],
    };
    for concurrency in concurrencies {
        let figures =
            run(subject, options, length / 2, Some(format!("--concurrency={concurrency}")))?;
        samples.add(Table::Concurrency, &name, &concurrency.to_string(), &figures);
    }
    Ok(())
}
