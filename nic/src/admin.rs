//! JSON lines over a Unix socket: how the lab talks to a node, and the CLI to the lab.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::thread;

use paxlab_wire::internal::Part;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::start::{Failure, during};

/// The name of the socket on which `part` of a node answers.
pub fn socket_name(node: &str, part: Part) -> String {
    format!("{node}.{}", part as u16)
}

/// Reaches a socket through its folder's descriptor, since socket paths end at 107 bytes.
fn at<T>(folder: &Path, name: &str, act: impl FnOnce(String) -> io::Result<T>) -> io::Result<T> {
    let folder = File::open(folder)?;
    act(format!("/proc/self/fd/{}/{name}", folder.as_raw_fd()))
}

/// Listens in a folder that only its owner can enter, replacing an earlier process's socket.
pub fn listen(folder: &Path, name: &str) -> Result<UnixListener, Failure> {
    let bind = || -> io::Result<UnixListener> {
        fs::DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        let _ = fs::remove_file(folder.join(name));
        at(folder, name, UnixListener::bind)
    };
    bind().map_err(during(format_args!("listen on {}", folder.join(name).display())))
}

/// Answers every connection on a thread of its own, until it closes or `answer` fails.
pub fn serve<Q, F>(listener: UnixListener, answer: F)
where
    Q: DeserializeOwned,
    F: Fn(Q, &mut Connection) -> io::Result<()> + Clone + Send + 'static,
{
    thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let (answer, mut connection) = (answer.clone(), Connection::new(stream));
            thread::spawn(move || {
                while connection.receive().and_then(|ask| answer(ask, &mut connection)).is_ok() {}
            });
        }
    });
}

/// One end of a conversation.
#[derive(Debug)]
pub struct Connection(BufReader<UnixStream>);

impl Connection {
    /// Wraps an accepted stream.
    pub fn new(stream: UnixStream) -> Connection {
        Connection(BufReader::new(stream))
    }

    /// Connects to the socket `name` in `folder`.
    pub fn open(folder: &Path, name: &str) -> io::Result<Connection> {
        at(folder, name, UnixStream::connect).map(Connection::new)
    }

    /// The stream, for its options.
    pub fn stream(&self) -> &UnixStream {
        self.0.get_ref()
    }

    /// Sends one line.
    pub fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        let mut line = serde_json::to_vec(message)?;
        line.push(b'\n');
        self.0.get_mut().write_all(&line)
    }

    /// Waits for one line. A closed connection is an error.
    pub fn receive<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        let mut line = Vec::new();
        self.0.read_until(b'\n', &mut line)?;
        if !line.ends_with(b"\n") {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        Ok(serde_json::from_slice(&line)?)
    }
}

/// What every node answers with its status.
#[derive(Debug, Serialize, Deserialize)]
pub enum Ask {
    /// Nothing more.
    Status,
    /// The process is about to be stopped, or has been continued; its kernel datapath follows.
    Freeze(bool),
}
