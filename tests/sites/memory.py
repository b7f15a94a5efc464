"""Sites on a network in memory, with a clock that jumps. A seed fixes the whole schedule.

The job, the protocol and the learner are the real ones. The sites are threads that take turns.
"""

import collections
import contextlib
import logging
import random
import threading

import jax

from lead_jax._app.jobs.folder import Folder
from lead_jax._app.jobs.site import SiteJob
from lead_jax._federation.identity import kits
from lead_jax._federation.net.node import Node
from lead_jax._federation.protocol.links import Links
from lead_jax._federation.protocol.messages import Message, Refused, decode, encode

log = logging.getLogger("lead_jax.site")


class Killed(BaseException):
    pass


class End:
    """One end of a connection. `arriving` holds messages with their times, and None as the last."""

    def __init__(self, network, node, name, serial, dialled):
        self.network, self.node, self.name, self.serial = network, node, name, serial
        self.dialled, self.closed, self.far = dialled, False, None
        self.arriving = collections.deque()
        network.ends.append(self)

    def send(self, message):
        header = encode(message)
        if self.far and not self.closed:
            self.network.sent.append((self.node.kit.name, header, bytes(message.body)))
            self.far.arrive(Message(decode(header), message.body))
        return len(header) + len(message.body)

    def arrive(self, message):
        self.arriving.append((self.network.now + self.network.delay(), message))

    def close(self):
        if not self.closed:
            self.closed = True
            for end in filter(None, (self, self.far)):
                end.arrive(None)

    def cut(self):
        """What is still on its way is lost."""
        for end in filter(None, (self, self.far)):
            end.arriving.clear()
            end.far = None
            end.arrive(None)

    def deliver(self):
        message, links, why = self.arriving.popleft()[1], self.node.links, "it closed the link"
        try:
            if message:
                return links.received(self, message)
        except Refused as refusal:
            why = refusal
        links.lost(self, why)
        self.close()
        self.network.ends.remove(self)


class MemoryNode(Node):
    def __init__(self, process, kit, settings, graph=None, **own):
        self.process, self.kit, self.lock = process, kit, contextlib.nullcontext()
        self._network, self._began = process.network, process.network.now
        started = f"{self._network.rng.getrandbits(32):x}"
        self.links = Links(kit, settings, started, log.info, **own)
        self.links.graph, self.body_limit, self._idle_since = graph, 0, None
        self.journal = None
        process.node = self

    def close(self):
        pass

    def now(self):
        return self._network.now - self._began

    def wait_for(self, ready, seconds):
        if not ready():
            self.process.pause(ready, seconds)
        return ready()

    def _dial(self, name, member):
        network, own = self._network, self.kit
        end, far = End(network, self, name, member.serial, True), network.listening(name)
        if far and network.joins(own.name, name):
            end.far = End(network, far, own.name, own.serial, False)
            end.far.far = end
        else:
            end.arrive(None)
        return end


class Process:
    """Runs `body(self)`. `doom` is asked at each pause and save if it dies."""

    def __init__(self, network, name, body, after=0, doom=None):
        self.network, self.name, self.doom = network, name, doom or (lambda event: False)
        self.node = self.job = self.error = self.result = None
        self.done = self.killed = False
        self.ready, self.deadline = lambda: False, network.now + after
        self._turn = threading.Semaphore(0)

        def main():
            self._turn.acquire()
            try:
                with jax.enable_x64():
                    self.result = body(self)
            except Killed:
                self.killed = True
            except BaseException as error:
                self.error = error
            for end in [end for end in network.ends if end.node is self.node]:
                end.cut() if self.killed and network.rng.random() < 0.5 else end.close()
            if self.node:
                self.node.links.close()
            self.done = True
            network.turn.release()

        threading.Thread(target=main, daemon=True).start()

    def may_die(self, event):
        if self.doom(event):
            raise Killed

    def sleep(self, seconds):
        self.pause(lambda: False, seconds)

    def pause(self, ready, seconds):
        self.may_die("pause")
        self.ready, self.deadline = ready, self.network.now + seconds
        self.network.turn.release()
        self._turn.acquire()

    def resume(self):
        self.network.running = self
        self._turn.release()
        self.network.turn.acquire()


class Network:
    def __init__(self, seed=0, most_delay=0.0):
        self.rng, self.now, self._most_delay = random.Random(seed), 0.0, most_delay
        self.processes, self.ends, self.sent = [], [], []
        self.turn, self.running, self.apart = threading.Semaphore(0), None, set()
        self.walls = set()  # Pairs of names between which no dial gets through.

    def delay(self):
        return self.rng.random() * self._most_delay

    def spawn(self, name, body, **options):
        self.processes.append(Process(self, name, body, **options))
        return self.processes[-1]

    def start(self, kit, spec, folder, after=0, doom=None, wait=60, **options):
        """`lead-jax site` on a table, up to its result."""

        def fit(process):
            process.job = job = SiteJob(
                spec, kits.load(kit), Folder(folder, "site"), True, **options
            )
            if not job.is_finished:
                job.fit(
                    MemoryNode(process, kits.load(kit), job.shared_settings), wait, lambda _: None
                )

        return self.spawn(kit.name, fit, after=after, doom=doom)

    def relay(self, kit):
        """It ends with the last of the others."""

        def forward(process):
            MemoryNode(process, kits.load(kit), {}, role="relay")
            process.pause(lambda: all(p.done for p in self.processes if p is not process), 4000)

        return self.spawn(kit.name, forward)

    def listening(self, name):
        return next((p.node for p in self.processes if p.name == name and not p.done), None)

    def joins(self, *names):
        return (
            len({name in self.apart for name in names}) == 1
            and "".join(sorted(names)) not in self.walls
        )

    def part(self, names):
        self.apart = set(names)
        for end in self.ends:
            if end.far and not self.joins(end.name, end.node.kit.name):
                end.cut()

    def run(self, each_tick=lambda: None):
        """Until every process has ended."""
        next_tick = self.now
        while True:
            live = [process for process in self.processes if not process.done]
            due = [end for end in self.ends if end.arriving and end.arriving[0][0] <= self.now]
            ready = [p for p in live if p.deadline <= self.now or p.ready()]
            if self.now >= next_tick or not live:
                next_tick = self.now + 0.25
                each_tick()
                if all(process.done for process in self.processes):
                    return
                for node in filter(None, (process.node for process in live)):
                    node._step_aside_if_idle()
                    node.links.tick(node.now(), node._dial)
            elif due or ready:
                chosen = self.rng.choice(due + ready)
                chosen.deliver() if isinstance(chosen, End) else chosen.resume()
            else:
                arrivals = [end.arriving[0][0] for end in self.ends if end.arriving]
                self.now = min(next_tick, *arrivals, *(process.deadline for process in live))
                assert self.now < 5000, "The sites never finish."
