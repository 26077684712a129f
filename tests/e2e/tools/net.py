"""Ordinary sockets, for the tests to run inside a lab."""

import contextlib
import hashlib
import socket
import struct
import sys
import time

GROUP = ("224.3.29.72", 34952)
PORT = 7000
SOL_PACKET, PACKET_AUXDATA, PACKET_QDISC_BYPASS = 263, 8, 20


def tcp_receive() -> None:
    """Prints the digest of what one connection brings."""
    with socket.create_server(("", PORT)) as server:
        print("listening", flush=True)
        with server.accept()[0].makefile("rb") as stream:
            print(hashlib.sha256(stream.read()).hexdigest())


def tcp_send(host: str) -> None:
    data = hashlib.shake_128().digest(8 << 20)
    with socket.create_connection((host, PORT), timeout=60) as connection:
        connection.sendall(data)
    print(hashlib.sha256(data).hexdigest())


def udp_receive() -> None:
    """Prints each probe's number and its time under way in microseconds."""
    with socket.socket(type=socket.SOCK_DGRAM) as receiver:
        receiver.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        receiver.bind(("", PORT))
        print("listening", flush=True)
        while True:
            number, sent = struct.unpack("!qq", receiver.recv(16))
            print(number, (time.monotonic_ns() - sent) // 1000, flush=True)


def udp_send(host: str, first: str, count: str) -> None:
    address = (socket.gethostbyname(host), PORT)
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        for number in range(int(first), int(first) + int(count)):
            sender.sendto(struct.pack("!qq", number, time.monotonic_ns()), address)


def paxos_send(payload: str) -> None:
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        sender.sendto(bytes.fromhex(payload), GROUP)


def paxos_watch(interface: str) -> None:
    """Prints the payload of each Paxos frame that arrives."""
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as tap:
        tap.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        tap.bind((interface, 0x0800))
        print("listening", flush=True)
        while True:
            frame = tap.recv(65536)
            if frame[36:38] == GROUP[1].to_bytes(2, "big"):
                print(frame[42:].hex(), flush=True)


def paxos_replay(interface: str) -> None:
    """Sends each line of standard input as a Paxos payload."""
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        sender.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.encode())
        for line in sys.stdin:
            sender.sendto(bytes.fromhex(line), GROUP)


def frames_send(to: str, tag: str, count: str) -> None:
    """Sends frames of an experimental type past the qdisc, as DPDK does. `tag` is hex, or -."""
    address = b"\x02\x00" + socket.inet_aton(socket.gethostbyname(to))
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as sender:
        sender.setsockopt(SOL_PACKET, PACKET_QDISC_BYPASS, 1)
        sender.bind(("eth0", 0))
        frame = address + bytes(6) + bytes.fromhex(tag.strip("-")) + b"\x88\xb5" + bytes(46)
        for _ in range(int(count)):
            # A frame that a filter takes away counts as not sent.
            with contextlib.suppress(OSError):
                sender.send(frame)


def frames_watch() -> None:
    """Prints the VLAN tag of each such frame that arrives, or -."""
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3)) as tap:
        tap.setsockopt(SOL_PACKET, PACKET_AUXDATA, 1)
        print("listening", flush=True)
        while True:
            frame, extra, _, _ = tap.recvmsg(2048, 64)
            *_, control, protocol = struct.unpack("IIIHHHH", extra[0][2])
            if frame[12:14] == b"\x88\xb5":
                print(f"{protocol:04x}{control:04x}" if control else "-", flush=True)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
