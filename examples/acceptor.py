"""An acceptor that shares no code with paxlab, for a lab with 16-bit instances and 8-bit rounds.

It takes its ports as bmv2 does. Port 1 leads to the coordinator, and the others to learners.
"""

import argparse
import socket
import struct

ETH_P_IP = 0x0800
PAXOS_PORT = 34952
PHASE_2A, PHASE_2B = 3, 4
UDP_AT, PAXOS_AT = 34, 42
HEADER = struct.Struct("!BHBB")
FIRST_PAYLOAD_BYTE = PAXOS_AT + HEADER.size + 30


def open_port(interface: str, protocol: int) -> socket.socket:
    port = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    port.bind((interface, protocol))
    return port


def vote(frame: bytearray, rounds: dict[int, int]) -> bool:
    """Turns a 2A into its 2B. Returns False for any frame that gets no vote."""
    if len(frame) < PAXOS_AT + HEADER.size or frame[23] != socket.IPPROTO_UDP:
        return False
    kind, instance, rnd, _ = HEADER.unpack_from(frame, PAXOS_AT)
    (port,) = struct.unpack_from("!H", frame, UDP_AT + 2)
    if port != PAXOS_PORT or kind != PHASE_2A or rnd < rounds.get(instance, 0):
        return False
    rounds[instance] = rnd
    frame[PAXOS_AT] = PHASE_2B
    frame[UDP_AT + 6 : UDP_AT + 8] = bytes(2)
    return True


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-i", dest="ports", action="append", metavar="PORT@INTERFACE")
    parser.add_argument("--faulty", action="store_true", help="vote for an altered value")
    options = parser.parse_args()
    interfaces = dict(port.split("@") for port in options.ports)
    upstream = interfaces.pop("1")
    learners = [open_port(interface, 0) for interface in interfaces.values()]
    coordinator = open_port(upstream, ETH_P_IP)
    rounds: dict[int, int] = {}
    while True:
        frame = bytearray(coordinator.recv(65536))
        if vote(frame, rounds):
            if options.faulty:
                frame[FIRST_PAYLOAD_BYTE] ^= 1
            for learner in learners:
                learner.send(frame)


if __name__ == "__main__":
    main()
