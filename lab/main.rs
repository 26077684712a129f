//! paxlab: a lab for Paxos that runs inside network switches.

fn main() -> std::process::ExitCode {
    paxlab::internal::run(std::env::args_os()).into()
}
