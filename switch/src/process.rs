//! A switch as a process on real interfaces.

use std::convert::Infallible;
use std::fs::{self, OpenOptions};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixListener;

use nix::fcntl::{Flock, FlockArg, posix_fallocate};
use paxlab_nic::internal::{
    Ask, Driver, Failure, Traffic, count_start, during, listen, now, serve, socket_name,
};
use paxlab_p4::internal::Refusal;
use paxlab_wire::internal::{Config, ETHERNET_LEN, Machine, PAXOS_PORT, Part, Router};
use serde::{Deserialize, Serialize};

use crate::kernel::Datapath;
use crate::memory::Memory;
use crate::p4::embedded::Embedded;
use crate::p4::image::Image;
use crate::p4::link::HEADER_LEN;
use crate::p4::remote::RemoteAgent;
use crate::protocols::start;
use crate::registers::{Registers, Word};

const UDP_PORTS: &[u16] = &[Part::Agent as u16, PAXOS_PORT];

/// Maps the register file, and keeps a second process off it.
fn map_file(config: &Config, image: Option<&Image>) -> io::Result<(Registers, Flock<fs::File>)> {
    fs::create_dir_all(config.registers.parent().unwrap_or(&config.registers))?;
    let file = OpenOptions::new()
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .open(&config.registers)?;
    let file = Flock::lock(file, FlockArg::LockExclusiveNonblock)
        .map_err(|_| io::Error::other("another process is using them"))?;
    let size = Registers::size(config) + image.map_or(0, Image::memory_bytes);
    match file.metadata()?.len() {
        len if len == 0 || len == size as u64 => {}
        _ => {
            return Err(io::Error::other(
                "they were made for another window, value size or program",
            ));
        }
    }
    // Or a full file system would end the process at some later vote, with SIGBUS.
    posix_fallocate(&*file, 0, size as _).map_err(|errno| {
        io::Error::other(format!("they take {} MiB: {}", size.div_ceil(1 << 20), errno.desc()))
    })?;
    Ok((Registers::new(Memory::shared(file.as_fd(), size)?, config), file))
}

fn using(config: &Config) -> impl FnOnce(io::Error) -> Failure {
    during(format!("use the registers in {}", config.registers.display()))
}

/// Makes sure that there is room for the registers of a switch that is about to start.
pub fn reserve_registers(config: &Config) -> Result<(), Failure> {
    if config.kernel || config.program().is_some_and(|program| program.bmv2) {
        return Ok(());
    }
    map_file(config, read_image(config)?.as_ref()).map(drop).map_err(using(config))
}

fn read_image(config: &Config) -> Result<Option<Image>, Failure> {
    config.program().map(Image::read).transpose().map_err(during("load the P4 program"))
}

/// What a P4 switch answers, beyond an [`Ask`].
#[derive(Debug, Serialize, Deserialize)]
pub enum AskSwitch {
    /// With what [`Embedded::trace`] returns.
    Trace(Option<Vec<u8>>),
    /// With its status.
    #[serde(untagged)]
    Other(Ask),
}

fn run_embedded(config: &Config, image: &Image) -> Result<Infallible, Failure> {
    let refused =
        |refusal: Refusal| during("load the entries")(io::Error::other(refusal.within("entries")));
    image.configure(config, None, 0).map_err(refused)?;
    let (registers, _lock) = map_file(config, Some(image)).map_err(using(config))?;
    let driver: Driver<Embedded> = Driver::open(config, UDP_PORTS, Traffic::Arriving)?;
    let (remote, listener) = (driver.remote(), listen_as_agent(config)?);
    let config = &count_start(config.clone())?;
    let switch =
        Embedded::new(config, image, registers, now(), fastrand::u64(..)).map_err(refused)?;
    serve(listener, move |ask, connection| match ask {
        AskSwitch::Trace(bytes) => connection.send(&remote.call(|switch, _| switch.trace(bytes))?),
        AskSwitch::Other(_) => connection.send(&remote.status()?),
    });
    driver.run(switch)
}

fn listen_as_agent(config: &Config) -> Result<UnixListener, Failure> {
    listen(&config.sockets, &socket_name(&config.name, Part::Agent))
}

fn run_machine<M: Machine + 'static>(
    config: &Config,
    driver: Driver<M>,
    start: impl FnOnce(&Config) -> M,
) -> Result<Infallible, Failure> {
    let (remote, listener) = (driver.remote(), listen_as_agent(config)?);
    let machine = start(&count_start(config.clone())?);
    serve(listener, move |_: Ask, connection| connection.send(&remote.status()?));
    driver.run(machine)
}

/// Runs beside a pipeline that is a process of its own, and has just started blank: as its agent
/// on the interface `cpu`, or with none as its router.
pub fn run_beside(config: &Config, cpu: Option<&str>) -> Result<Infallible, Failure> {
    let Some(cpu) = cpu else {
        let driver = Driver::open(config, UDP_PORTS, Traffic::Udp(&UDP_PORTS[..1]))?;
        return run_machine(config, driver, |config| Router::new(config, now()));
    };
    let mut link = config.clone();
    link.params.mtu += ETHERNET_LEN + HEADER_LEN;
    link.ports.truncate(1);
    link.ports.iter_mut().for_each(|port| port.interface = cpu.into());
    let registers = Registers::private(config).map_err(during("allocate registers"))?;
    run_machine(config, Driver::open(&link, UDP_PORTS, Traffic::Arriving)?, |config| {
        RemoteAgent::new(config, registers, now(), fastrand::u64(..))
    })
}

/// Runs the switch that `config` describes, until it fails or is killed.
pub fn run(config: &Config) -> Result<Infallible, Failure> {
    if let Some(image) = read_image(config)? {
        return run_embedded(config, &image);
    }
    run_within(config, UDP_PORTS, |switch| switch)
}

/// Runs a built-in switch as a part of the machine that `around` makes of it, which listens on
/// `ports`.
pub fn run_within<M: Machine + 'static>(
    config: &Config,
    ports: &[u16],
    around: impl FnOnce(Box<dyn Machine>) -> M,
) -> Result<Infallible, Failure> {
    let (registers, mut datapath, _lock) = if config.kernel {
        let (registers, datapath) = Datapath::load(config, &config.registers)
            .map_err(during("load the kernel datapath"))?;
        (registers, Some(datapath), None)
    } else {
        let (registers, lock) = map_file(config, None).map_err(using(config))?;
        (registers, None, Some(lock))
    };
    let traffic = if config.kernel { Traffic::Ip } else { Traffic::Arriving };
    let driver = Driver::open(config, ports, traffic)?;
    if let Some(datapath) = &mut datapath {
        registers.set(Word::Paused, 1);
        datapath
            .attach(config)
            .map_err(during("attach the kernel datapath, which takes Linux 6.6"))?;
    }
    let remote = driver.remote();
    let listener = listen_as_agent(config)?;
    // Nothing can fail after this, and nothing has been said or stored before it.
    let config = &count_start(config.clone())?;
    let machine = around(start(config, registers.clone(), now(), fastrand::u64(..)));
    serve(listener, move |ask: Ask, connection| {
        if let Ask::Freeze(frozen) = ask {
            registers.set(Word::Paused, frozen.into());
        }
        connection.send(&remote.status()?)
    });
    driver.run(machine)
}
