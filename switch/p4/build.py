#!/usr/bin/env python3
"""Compiles the project's P4 programs with p4c-bm2-ss, into the JSON files that are committed.

Each file bears the CRC-32 of its sources, so a test can tell without p4c that it is stale.
"""

import json
import subprocess
import tempfile
import zlib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
SWITCH = ROOT / "switch/p4"

# Bugs that chaos must find: a text of acceptor.p4, and what replaces it.
BUGS = {
    "promise": ("(bit<32>) paxos.rnd < promised", "false"),
    "vrnd": ("vrnds.write(slot, paxos.rnd);", ""),
    "window": ("instance <= trimmed || instance - trimmed > self.window", "false"),
}


def build(sources: list[Path], main: str, output: Path, bug: tuple[str, str] | None = None) -> None:
    texts = {path.name: path.read_text() for path in sorted(sources)}
    stamp = zlib.crc32("".join(texts.values()).encode())
    if bug:
        assert texts["acceptor.p4"].count(bug[0]) == 1, f"acceptor.p4 must hold this once: {bug[0]}"
        texts["acceptor.p4"] = texts["acceptor.p4"].replace(*bug)
    with tempfile.TemporaryDirectory() as folder:
        for name, text in texts.items():
            Path(folder, name).write_text(text)
        subprocess.run(
            ["p4c-bm2-ss", main, "-o", "out.json", "--Wdisable" if bug else "--Werror"],
            cwd=folder,
            check=True,
        )
        program = json.loads(Path(folder, "out.json").read_text(), object_hook=tidy)
    program["__meta__"]["source_crc32"] = stamp
    output.parent.mkdir(exist_ok=True)
    output.write_text(json.dumps(program, separators=(",", ":")) + "\n")


def tidy(item: dict[str, object]) -> dict[str, object]:
    """Keeps only the name of a source file, since p4c's own are at some path of this machine."""
    if "filename" in item:
        item["filename"] = Path(str(item["filename"])).name
    return item


def main() -> None:
    switch = list(SWITCH.glob("*.p4"))
    build(switch, "paxos.p4", SWITCH / "paxos.json")
    for name, bug in BUGS.items():
        build(switch, "paxos.p4", ROOT / f"tests/broken/{name}.json", bug)
    for source in [*ROOT.glob("examples/*/*.p4"), *ROOT.glob("p4/tests/programs/*.p4")]:
        build([source], source.name, source.with_suffix(".json"))


if __name__ == "__main__":
    main()
