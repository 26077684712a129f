//! A run as one HTML page, with no script and nothing to fetch.

mod charts;
mod diagram;
pub(crate) mod sweep;
mod timeline;

use super::scene::Scene;
use super::sequence::Diagram;
use crate::backend::Backend;
use crate::base::show::{count, counted, markup};
use crate::real::client::RealLab;
use crate::record::check::verdict::Verdict;
use crate::record::events;
use crate::record::records::{Records, THINNED};
use crate::record::run::is_live;
use crate::record::violation::{Violation, ViolationKind};
use charts::{Charts, time};
use timeline::{Mark, Timeline};

const STYLE: &str = include_str!("style.css");
/// Longer lists are cut, which keeps the page small.
const LISTED_VIOLATIONS: usize = 20;
const LISTED_EVENTS: usize = 300;

fn document(title: &str, about: &str, body: &str) -> String {
    let (title, about) = (markup(title), markup(about));
    format!(
        r#"<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; img-src data:">
<link rel="icon" href="data:,">
<title>{title} · paxlab</title>
<style>
{STYLE}</style>
</head>
<body>
<header><b>{title}</b> <span>{about}</span></header>
<main>
{body}</main>
</body>
</html>
"#
    )
}

/// `body` is HTML.
fn section(id: &str, heading: &str, body: &str) -> String {
    format!("<section id=\"{id}\"><h2>{heading}</h2>\n{body}</section>\n")
}

fn banner(ok: bool, headline: &str, lines: &[&str], figures: &[(&str, String)]) -> String {
    let lines: String = lines.iter().map(|line| format!("<p>{}</p>", markup(line))).collect();
    let figures: String = figures
        .iter()
        .map(|(name, figure)| format!("<div><dt>{name}</dt><dd>{figure}</dd></div>"))
        .collect();
    let class = if ok { "ok" } else { "failed" };
    format!(
        "<section id=\"verdict\" class=\"{class}\"><h1>{headline}</h1>{lines}<dl>{figures}</dl></section>\n"
    )
}

/// Each entry is a class of the style sheet and its meaning.
fn legend(entries: &[(&str, &str)]) -> String {
    let entry =
        |(class, meaning): &(&str, &str)| format!("<li><i class=\"{class}\"></i>{meaning}</li>");
    format!("<ul class=\"legend\">{}</ul>", entries.iter().map(entry).collect::<String>())
}

fn left_out(all: u64, listed: usize, where_else: &str) -> String {
    match all.saturating_sub(listed as u64) {
        0 => String::new(),
        more => format!("<p class=\"note\">And {} more: see {where_else}.</p>", count(more)),
    }
}

fn summary(verdict: &Verdict, failure: Option<&str>, timeline: Option<&Timeline>) -> String {
    let (headline, meaning) = match (verdict.violations.first(), failure) {
        (Some(first), _) => (
            format!("The check failed: {}", counted(verdict.violation_count, "violation")),
            first.message.as_str(),
        ),
        (None, Some(_)) => ("The scenario failed".into(), "The check found no violation."),
        (None, None) if verdict.instances == 0 => {
            ("The check holds".into(), "Nothing was decided.")
        }
        (None, None) => (
            "The check holds".into(),
            "The logs agree, every acknowledged request is in them, and none ran twice.",
        ),
    };
    let lines: Vec<&str> =
        failure.filter(|failure| !failure.contains(meaning)).into_iter().chain([meaning]).collect();
    let mut figures = vec![
        ("acknowledged", count(verdict.acknowledged)),
        ("unknown", count(verdict.unknown)),
        ("instances", count(verdict.instances)),
    ];
    if let Some(all) = timeline.map(|timeline| &timeline.latency_ns).filter(|all| !all.is_empty()) {
        let quantiles = [("median latency", 0.5), ("99th percentile", 0.99), ("slowest", 1.0)];
        figures.extend(
            quantiles.map(|(name, quantile)| (name, time(all.value_at_quantile(quantile)))),
        );
    }
    banner(verdict.ok && failure.is_none(), &headline, &lines, &figures)
}

fn conflict(Violation { kind, message, nodes, values, .. }: &Violation) -> String {
    let owners: Vec<&str> = match *kind {
        ViolationKind::WrongResponse => vec!["request", "response", "expected"],
        _ => nodes.iter().map(String::as_str).collect(),
    };
    let row = |(at, value): (usize, &String)| {
        let owner = markup(owners.get(at).unwrap_or(&""));
        format!("<tr><th>{owner}</th><td><code>{}</code></td></tr>", markup(value))
    };
    let rows: String = values.iter().enumerate().map(row).collect();
    let (kind, message) = (kind.name().replace('_', " "), markup(message));
    format!("<article><h3>{kind}</h3><p>{message}</p><table>{rows}</table></article>\n")
}

