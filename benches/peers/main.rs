//! paxlab beside its peers: `cargo bench --bench peers -- --help`.
//!
//! Each round measures every subject once, so that a slow spell of the machine hits all alike.

mod chaos;
mod consensus;
mod echo;
mod etcd;
mod footprint;
mod grpc;
mod lab;
mod libpaxos;
mod nopaxos;
mod page;
mod plot;
mod process;
mod redis;
mod report;
mod samples;
mod sandbox;
mod startup;
mod targets;

use std::error::Error;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};
use std::{env, fmt, fs};

use clap::{Parser, ValueEnum, value_parser};
use nix::sys::statfs::{TMPFS_MAGIC, statfs};
use tempfile::TempDir;

use crate::samples::Samples;

type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

const REQUEST_BYTES: usize = 64;

/// A peer or a privilege that this machine lacks. Any other error fails the benchmark.
#[derive(Debug)]
struct Missing(String);

impl fmt::Display for Missing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl Error for Missing {}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum Subject {
    /// fig2 on the user datapath
    Fig2,
    /// fig2 with one request to an instance
    NoPack,
    /// fast.yaml
    Fast,
    /// libpaxos 3, given --libpaxos
    Libpaxos,
    /// fig2 on the kernel datapath
    Kernel,
    /// An unreplicated echo over the same hops
    Echo,
    /// software.yaml
    Software,
    /// p4.yaml
    P4,
    /// p4.yaml on bmv2, if that is installed
    Bmv2,
    /// failover.yaml: p4.yaml's graph with the built-in pipeline
    BuiltIn,
    /// fast-paxos.yaml
    FastPaxos,
    /// The same in the shape of its peer
    FastAlike,
    /// The Fast Paxos of NOPaxos's repository, given --nopaxos
    NopaxosFast,
    /// speculative.yaml
    Speculative,
    /// The same in the shape of its peer
    SpecAlike,
    /// Its Speculative Paxos
    NopaxosSpec,
    /// Its Viewstamped Replication, with batching
    NopaxosVr,
    /// One Redis server, pipelined
    Redis,
    /// Three etcd members
    Etcd,
    /// kv.yaml
    Kv,
    /// kv.yaml with `keep: 64MiB`
    KvBounded,
    /// kv.yaml with its page open in Chromium
    KvWatched,
    /// durable.yaml, on the disk of --out
    Durable,
    /// Three etcd members on that disk
    EtcdOnDisk,
    /// The simulator on one core
    Sim,
    /// The simulator on all cores
    SimAllCores,
    /// The simulator of the first release, given --baseline
    SimBaseline,
    /// `paxlab up` and `down`
    Startup,
    /// Mininet's start and stop
    Mininet,
    /// What an idle fig2 lab uses
    Idle,
    /// Node memory and `paxlab check` after N and 10 N requests, in the first round only
    Growth,
}

impl Subject {
    fn name(self) -> String {
        self.to_possible_value().expect("no subject is hidden").get_name().to_owned()
    }

    /// A folder for its records.
    fn folder(self, options: &Options) -> Result<TempDir> {
        if !matches!(self, Subject::Durable | Subject::EtcdOnDisk) {
            return sandbox::scratch();
        }
        if statfs(&options.out)?.filesystem_type() == TMPFS_MAGIC {
            return Err(Missing("--out is on tmpfs, and not on a disk".into()).into());
        }
        Ok(tempfile::tempdir_in(&options.out)?)
    }

    fn measure(self, options: &Options, samples: &mut Samples) -> Result {
        use Subject::*;
        match self {
            Fig2 | NoPack | Fast | Kernel | Software | P4 | Bmv2 | BuiltIn | Kv | KvBounded
            | KvWatched | Durable | FastPaxos | FastAlike | Speculative | SpecAlike => {
                consensus::measure(self, options, samples)
            }
            Libpaxos => libpaxos::measure(options, samples),
            Redis => redis::measure(options, samples),
            Sim | SimAllCores | SimBaseline => chaos::measure(self, options, samples),
            NopaxosFast | NopaxosSpec | NopaxosVr => nopaxos::measure(self, options, samples),
            Echo => echo::measure(options, samples),
            Etcd | EtcdOnDisk => etcd::measure(self, options, samples),
            Startup => startup::measure_paxlab(samples),
            Mininet => startup::measure_mininet(samples),
            Idle => footprint::measure_idle(options, samples),
            Growth => footprint::measure_growth(options, samples),
        }
    }
}

