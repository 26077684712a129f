"""Time Mininet's start and stop of a graph. Run it in a network namespace of its own.

The argument is JSON: {"switches": [NAME], "hosts": [NAME], "links": [[NAME, NAME]]}.
"""

import json
import signal
import sys
import time

from mininet.net import Mininet
from mininet.nodelib import LinuxBridge

LIMIT_SECONDS = 120


def measure(switches: list[str], hosts: list[str], links: list[list[str]]) -> dict[str, float]:
    """Return the seconds to start and to stop, without Python's own start and imports."""
    # Mininet's first use would raise kernel limits for the whole machine.
    Mininet.inited = True
    began = time.perf_counter()
    net = Mininet(switch=LinuxBridge, controller=None)
    # The graph has loops, so the bridges need a spanning tree. It takes half a minute to
    # forward, and Mininet is not made to wait for that.
    nodes = {name: net.addSwitch(f"s{n}", stp=True) for n, name in enumerate(switches, 1)}
    nodes |= {name: net.addHost(f"h{n}") for n, name in enumerate(hosts, 1)}
    for one, other in links:
        net.addLink(nodes[one], nodes[other])
    net.start()
    start = time.perf_counter() - began

    # Mininet ignores a command that fails, and would seem the faster for it.
    for bridge in net.switches:
        ports = bridge.cmd("ip -oneline link show master", bridge).count("master")
        if ports != len(bridge.intfList()) - 1:
            sys.exit(f"the bridge {bridge} has only {ports} ports")

    began = time.perf_counter()
    net.stop()
    return {"start": start, "stop": time.perf_counter() - began}


if __name__ == "__main__":
    # With a handler, because the first process of a PID namespace ignores other signals.
    signal.signal(signal.SIGALRM, lambda *_: sys.exit("Mininet took too long"))
    signal.alarm(LIMIT_SECONDS)
    print(json.dumps(measure(**json.loads(sys.argv[1]))))
