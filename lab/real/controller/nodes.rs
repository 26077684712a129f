//! The nodes' processes: starting, stopping and watching them.

use std::fs::{self, File};
use std::io;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;
use paxlab_hosts::internal::{history_name, log_name};
use paxlab_nic::internal::{Ask, during, now};
use paxlab_wire::internal::{Config, NodeId, Part, Status};

use super::{Controller, output, program};
use crate::base::error::{Error, Exit, Result};
use crate::fault::State;
use crate::real::script;
use crate::real::sockets::{self, ANSWER_LIMIT, parts};
use crate::real::sys::process::{
    Handle, OWN_NAME, descendants_in, is_unsettled, nice, own_command,
};
use crate::real::sys::wait_for;
use crate::record::events::{Event, Kind};
use crate::topology::plan::routes_around;
use crate::topology::{Node, Program, Role};

/// A learner may replay its whole log before it answers.
const START_LIMIT: Duration = Duration::from_secs(120);
const SIGNAL_LIMIT: Duration = Duration::from_secs(10);
/// How long a program with no `ready` gets to open a socket.
const SOCKET_LIMIT: Duration = Duration::from_secs(1);

pub(super) struct Process {
    pub(super) config: Config,
    pub(super) state: State,
    pid: Option<Pid>,
    /// The router that runs beside someone's own program, or alone on a `host`.
    router: Option<Pid>,
    /// As the lab's user sees it.
    pub(super) outer_pid: Option<i32>,
    /// What it last said of itself.
    pub(super) status: Status,
    /// Where this boot's output starts.
    output_from: u64,
}

impl Process {
    pub(super) fn new(config: Config) -> Process {
        let config = Config { boot: Some(0), ..config };
        Process {
            config,
            state: State::Running,
            pid: None,
            router: None,
            outer_pid: None,
            status: Status::default(),
            output_from: 0,
        }
    }
}

impl Controller {
    fn config_path(&self, node: &Node) -> PathBuf {
        self.run.folder.join("live").join(format!("{}.json", node.name))
    }