fn conflicts(verdict: &Verdict) -> String {
    let listed: String = verdict.violations.iter().take(LISTED_VIOLATIONS).map(conflict).collect();
    let more =
        left_out(verdict.violation_count, LISTED_VIOLATIONS, "<code>paxlab check --json</code>");
    section("violations", "Records that conflict", &(listed + &more))
}

fn topology(scene: &Scene, is_running: bool) -> String {
    let faulty = scene.fault_lines().map(|line| format!("<li>{}</li>", markup(&line)));
    let body = format!(
        "{}<div class=\"wide tall\">{}</div><ul class=\"faults\">{}</ul>",
        legend(&[
            ("switch", "switch"),
            ("server", "server"),
            ("stopped", "stopped or cut"),
            ("fault", "impaired")
        ]),
        diagram::svg(scene),
        faulty.collect::<String>()
    );
    section(
        "topology",
        if is_running { "Topology, as it stands" } else { "Topology, as the run ended" },
        &body,
    )
}

fn over_time(timeline: &Timeline, marks: &[Mark]) -> String {
    let charts = Charts { timeline, marks };
    let rate = format!("acknowledged a second, in steps of {}", time(timeline.bucket_ns));
    let keys = [
        ("rate", &*rate),
        ("unknown", "unknown outcome"),
        ("fault", "fault"),
        ("leader", "new leader"),
    ];
    let mut html = section("throughput", "Throughput", &(legend(&keys) + &charts.throughput()));
    if !timeline.latency_ns.is_empty() {
        let keys = [("p50", "median"), ("p99", "99th percentile"), ("max", "slowest")];
        html += &section("latency", "Latency", &(legend(&keys) + &charts.latency()));
    }
    html
}

fn event_table(marks: &[Mark]) -> String {
    let row = |(Mark { at_ns, kind, text }, number): (&Mark, usize)| {
        let (seconds, text) = (*at_ns as f64 / 1e9, markup(text));
        format!(
            "<tr><td><b class=\"{kind}\">{number}</b></td><th>{seconds:.3} s</th><td>{text}</td></tr>\n"
        )
    };
    let rows: String = marks.iter().zip(1..=LISTED_EVENTS).map(row).collect();
    let more = left_out(marks.len() as u64, LISTED_EVENTS, "the run folder");
    section(
        "events",
        "Faults and leaders",
        &format!("<div class=\"tall\"><table>{rows}</table></div>{more}"),
    )
}

/// The page of a run. `failure` is why its scenario failed, if it had one that did.
pub(crate) fn page(
    lab: &RealLab,
    records: &Records,
    verdict: &Verdict,
    title: &str,
    failure: Option<&str>,
) -> String {
    // If they cannot be read, the verdict says so.
    let (run, events) = (&lab.run, events::read(&lab.run).unwrap_or_default());
    let marks = timeline::marks(run, lab.topology(), &events);
    let timeline = Timeline::read(records, run.manifest.started_ns, &marks);
    let scene = Scene::recorded(lab.topology().clone(), &events);
    let mut body = summary(verdict, failure, timeline.as_ref());
    if records.checkpoint.is_some() {
        let freed = indicatif::HumanBytes(verdict.freed_bytes);
        body += &section(
            "freed",
            "What is gone",
            &format!("<p>{THINNED}. That is {freed} so far.</p>"),
        );
    }
    body.extend((!verdict.ok).then(|| conflicts(verdict)));
    body.extend(Diagram::read(run).map(|diagram| {
        section(
            "messages",
            "How it came about",
            &format!("<div class=\"wide\">{}</div>", diagram.svg()),
        )
    }));
    body += &topology(&scene, is_live(&run.folder));
    body.extend(timeline.map(|timeline| over_time(&timeline, &marks)));
    body.extend((!marks.is_empty()).then(|| event_table(&marks)));
    // Only the simulator's clock starts at 0.
    let setting = match run.manifest.started_ns {
        0 => "simulated, in virtual time".into(),
        _ => format!("{:?} datapath", lab.topology().datapath).to_lowercase(),
    };
    let started = run.manifest.started.split('.').next().unwrap_or_default().replace('T', " ");
    document(title, &format!("paxlab run of {started} UTC · {setting}"), &body)
}

/// The page of a scenario that never reached its check.
pub(crate) fn unchecked(title: &str, failure: &str) -> String {
    document(
        title,
        "paxlab",
        &banner(false, "The scenario failed before its check", &[failure], &[]),
    )
}
