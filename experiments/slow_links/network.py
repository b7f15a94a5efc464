"""Network namespaces for the hosts, joined by a switch in one more."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator

from experiments.slow_links import protocol


@contextlib.contextmanager
def hosts(delay: float) -> Iterator[list[str]]:
    switch, *names = (f"leadjax{os.getpid()}-{i}" for i in range(protocol.HOSTS + 1))
    with contextlib.ExitStack() as cleanup:
        for name in (switch, *names):
            _shell(f"ip netns add {name}")
            cleanup.callback(_shell, f"ip netns delete {name}")
        for i, host in enumerate(names):
            _shell(f"ip -n {switch} link add port{i} up type veth peer name eth0 netns {host}")
            _shell(f"ip -n {host} address add {protocol.address(i)}/24 dev eth0")
            _shell(f"ip -n {host} link set eth0 up")
            _shell(f"ip -n {host} link set lo up")
            limit = f"rate {protocol.MEGABITS}mbit burst 70000 latency 500ms"
            _shell(f"tc -n {host} qdisc add dev eth0 root tbf {limit}")
        if delay:
            command = [sys.executable, "-m", "experiments.slow_links.slow_switch", str(delay)]
            process = subprocess.Popen(["ip", "netns", "exec", switch, *command])
            cleanup.enter_context(process)
            cleanup.callback(process.kill)
        else:
            _shell(f"ip -n {switch} link add bridge0 up type bridge")
            for i in range(protocol.HOSTS):
                _shell(f"ip -n {switch} link set port{i} master bridge0")
        yield names


def _shell(command: str) -> None:
    subprocess.run(command.split(), check=True)