/// Measure paxlab and its peers side by side, with 64-byte requests
#[derive(Debug, Parser)]
#[command(bin_name = "cargo bench --bench peers --")]
struct Options {
    /// The folder with libpaxos 3's built samples: acceptor, proposer, learner and client
    #[arg(long, value_name = "DIR")]
    libpaxos: Option<PathBuf>,
    /// The folder with the built benchmark of UWSysLab/NOPaxos: replica and client
    #[arg(long, value_name = "DIR")]
    nopaxos: Option<PathBuf>,
    /// A paxlab binary of the first release
    #[arg(long, value_name = "FILE")]
    baseline: Option<PathBuf>,
    /// How often to measure each subject
    #[arg(long, value_name = "N", default_value = "3", value_parser = value_parser!(u32).range(1..))]
    rounds: u32,
    /// The length of a run. A point of paxlab's sweeps takes half; libpaxos rounds up to seconds
    #[arg(long = "seconds", value_name = "S", default_value = "1", value_parser = parse_seconds)]
    length: Duration,
    /// The subjects to measure, separated by commas [default: all]
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    only: Vec<Subject>,
    /// Leave out paxlab's sweeps over rate and concurrency
    #[arg(long)]
    no_sweeps: bool,
    /// The N of `growth`
    #[arg(long, value_name = "N", default_value = "1000000", value_parser = value_parser!(u32).range(1..))]
    requests: u32,
    /// Where to write the plot and the raw figures
    #[arg(long, value_name = "DIR", default_value = concat!(env!("CARGO_TARGET_TMPDIR"), "/peers"))]
    out: PathBuf,
    /// Passed by `cargo bench`
    #[arg(long, hide = true, overrides_with = "bench")]
    bench: bool,
}

fn parse_seconds(text: &str) -> std::result::Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.01..=60.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("expected a number from 0.01 to 60")
}

fn measure(options: &Options) -> Result {
    fs::create_dir_all(&options.out)
        .map_err(|error| format!("cannot make {}: {error}", options.out.display()))?;
    let (started, mut samples) = (Instant::now(), Samples::default());
    let mut subjects = Subject::value_variants().to_vec();
    subjects.retain(|subject| options.only.is_empty() || options.only.contains(subject));
    for round in 1..=options.rounds {
        for subject in subjects.clone() {
            let (name, seconds) = (subject.name(), started.elapsed().as_secs());
            eprintln!("{seconds:>4} s  round {round} of {}: {name}", options.rounds);
            match subject.measure(options, &mut samples) {
                Ok(()) => {}
                Err(error) if error.is::<Missing>() => {
                    samples.not_measured.insert(name, error.to_string());
                    subjects.retain(|other| *other != subject);
                }
                Err(error) => return Err(format!("{name}: {error}").into()),
            }
        }
        // It takes as long as a round, and hardly varies.
        subjects.retain(|subject| *subject != Subject::Growth);
    }
    report::publish(options, &samples, started.elapsed())
}

fn main() -> ExitCode {
    let arguments: Vec<String> = env::args().skip(1).collect();
    let rest = arguments.get(1..).unwrap_or_default();
    let options = || Options::parse_from(["peers".to_owned()].iter().chain(rest));
    // The benchmark runs itself again in these roles.
    let outcome = match arguments.first().map(String::as_str) {
        Some(sandbox::INIT) => sandbox::init(rest),
        Some(sandbox::MEASURE) => measure(&options()).map(|()| ExitCode::SUCCESS),
        Some(echo::ROLE) => echo::run_end(rest).map(|()| ExitCode::SUCCESS),
        Some(process::METER) => process::meter(rest).map(|()| ExitCode::SUCCESS),
        _ if arguments.iter().any(|argument| argument == "--bench") => {
            // Bad arguments and --help need no namespaces.
            Options::parse();
            sandbox::enter(&arguments)
        }
        _ => Ok(ExitCode::SUCCESS),
    };
    outcome.unwrap_or_else(|error| {
        eprintln!("error: {error}");
        ExitCode::FAILURE
    })
}
