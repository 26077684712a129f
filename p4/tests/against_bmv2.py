#!/usr/bin/env python3
"""Sends a test's packets, and seeded variations of them, through bmv2 and through `paxlab p4 test`.

It needs simple_switch, simple_switch_CLI and paxlab on PATH, and runs in a namespace of its own.
The test's entries must be commands of simple_switch_CLI. Its expectations are replaced by what bmv2
sends, so `--packets 0 --out TEST.stf` records them.
"""

import argparse
import os
import random
import select
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

PORTS = range(8)
SHORTEST = 14
# How long bmv2 must be silent before the next packet goes in.
QUIET = 0.004
ETH_P_ALL = 3


def vary(rng: random.Random, seeds: list[tuple[int, bytes]]) -> str:
    port, seed = rng.choice(seeds)
    frame = bytearray(seed)
    for _ in range(rng.choice([0, 1, 1, 2, 4, 16])):
        at = rng.randrange(min(len(frame), rng.choice([64, len(frame)])))
        near = (frame[at] + rng.choice([-1, 1])) % 256
        frame[at] = rng.choice(
            [0, 255, near, frame[at] ^ 1 << rng.randrange(8), rng.randrange(256)]
        )
    if rng.random() < 0.1:
        frame = frame[: rng.randint(SHORTEST, len(frame))] + rng.randbytes(rng.choice([0, 9]))
    # Linux would take a VLAN tag off, also one that the program makes by changing the next byte.
    if frame[12] in (0x81, 0x88) and frame[12:14] != seed[12:14]:
        frame[12] = 0
    return f"packet {port if rng.random() < 0.8 else rng.choice(PORTS)} {frame.hex()}"


def packet(line: str) -> tuple[int, bytes]:
    _, port, *digits = line.split("#")[0].split()
    return int(port), bytes.fromhex("".join(digits))


def wire(port: int) -> socket.socket:
    script = (
        f"link add p{port} up mtu 9000 type veth peer name w{port} mtu 9000\nlink set w{port} up"
    )
    subprocess.run(["ip", "-batch", "-"], input=script, text=True, check=True)
    end = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    end.bind((f"w{port}", ETH_P_ALL))
    return end


def await_thrift(switch: subprocess.Popen[bytes]) -> None:
    while socket.socket().connect_ex(("127.0.0.1", 9090)) != 0:
        if switch.poll() is not None:
            sys.exit("simple_switch ended")
        time.sleep(0.05)


def record(lines: list[str], wires: list[socket.socket]) -> list[str]:
    """The lines, with what bmv2 sends after each packet."""
    recorded: list[str] = []
    commands = ""
    for line in lines:
        verb = (line.split("#")[0].split() or [""])[0]
        if verb != "expect":
            recorded.append(line)
        if verb == "packet":
            if commands:
                subprocess.run(
                    ["simple_switch_CLI"],
                    input=commands.encode(),
                    stdout=subprocess.DEVNULL,
                    check=True,
                )
                commands = ""
            port, frame = packet(line)
            wires[port].send(frame)
            came: list[tuple[int, bytes]] = []
            while ready := select.select(wires, [], [], QUIET)[0]:
                came += [(wires.index(end), end.recv(65535)) for end in ready]
            came.sort(key=lambda it: it[0])
            recorded += [f"expect {port} {frame.hex()} $" for port, frame in came]
        elif verb not in ("", "expect", "wait", "check_counter"):
            commands += line.split("#")[0] + "\n"
    return recorded


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("program", help="bmv2's JSON")
    parser.add_argument("test", type=Path, help="an STF file")
    parser.add_argument("--packets", type=int, default=2000, help="how many variations")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--out", type=Path, help="keep the test that results")
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if not options.inside:
        os.execvp("unshare", ["unshare", "-rn", sys.executable, *sys.argv, "--inside"])

    lines = options.test.read_text().splitlines()
    seeds = [packet(line) for line in lines if line.startswith("packet")]
    rng = random.Random(options.seed)
    lines += [vary(rng, seeds) for _ in range(options.packets)]

    Path("/proc/sys/net/ipv6/conf/default/disable_ipv6").write_text("1")
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    wires = [wire(port) for port in PORTS]
    ports = [word for port in PORTS for word in ("-i", f"{port}@p{port}")]
    command = ["simple_switch", *ports, "--notifications-addr", "inproc://none", options.program]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as switch:
        try:
            await_thrift(switch)
            recorded = record(lines, wires)
            if switch.poll() is not None:
                sys.exit("simple_switch ended")
        finally:
            switch.kill()
    with tempfile.TemporaryDirectory() as folder:
        out = options.out or Path(folder, "recorded.stf")
        out.write_text("\n".join(recorded) + "\n")
        sys.exit(
            subprocess.run(["paxlab", "p4", "test", options.program, out], check=False).returncode
        )


if __name__ == "__main__":
    main()
