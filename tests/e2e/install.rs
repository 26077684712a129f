//! What comes with the binary: help, completions, man pages, and a README that works.

use std::fs;

use crate::harness::{Home, ROOT, Ran, binary};

#[test]
fn every_command_has_an_example_a_man_page_and_a_line_in_the_docs() {
    let home = Home::new();
    let help = home.ok("--help").stdout;
    let listed = help.split("Commands:\n").nth(1).unwrap().split("\n\n").next().unwrap().lines();
    let commands: Vec<&str> = listed
        .filter(|line| !line.starts_with("   "))
        .filter_map(|line| line.split_whitespace().next())
        .filter(|name| *name != "help")
        .collect();
    assert!(commands.len() > 25, "{commands:?}");
    home.ok("man -o man");
    let (completions, reference) = (
        home.ok("completions bash").stdout,
        fs::read_to_string(format!("{ROOT}/docs/commands.md")).unwrap(),
    );
    for command in commands {
        let help = home.ok(&format!("{command} --help")).stdout;
        assert!(
            help.split_once("Example")
                .is_some_and(|(_, examples)| examples.contains(&format!("paxlab {command}"))),
            "{command}"
        );
        assert!(
            home.path(&format!("man/paxlab-{command}.1")).exists() && completions.contains(command),
            "{command}"
        );
        assert!(reference.contains(&format!("`{command}")), "docs/commands.md lacks {command}");
    }
    assert_eq!(home.ok("--version").stdout, format!("paxlab {}\n", env!("CARGO_PKG_VERSION")));
}

#[test]
fn the_readmes_commands_work() {
    let (home, readme) = (Home::new(), fs::read_to_string(format!("{ROOT}/README.md")).unwrap());
    let blocks = readme.split("```sh\n").skip(1).map(|block| block.split("```").next().unwrap());
    // `.ci/run` runs the lines that start with cargo.
    let lines: Vec<&str> =
        blocks.flat_map(str::lines).filter(|line| !line.starts_with("cargo ")).collect();
    assert!(
        lines.iter().any(|line| line.starts_with("paxlab demo")) && lines.len() > 6,
        "{lines:?}"
    );
    std::os::unix::fs::symlink(format!("{ROOT}/topologies"), home.path("topologies")).unwrap();
    let script = format!("set -ex; PATH=$0:$PATH\n{}", lines.join("\n"));
    Ran::from(
        home.program("sh").args(["-c", &script]).arg(binary().parent().unwrap()).output().unwrap(),
    )
    .exits(0);
}
