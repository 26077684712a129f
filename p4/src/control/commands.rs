//! The commands of `simple_switch_CLI`.

use num_traits::ToPrimitive;

use super::words::{Result, Words, value};
use crate::error::Refusal;
use crate::hash::{Algorithm, Crc};
use crate::memory::Memory;
use crate::meter::{Meter, Meters};
use crate::number::to_limbs;
use crate::program::find_name;
use crate::switch::Switch;

/// Those that only show something, and so do nothing here.
const SHOWING: [&str; 12] = [
    "show_",
    "table_dump",
    "table_info",
    "table_num_entries",
    "table_show_actions",
    "act_prof_dump",
    "mc_dump",
    "meter_get_rates",
    "mirroring_get",
    "pvs_get",
    "switch_info",
    "get_time_",
];

/// The words of each line that has any, after its number.
pub(super) fn lines(text: &str) -> impl Iterator<Item = (usize, Vec<&str>)> {
    let words = |line| str::split(line, '#').next().unwrap_or("").split_whitespace().collect();
    (1..).zip(text.lines().map(words)).filter(|(_, words): &(_, Vec<_>)| !words.is_empty())
}

fn read_meter(words: &mut Words<'_>) -> Result<Meter> {
    let mut rate = || -> Result<(f64, f64)> {
        let (rate, burst) = words.word("rate")?.split_once(':').unwrap_or_default();
        let both = rate.parse().ok().zip(burst.parse::<u32>().ok().map(f64::from));
        both.filter(|(rate, _): &(f64, _)| rate.is_finite() && *rate >= 0.0)
            .ok_or("write a rate as RATE:BURST".into())
    };
    let rates = [rate()?, rate()?];
    (rates[0].0 <= rates[1].0).then(|| Meter::new(rates)).ok_or("the lower rate comes first".into())
}

impl Switch {
    /// Runs a file of commands. Without `memory`, those that write registers and counters are only
    /// checked. After an error the switch is of no use.
    pub fn configure(
        &mut self,
        text: &str,
        memory: Option<Memory<'_>>,
    ) -> std::result::Result<(), Refusal> {
        for (line, words) in lines(text) {
            self.command(&words, memory).map_err(|why| Refusal::on_line(line, why))?;
        }
        self.settle();
        Ok(())
    }

    /// Comes between commands and packets.
    pub(super) fn settle(&mut self) {
        self.settings.multicast.settle();
    }

    /// Returns the handle of an entry that it adds.
    pub(super) fn command(
        &mut self,
        words: &[&str],
        memory: Option<Memory<'_>>,
    ) -> Result<Option<usize>> {
        let (program, words) = (&*self.program, &mut Words(words));
        let (command, mut handle) = (words.word("command")?, None);
        if SHOWING.iter().any(|start| command.starts_with(start))
            || ["register_read", "counter_read"].contains(&command)
        {
            return Ok(None);
        } else if command.starts_with("table_") {
            handle = self.settings.table(program, command, words)?;
        } else if let Some(verb) = command.strip_prefix("act_prof_") {
            let names = program.profiles.iter().map(|it| &it.name[..]);
            let profile = find_name("action profile", words.word("action profile")?, names)?;
            self.settings.profile(program, profile, verb, words)?;
        } else if !self.settings.replication(command, words)? {
            self.set_extern(command, words, memory)?;
        }
        words.0.first().map_or(Ok(handle), |word| Err(format!("`{word}` is one word too many")))
    }

    fn set_extern(
        &mut self,
        command: &str,
        words: &mut Words<'_>,
        memory: Option<Memory<'_>>,
    ) -> Result {
        let (program, settings) = (&*self.program, &mut self.settings);
        match command {
            "register_write" | "counter_write" | "register_reset" | "counter_reset" => {
                let (name, is_counter) = (words.word("name")?, command.starts_with("counter"));
                let array =
                    if is_counter { program.counter(name) } else { program.register(name) }?;
                if command.ends_with("reset") {
                    let cells = (0..array.size).filter_map(|at| array.cell(at));
                    memory.into_iter().for_each(|it| {
                        cells.clone().for_each(|cell| it.write(cell, std::iter::repeat(0)))
                    });
                    return Ok(());
                }
                let cell = array.cell(words.handle("index", array.size)?).unwrap_or_default();
                let limbs = match is_counter {
                    true => vec![words.number("packets", 64)?, words.number("bytes", 64)?],
                    false => to_limbs(&value(words.word("value")?, array.bits)?, array.bits),
                };
                memory.inspect(|memory| memory.write(cell, limbs.into_iter()));
            }
            "meter_array_set_rates" | "meter_set_rates" => {
                let at = find_name(
                    "meter",
                    words.word("meter")?,
                    program.meters.iter().map(|it| &it.name[..]),
                )?;
                if command == "meter_set_rates" {
                    let index = words.handle("index", program.meters[at].size)?;
                    settings.meters[at].cells.insert(index, read_meter(words)?);
                } else {
                    settings.meters[at] =
                        Meters { usual: Some(read_meter(words)?), ..Meters::default() };
                }
            }
            "pvs_add" | "pvs_remove" | "pvs_clear" => {
                let at = find_name(
                    "value set",
                    words.word("value set")?,
                    program.value_sets.iter().map(|it| &it.0[..]),
                )?;
                let mut member = || -> Result<u128> {
                    Ok(value(words.word("value")?, program.value_sets[at].1.min(128))?
                        .to_u128()
                        .unwrap_or(0))
                };
                match command {
                    "pvs_add" => _ = settings.value_sets[at].insert(member()?),
                    "pvs_remove" => _ = settings.value_sets[at].remove(&member()?),
                    _ => settings.value_sets[at].clear(),
                }
            }
            "set_crc16_parameters" | "set_crc32_parameters" => {
                let (bits, name) =
                    (if command.contains("16") { 16 } else { 32 }, words.word("calculation")?);
                let at = find_name(
                    "calculation",
                    name,
                    program.calculations.iter().map(|it| &it.name[..]),
                )?;
                if !matches!(settings.algorithms[at], Algorithm::Crc(crc) if crc.bits == bits) {
                    return Err(format!("{name} is no crc{bits}_custom"));
                }
                let [polynomial, initial, final_xor] =
                    ["polynomial", "initial remainder", "final xor"]
                        .map(|what| words.number(what, bits as usize));
                let [reflect_data, reflect_result] =
                    [(); 2].map(|()| match &words.word("truth value")?.to_lowercase()[..] {
                        "true" | "1" => Ok(true),
                        "false" | "0" => Ok(false),
                        other => Err(format!("`{other}` is neither true nor false")),
                    });
                settings.algorithms[at] = Algorithm::Crc(Crc {
                    bits,
                    polynomial: polynomial?,
                    initial: initial?,
                    final_xor: final_xor?,
                    reflect_data: reflect_data?,
                    reflect_result: reflect_result?,
                });
            }
            // Queues here are always empty, so any depth will do.
            "set_queue_depth" => words.0 = &[],
            _ => {
                let shown: String = command.chars().take(40).collect();
                return Err(format!(
                    "`{shown}` is no command of simple_switch_CLI that is supported here"
                ));
            }
        }
        Ok(())
    }
}
