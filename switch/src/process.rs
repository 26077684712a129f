//! A switch as a process on real interfaces.

use std::convert::Infallible;
use std::fs::{self, OpenOptions};
use std::io;
use std::os::fd::AsFd;

use nix::fcntl::{Flock, FlockArg, posix_fallocate};
use paxlab_nic::internal::{
    Ask, Driver, Failure, Traffic, count_start, during, listen, now, serve, socket_name,
};
use paxlab_wire::internal::{Config, PAXOS_PORT, Part};

use crate::kernel::Datapath;
use crate::memory::Memory;
use crate::registers::{Registers, Word};
use crate::switch::Switch;

/// Maps the register file, and keeps a second process off it.
fn map_file(config: &Config) -> io::Result<(Registers, Flock<fs::File>)> {
    fs::create_dir_all(config.registers.parent().unwrap_or(&config.registers))?;
    let file = OpenOptions::new()
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .open(&config.registers)?;
    let file = Flock::lock(file, FlockArg::LockExclusiveNonblock)
        .map_err(|_| io::Error::other("another process is using them"))?;
    let size = Registers::size(config);
    match file.metadata()?.len() {
        len if len == 0 || len == size as u64 => {}
        _ => return Err(io::Error::other("they were made for another window or value size")),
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
    if config.kernel { Ok(()) } else { map_file(config).map(drop).map_err(using(config)) }
}

/// Runs the switch that `config` describes, until it fails or is killed.
pub fn run(config: &Config) -> Result<Infallible, Failure> {
    let (registers, mut datapath, _lock) = if config.kernel {
        let (registers, datapath) = Datapath::load(config, &config.registers)
            .map_err(during("load the kernel datapath"))?;
        (registers, Some(datapath), None)
    } else {
        let (registers, lock) = map_file(config).map_err(using(config))?;
        (registers, None, Some(lock))
    };
    let traffic = if config.kernel { Traffic::Ip } else { Traffic::Arriving };
    let driver = Driver::open(config, &[Part::Agent as u16, PAXOS_PORT], traffic)?;
    if let Some(datapath) = &mut datapath {
        registers.set(Word::Paused, 1);
        datapath
            .attach(config)
            .map_err(during("attach the kernel datapath, which takes Linux 6.6"))?;
    }
    let remote = driver.remote();
    let listener = listen(&config.sockets, &socket_name(&config.name, Part::Agent))?;
    // Nothing can fail after this, and nothing has been said or stored before it.
    let config = &count_start(config.clone())?;
    let switch = Switch::new(config, registers.clone(), now(), fastrand::u64(..));
    serve(listener, move |ask: Ask, connection| {
        if let Ask::Freeze(frozen) = ask {
            registers.set(Word::Paused, frozen.into());
        }
        connection.send(&remote.status()?)
    });
    driver.run(switch)
}
