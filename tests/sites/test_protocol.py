"""The gossip and the membership without sockets, under every fault."""

import collections
import functools
import random

import jax.numpy as jnp
import numpy as np
import pytest

import lead_jax
from lead_jax._core.lengths import Lengths
from lead_jax._federation.identity.roster import Member, Roster
from lead_jax._federation.learner import Learner
from lead_jax._federation.protocol.gossip import Gossip
from lead_jax._federation.protocol.membership import Membership
from lead_jax._federation.protocol.messages import Refused
from lead_jax._federation.protocol.rounds import Cadence
from tests.helpers import RING, few_and_many

pytestmark = pytest.mark.usefixtures("x64")


@functools.cache  # Each compiles its steps once.
def learner_of(site):
    return Learner(lead_jax.lead(0.3, RING), np.zeros(2))


def model_of(site):
    return np.array(site.learner.local.x[0])


class Connection:
    def __init__(self, *ends):
        self.ends, self.broken, self.heard_at = ends, False, 0
        self.queues = {end: collections.deque() for end in ends}


def error_after(seed, faulty_ticks=120, most_ticks=40_000):
    """Of LEAD at 2 bits, where site i has the loss ½ aᵢ |x - bᵢ|²."""
    rng, count = random.Random(seed), 3 + seed % 3
    a = [rng.uniform(0.5, 3) for _ in range(count)]
    b = [np.array([rng.uniform(-5, 5), rng.uniform(-5, 5)]) for _ in a]
    speeds, delay = [rng.choice([1, 1, 0.3]) for _ in a], rng.choice([0, 0, 2, 6])
    every, waited = rng.choice([1, 1, 3]), collections.Counter()
    gone = {rng.randrange(count)} if seed % 2 else set()  # It dies for good.
    present = sorted(set(range(count)) - gone)
    optimum = sum(a[i] * b[i] for i in present) / sum(a[i] for i in present)

    def started(i, x=(0.0, 0.0), steps=0):
        learner = learner_of(i)
        learner.move([jnp.array(x)])
        learner.steps, learner._ends, learner._messages = steps, {}, 0
        learner.agent, learner.is_fresh, learner._openings = i, True, {}
        return Gossip(learner, "")

    def is_due(site, end):
        return not (end.offered or (end.number and site.learner.steps < end.offered_at + every))

    sites, saved = {i: started(i) for i in range(count)}, dict.fromkeys(range(count), ())
    edges, connections, cut = [(i, (i + 1) % count) for i in range(count)], {}, set()
    for tick in range(most_ticks):
        faulty = tick < faulty_ticks

        def fault(chance, faulty=faulty):
            return faulty and rng.random() < chance

        cut = set(rng.sample(edges, 2)) if fault(0.02) else cut if faulty and tick % 30 else set()
        for edge in edges:
            link = connections.get(edge)
            if link and (edge in cut or fault(0.01) or tick - link.heard_at > 80):
                link.broken = True
            if (not link or link.broken) and edge not in cut and set(edge) <= set(sites):
                connections[edge] = link = Connection(*edge)
                link.heard_at = tick
                for end in edge:
                    sites[end].open(link)
        for i, site in list(sites.items()):
            if rng.random() > speeds[i]:
                continue
            # As a real site does, it waits for a late answer, but only for so long.
            waited[i] = (waited[i] + 1) * any(
                end.offered and end.offered_at < site.learner.steps for end in site.ends.values()
            )
            if not 0 < waited[i] < 5:
                site.learner.step(a[i] * (model_of(site) - b[i]))
            saved[i] = (model_of(site), site.learner.steps) if fault(0.1) else saved[i]
            for link in list(site.ends):
                if link.broken and rng.random() < 0.3:  # Each end notices in its own time.
                    site.close(link)
                    continue
                end, message = site.ends[link], None
                if is_due(site, end):
                    period = Cadence(Lengths(every)).period(
                        0, 1, site.learner.steps - end.offered_at
                    )
                    message = site.offer(link, 0, 1 / (1 + len(site.ends)), period, in_turn=False)
                if message and not fault(0.02):
                    (other,) = set(link.ends) - {i}
                    due = tick + rng.randint(0, delay)
                    link.queues[other].extend([(due, message)] * (1 + fault(0.05)))
                if fault(0.004):  # Between its offer and the answer, or between two links.
                    break
                queue = link.queues[i]
                while end.offered and queue and queue[0][0] <= tick:
                    try:
                        if (message := queue.popleft()[1]).header.number >= end.number:
                            site.answer(link, message)
                        link.heard_at = tick
                    except Refused:
                        link.broken = True
                        queue.clear()
            else:
                if not (fault(0.004) or (i in gone and not faulty)):
                    continue
            for link in site.ends:
                link.broken = True
            sites[i] = started(i, *rng.choice([(), saved[i]]))
            if i in gone and not faulty:
                del sites[i]
        error = max(abs(model_of(site) - optimum).max() for site in sites.values())
        if not faulty and error < 1e-8:
            break
    return error


def test_every_schedule_is_exact_once_the_faults_stop():
    assert max(map(error_after, range(4))) < 1e-8


@pytest.mark.parametrize("seeds", few_and_many(range(4, 16), range(16, 40)))
def test_more_schedules(seeds):
    assert [seed for seed in seeds if not error_after(seed) < 1e-8] == []


def test_a_dual_that_outlives_its_link_is_caught(monkeypatch):
    monkeypatch.setattr(Learner, "forget", lambda self, link: None)
    assert error_after(1, most_ticks=1000) > 1e-3


def test_all_derive_one_tree_and_a_restarted_site_outbids_its_old_record():
    sites = {name: Membership(name, "first") for name in "abcd"}

    def relink(links):
        for name, others in links.items():
            sites[name].relink(list(others))
        for name in [*links] * 4:
            for other in links[name]:
                sites[other].merge(dict(sites[name].records))

    for _ in range(3):
        relink({"a": "bd", "b": "ac", "c": "bd", "d": "ca"})
    assert [site.view.parent for site in sites.values()] == [None, "a", "b", "a"]
    before, sites["d"] = sites["a"].view.label, Membership("d", "again")
    relink({"a": "b", "b": "ac", "c": "b"})
    assert sites["a"].view.sites == ("a", "b", "c")
    relink({"a": "b", "b": "ac", "c": "bd", "d": "c"})
    assert len({site.view.label for site in sites.values()} | {before}) == 2
    assert sites["d"].view.sites == ("a", "b", "c", "d")


def test_a_bridge_spans_a_gap_and_no_more():
    members = {name: Member("x:1", "1", 1) for name in "abcdef"}
    roster = Roster(1, members, tuple(zip("abcdef", "bcdefa", strict=True)))
    assert roster.partners("a", "abcdef") == {"b", "f"}
    assert roster.partners("a", "adef") == {"b", "c", "d", "f"}
