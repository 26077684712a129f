//! A proposer on real interfaces: its handle, and the socket on which the lab gives it work.

use std::io;
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use paxlab_nic::internal::{
    Ask, Connection, Driver, Remote, Traffic, during, listen, name_clock, now, read_config,
    ring_capacity, serve, socket_name,
};
use paxlab_wire::internal::{Config, Part};
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

use crate::error::{StartError, SubmitError, failed};
use crate::proposer::Response;
use crate::proposer::service::Service;
use crate::proposer::workload::LoadSpec;
use crate::records::history::history_name;
use crate::records::medium::Disk;

const PROGRESS_EVERY: Duration = Duration::from_millis(100);

/// Submits requests to the replicated service. Clones share one proposer.
///
/// ```no_run
/// # fn main() -> Result<(), Box<dyn std::error::Error>> {
/// use std::time::Duration;
///
/// let proposer = paxlab_hosts::Proposer::start("proposer1.json")?;
/// let response = proposer.submit(b"hello", Duration::from_secs(5))?;
/// println!("ran in instance {}", response.instance);
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Proposer(Remote<Service>);

impl Proposer {
    /// Starts the proposer that the file `config` describes. It runs on a thread of its own until
    /// the process ends.
    pub fn start(config: impl AsRef<Path>) -> Result<Proposer, StartError> {
        let (proposer, run) = start_proposer(&read_config(config.as_ref()).map_err(failed)?)?;
        thread::spawn(run);
        Ok(proposer)
    }

    /// Submits `request` and waits for its response, retrying for up to `timeout`.
    ///
    /// The request runs at most once. Requests that wait at the same time share an instance.
    pub fn submit(&self, request: &[u8], timeout: Duration) -> Result<Response, SubmitError> {
        let (sender, receiver) = mpsc::channel();
        self.send(request, timeout, move |result| drop(sender.send(result)));
        receiver.recv().unwrap_or(Err(SubmitError::Stopped))
    }

    /// [`Proposer::submit`] for async callers, on any runtime.
    pub async fn submit_async(
        &self,
        request: &[u8],
        timeout: Duration,
    ) -> Result<Response, SubmitError> {
        let (sender, receiver) = oneshot::channel();
        self.send(request, timeout, move |result| drop(sender.send(result)));
        receiver.await.unwrap_or(Err(SubmitError::Stopped))
    }

    fn send(
        &self,
        request: &[u8],
        timeout: Duration,
        done: impl FnOnce(Result<Response, SubmitError>) + Send + 'static,
    ) {
        let request = request.to_vec();
        self.0.spawn(move |service, now| service.submit(now, &request, timeout, Box::new(done)));
    }

    fn answer(&self, ask: ProposerAsk, connection: &mut Connection) -> io::Result<()> {
        match ask {
            ProposerAsk::Any(_) => connection.send(&self.0.status()?),
            ProposerAsk::Order(Order::Submit { request, timeout }) => {
                let answer: Answer = self
                    .submit(&request, timeout)
                    .map(|response| (response.instance, response.value));
                connection.send(&answer)
            }
            ProposerAsk::Order(Order::Load(spec)) => self.load(spec, connection),
        }
    }

    /// Reports progress until the load ends, and ends the load if nobody listens.
    fn load(&self, spec: LoadSpec, connection: &mut Connection) -> io::Result<()> {
        let (sender, receiver) = mpsc::channel();
        let id = self.0.call(|service, now| {
            service.start_load(now, spec, Box::new(move |stats| drop(sender.send(stats))))
        })?;
        loop {
            match receiver.recv_timeout(PROGRESS_EVERY) {
                Ok(stats) => return connection.send(&stats),
                Err(RecvTimeoutError::Disconnected) => return Err(io::ErrorKind::BrokenPipe.into()),
                Err(RecvTimeoutError::Timeout) => {}
            }
            if let Some(stats) = self.0.call(move |service, _| service.load_stats(id))? {
                connection
                    .send(&stats)
                    .inspect_err(|_| self.0.spawn(move |service, _| service.stop_load(id)))?;
            }
        }
    }
}

/// What a proposer's socket takes.
#[derive(Debug, Serialize, Deserialize)]
#[serde(untagged)]
pub enum ProposerAsk {
    /// What every node's does.
    Any(Ask),
    /// Work.
    Order(Order),
}

/// Work for a proposer.
#[derive(Debug, Serialize, Deserialize)]
pub enum Order {
    /// Gets an [`Answer`].
    Submit {
        /// The payload.
        request: Vec<u8>,
        /// How long to try.
        timeout: Duration,
    },
    /// Gets statistics until they say that the load is finished.
    Load(LoadSpec),
}

/// The instance and the response.
pub type Answer = Result<(u64, Vec<u8>), SubmitError>;

/// Opens a proposer. It works while the returned function runs, which ends only with an error.
pub fn start_proposer(
    config: &Config,
) -> Result<(Proposer, impl FnOnce() -> StartError + Send + use<>), StartError> {
    if !config.members.proposers.contains(&config.id) {
        return Err(StartError::new(format!("{} is not a proposer", config.name)));
    }
    const PORTS: &[u16] = &[Part::Proposer as u16, Part::Agent as u16];
    let driver = Driver::open(config, PORTS, Traffic::Udp(PORTS)).map_err(failed)?;
    let path = config.records.join(history_name(&config.name, config.boot_count()));
    let mut service = Disk::make(&config.records, false)
        .and_then(|folder| Service::new(config, folder, now(), fastrand::u64(..)))
        .map_err(during(format_args!("open {}", path.display())))
        .map_err(failed)?;
    name_clock(config);
    service.fit_buffers(ring_capacity(config.params.mtu));
    let proposer = Proposer(driver.remote());
    let listener =
        listen(&config.sockets, &socket_name(&config.name, Part::Proposer)).map_err(failed)?;
    let served = proposer.clone();
    serve(listener, move |ask, connection| served.answer(ask, connection));
    Ok((proposer, move || {
        let Err(failure) = driver.run(service);
        failed(failure)
    }))
}
