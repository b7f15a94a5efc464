"""Users' loops round `lead_jax.Site`, on a network in memory."""

import jax
import numpy as np
import optax

import lead_jax
from lead_jax.topology import ring
from tests.sites.memory import Network

ZERO = np.zeros(3)


def lead(agents):
    return lead_jax.lead(0.1, ring(agents))


class Loops:
    """Starts `loop(site, sleep)` inside `with Site(...)`. The process's `site` is kept."""

    def __init__(self, make_kits):
        self.make_kits, self.network = make_kits, Network()

    def members(self, names):
        self.kits = self.make_kits(names)

    def start(self, name, tx, loop, params=ZERO, after=0, doom=None, **options):
        def body(process):
            process.site = lead_jax.Site(self.kits / name, tx, params, **options)
            with process.site as site:
                return loop(site, process.sleep)

        return self.network.spawn(name, body, after=after, doom=doom)

    def run(self, *sound):
        self.network.run()
        for process in sound:
            if process.error:
                raise process.error
        return [jax.device_get(process.site.params) for process in sound]


def towards(target, steps=200, first=0.0, each=0.0, look=lambda site: None):
    def loop(site, sleep):
        sleep(first)
        while site.step < steps:
            sleep(each)
            site.update(jax.tree.map(np.subtract, site.params, target))
            look(site)
        return jax.device_get(site.params), site.sites

    return loop


def are_the_same_bits(models):
    return len({b"".join(map(bytes, jax.tree.leaves(model))) for model in models}) == 1


def adam_inside(graph):
    return lead_jax.local_lead(optax.adam(0.05), graph, every=4)
