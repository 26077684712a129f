//! The parts of `lab/` use one another as `docs/architecture.md` draws them.

use std::fs;
use std::path::Path;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// The names after each `crate::` in a part, outside its tests.
fn imports(folder: &Path) -> Vec<String> {
    let mut found = Vec::new();
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() && !path.ends_with("tests") {
            found.extend(imports(&path));
        } else if path.extension().is_some_and(|end| end == "rs") {
            let text = fs::read_to_string(path).unwrap();
            let name = |rest: &str| rest.chars().take_while(char::is_ascii_alphabetic).collect();
            found.extend(text.split("crate::").skip(1).map(name));
        }
    }
    found
}

#[test]
fn each_part_uses_only_the_rows_below_it() {
    let manual = fs::read_to_string(format!("{ROOT}/docs/architecture.md")).unwrap();
    let drawing = manual.split("```text\n").nth(1).unwrap().split("```").next().unwrap();
    let row = |part: &str| {
        drawing.lines().position(|line| line.split_whitespace().any(|it| it == format!("{part}/")))
    };
    for entry in fs::read_dir(format!("{ROOT}/lab")).unwrap().map(Result::unwrap) {
        let part = entry.file_name().into_string().unwrap();
        if part == "lib.rs" || part == "main.rs" {
            continue;
        }
        assert!(row(&part).is_some(), "lab/{part} is not in the drawing");
        for used in imports(&entry.path()) {
            assert!(used == part || row(&used) > row(&part), "{part} uses `{used}`");
        }
    }
}