    fn spawn(&self, node: &Node, mut command: Command) -> io::Result<Pid> {
        let output = File::options().create(true).append(true).open(self.run.output(&node.name))?;
        command.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output).process_group(0);
        let child = self.network.namespace(node.id).enter(|| command.spawn())?;
        Ok(Pid::from_raw(child.id() as i32))
    }

    fn own_command(&self, verb: &str, node: &Node) -> Command {
        let mut command = own_command();
        command.arg(verb).arg(self.config_path(node));
        command
    }

    fn user_command(&self, node: &Node, words: &[String]) -> Command {
        program::command(&self.topology, node, words, &self.config_path(node), &self.run.folder)
    }

    pub(super) fn start(&mut self, id: NodeId) -> Result {
        let node = self.topology.node(id);
        let process = &mut self.processes[id.index()];
        process.config.boot = Some(process.config.boot_count() + 1);
        process.output_from =
            fs::metadata(self.run.output(&node.name)).map_or(0, |output| output.len());
        let config = serde_json::to_vec(&process.config).map_err(during("encode a config"))?;
        fs::write(self.config_path(node), config)
            .map_err(during(format_args!("write the config of {}", node.name)))?;
        let mut command = match &node.program {
            Some(program) => self.user_command(node, &program.command),
            None if node.has_process() => self.own_command("node", node),
            None => return Ok(()),
        };
        // A crowd of proposers must not starve the switches that they all wait for. Three steps of
        // niceness halve a share, so together they weigh about as much as eight.
        let crowd = self.topology.members.proposers.len() / 8;
        if crowd > 1 && node.roles == [Role::Proposer] {
            nice(&mut command, 3 * crowd.ilog2() as i32);
        }
        let words = node.program.as_ref().map_or(&[][..], |program| &program.command);
        let pid =
            self.spawn(node, command).map_err(|error| self.unstartable(node, words, error))?;
        let process = &mut self.processes[id.index()];
        (process.state, process.pid) = (State::Running, Some(pid));
        process.outer_pid =
            Handle::open(pid.as_raw()).ok().and_then(|handle| handle.pid_in(&self.outer_proc));
        Ok(())
    }

    /// The last lines that this boot of a node printed, and any flaw of its scripts.
    fn last_words(&self, id: NodeId) -> String {
        let node = self.topology.node(id);
        let programs = node
            .program
            .iter()
            .flat_map(|it| [Some(&it.command), it.ready.as_ref(), it.setup.as_ref()]);
        let hint = programs
            .flatten()
            .map(|words| script::hint(words, &self.topology.folder))
            .find(|it| !it.is_empty());
        output::last_words(&self.run.output(&node.name), self.processes[id.index()].output_from)
            + &hint.unwrap_or_default()
    }

    fn unstartable(&self, node: &Node, words: &[String], error: io::Error) -> Error {
        let is_ours = words.is_empty()
            || matches!(error.raw_os_error(), Some(libc::EMFILE | libc::EAGAIN | libc::ENOMEM));
        let program = words.first().map_or(OWN_NAME, String::as_str);
        let failure = during(format_args!("start {program} for {}", node.name))(error);
        let hint = script::hint(words, &self.topology.folder);
        if is_ours { Exit::Machine } else { Exit::BadInput }
            .because(format_args!("{failure}{hint}"))
    }

    /// Collects ended children, as PID 1 must. Returns how `helper` ended, if it is one of them.
    pub(super) fn reap(&mut self, helper: Option<Pid>) -> Option<WaitStatus> {
        let mut helper_status = None;
        while let Some(status) =
            waitpid(None, Some(WaitPidFlag::WNOHANG)).ok().filter(|status| status.pid().is_some())
        {
            helper_status = helper_status.or(Some(status).filter(|status| status.pid() == helper));
            let is_its = |process: &Process| [process.pid, process.router].contains(&status.pid());
            let Some(at) = self.processes.iter().position(is_its) else { continue };
            let (id, process) = (NodeId::from_index(at), &mut self.processes[at]);
            if process.router.take_if(|router| Some(*router) == status.pid()).is_none() {
                (process.pid, process.outer_pid) = (None, None);
            }
            if ![State::Killed, State::Crashed].contains(&process.state) {
                process.state = State::Crashed;
                let how = match status {
                    WaitStatus::Signaled(_, signal, _) => format!("was ended by {signal}"),
                    WaitStatus::Exited(_, code) => format!("exited with status {code}"),
                    other => format!("{other:?}"),
                };
                let text = format!(
                    "{} crashed by itself: it {how}{}",
                    self.topology.name_of(id),
                    self.last_words(id)
                );
                // If even this fails, `check` still sees the state while the lab runs.
                let event = Event::new(now(), Kind::Crash, &text);
                let _ =
                    self.journal.write(&event.of_node(self.topology.name_of(id), State::Crashed));
                let code = if let WaitStatus::Exited(_, code) = status { code } else { 0 };
                self.crashes.insert(
                    id,
                    if code == 4 { Exit::Machine } else { Exit::Violation }.because(&text),
                );
                self.processes[at].status.note = Some(text);
                // Or the router would go on saying that the node forwards.
                self.processes[at].router.inspect(|router| _ = kill(*router, Signal::SIGKILL));
                self.reroute();
            }
        }
        helper_status
    }

    /// Waits for those of `nodes` that are dying, so that no crash passes for a kill or goes unseen.
    pub(super) fn collect_crashes(&mut self, nodes: &[NodeId]) {
        wait_for(ANSWER_LIMIT, || {
            self.reap(None);
            let mut pids = nodes.iter().filter_map(|id| self.processes[id.index()].pid);
            (!pids.any(is_unsettled)).then_some(())
        });
    }

    /// Asks a running node for its status. Returns whether it answered.
    pub(super) fn ask(&mut self, id: NodeId, question: &Ask) -> bool {
        let answer = sockets::ask(&self.run.sockets(), self.topology.node(id), question);
        answer.map(|status| self.processes[id.index()].status = status).is_ok()
    }

    /// Waits for `done`, and fails as soon as the node dies.
    fn await_node(
        &mut self,
        id: NodeId,
        limit: Duration,
        mut done: impl FnMut(&mut Controller) -> bool,
    ) -> Result<bool> {
        let ended = wait_for(limit, || {
            let done = done(self);
            self.reap(None);
            (done || self.processes[id.index()].state == State::Crashed).then_some(())
        });
        match self.crashes.get(&id).filter(|_| self.processes[id.index()].state == State::Crashed) {
            Some(error) => Err(error.clone()),
            None => Ok(ended.is_some()),
        }
    }

    /// Runs a `ready` or `setup` command to its end. Returns whether it exited 0.
    fn run_helper(&mut self, node: &Node, words: &[String], limit: Duration) -> Result<bool> {
        let pid = self.spawn(node, self.user_command(node, words));
        let pid = pid.map_err(|error| self.unstartable(node, words, error))?;
        let status = wait_for(limit, || self.reap(Some(pid)));
        if status.is_none() {
            let _ = kill(Pid::from_raw(-pid.as_raw()), Signal::SIGKILL);
        }
        Ok(matches!(status, Some(WaitStatus::Exited(_, 0))))
    }

    fn await_program(&mut self, node: &Node, program: &Program) -> Result {
        let limit = program.ready_timeout;
        let failed = |this: &Controller, why: &str| {
            Exit::Violation.because(format_args!("{} {why}{}", node.name, this.last_words(node.id)))
        };
        if let Some(ready) = &program.ready {
            let mut outcome = Ok(false);
            self.await_node(node.id, limit, |this| {
                outcome = this.run_helper(node, ready, limit);
                outcome != Ok(false)
            })?;
            if !outcome? {
                return Err(failed(self, "did not become ready within its ready_timeout"));
            }
        } else if !node.answers() {
            let has_socket = |this: &mut Controller| {
                this.network.namespace(node.id).enter(|| Ok(program::has_socket())).unwrap_or(false)
            };
            self.await_node(node.id, SOCKET_LIMIT, has_socket)?;
        }
        match &program.setup {
            Some(setup) if !self.run_helper(node, setup, limit)? => {
                Err(failed(self, "failed its setup command"))
            }
            _ => Ok(()),
        }
    }

    pub(super) fn await_ready(&mut self, id: NodeId) -> Result {
        let node = self.topology.node(id).clone();
        let limit = node.program.as_ref().map_or(START_LIMIT, |program| program.ready_timeout);
        if !self.await_node(id, limit, |this| this.ask(id, &Ask::Status))? {
            return Err(Exit::Violation.because(format_args!(
                "{} started but does not answer{}",
                node.name,
                self.last_words(id)
            )));
        }
        if let Some(program) = &node.program {
            self.await_program(&node, program)?;
        }
        // Only now, or its socket would pass for the program's.
        if node.needs_router() && routes_around(&self.topology, &node) {
            let router = self.spawn(&node, self.own_command("router", &node));
            self.processes[id.index()].router =
                Some(router.map_err(during(format_args!("start the router of {}", node.name)))?);
        }
        let boot = self.processes[id.index()].config.boot_count();
        for part in parts(&node).filter(|part| *part != Part::Agent) {
            let file = if part == Part::Learner {
                log_name(&node.name)
            } else {
                history_name(&node.name, boot)
            };
            self.expect_record(id, &file)?;
        }
        Ok(())
    }

    /// Signals a node's process and all that it started, until each has died, stopped or woken.
    pub(super) fn signal(&mut self, id: NodeId, signal: Signal) -> Result {
        let settled = wait_for(SIGNAL_LIMIT, || {
            self.reap(None);
            let mut members = descendants_in(&self.network.namespace(id).0);
            members.retain(|(_, stopped)| {
                signal == Signal::SIGKILL || *stopped == (signal == Signal::SIGCONT)
            });
            members.iter().for_each(|(pid, _)| _ = kill(*pid, signal));
            // It may have left for another namespace, and until it is reaped it holds its locks.
            let Process { pid, router, .. } = self.processes[id.index()];
            let lingers = pid.or(router).filter(|_| signal == Signal::SIGKILL);
            lingers.inspect(|pid| _ = kill(*pid, signal));
            (members.is_empty() && lingers.is_none()).then_some(())
        });
        settled.ok_or_else(|| {
            Exit::Machine
                .because(format_args!("{} does not respond to {signal}", self.topology.name_of(id)))
        })
    }
}
