//! The tables in the terminal, and the files.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::time::Duration;
use std::{fs, thread};

use serde_json::json;
use tabwriter::TabWriter;

use crate::plot::Plot;
use crate::process::{proc_bytes, proc_field};
use crate::samples::{Metric, Row, Samples};
use crate::{Options, REQUEST_BYTES, Result, targets};

/// Three significant digits.
pub(crate) fn figure(value: f64) -> String {
    match value {
        0.0 => "0".into(),
        999_500.0.. => figure(value / 1e6) + "M",
        9_995.0.. => figure(value / 1e3) + "k",
        _ => format!("{value:.*}", (2.0 - value.log10().floor()).max(0.0) as usize),
    }
}

fn machine() -> Result<String> {
    // Not every architecture names its processor there.
    let processor = proc_field("/proc/cpuinfo", "model name");
    Ok(format!(
        "{}, {} cores, {:.0} GB, Linux {}",
        processor.unwrap_or_else(|_| std::env::consts::ARCH.into()),
        thread::available_parallelism()?,
        proc_bytes("/proc/meminfo", "MemTotal")? / 1e9,
        fs::read_to_string("/proc/sys/kernel/osrelease")?.trim(),
    ))
}

fn cell(metric: &Metric) -> String {
    let [lowest, median, highest] = metric.spread().map(figure);
    if lowest == highest { median } else { format!("{median} ({lowest}-{highest})") }
}

fn print_table(out: &mut impl Write, rows: &[&Row]) -> Result {
    // Every subject's metrics are among those of the one that has most.
    let fullest = rows.iter().max_by_key(|row| row.metrics.len()).ok_or("an empty table")?;
    let columns: Vec<&str> = fullest.metrics.iter().map(|metric| metric.name).collect();
    writeln!(out, "\n{}\n\t{}", fullest.table.title(), columns.join("\t"))?;
    for row in rows {
        let cells: Vec<String> =
            columns.iter().map(|name| row.metric(name).map_or("-".into(), cell)).collect();
        writeln!(out, "  {} {}\t{}", row.subject, row.setting, cells.join("\t"))?;
    }
    Ok(())
}

pub(crate) fn publish(options: &Options, samples: &Samples, elapsed: Duration) -> Result {
    let (machine, targets, plot) = (machine()?, targets::judge(samples), Plot::of(samples));
    let (rounds, seconds) = (options.rounds, options.length.as_secs_f64());
    let raw = json!({
        "machine": machine, "release": !cfg!(debug_assertions), "request_bytes": REQUEST_BYTES,
        "rounds": rounds, "seconds": seconds, "rows": samples.rows,
        "not_measured": samples.not_measured, "targets": targets,
    });
    let (json_file, svg_file) = (options.out.join("peers.json"), options.out.join("peers.svg"));
    fs::write(&json_file, format!("{raw:#}\n"))?;
    match &plot {
        Some(plot) => fs::write(&svg_file, plot.svg(&machine))?,
        // An older run's plot would pass for this one's.
        None => _ = fs::remove_file(&svg_file),
    }

    let mut out = TabWriter::new(io::stdout().lock());
    writeln!(out, "\n{machine}")?;
    writeln!(
        out,
        "{REQUEST_BYTES}-byte requests; rounds: {rounds}, with runs of {seconds} s; {} s in all",
        elapsed.as_secs()
    )?;
    writeln!(out, "Figures are the median (lowest-highest) of the rounds.")?;
    if cfg!(debug_assertions) {
        writeln!(out, "This is not a release build, so paxlab's figures say little.")?;
    }
    for table in samples.rows.iter().map(|row| row.table).collect::<BTreeSet<_>>() {
        let rows: Vec<&Row> = samples.rows.iter().filter(|row| row.table == table).collect();
        print_table(&mut out, &rows)?;
    }
    if let Some(plot) = &plot {
        writeln!(out, "\n{}", plot.text())?;
    }
    writeln!(out, "\nTargets, from the medians")?;
    for target in &targets {
        let measured = target.figure.map_or("-".into(), figure);
        writeln!(out, "  {}\t{measured}\t{}\t{}", target.what, target.bound, target.verdict)?;
    }
    writeln!(out)?;
    for (subject, reason) in &samples.not_measured {
        writeln!(out, "Not measured: {subject}: {reason}")?;
    }
    writeln!(out, "Raw figures: {}", json_file.display())?;
    if plot.is_some() {
        writeln!(out, "Plot: {}", svg_file.display())?;
    }
    Ok(out.flush()?)
}
