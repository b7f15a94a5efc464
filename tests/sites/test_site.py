"""`lead_jax.Site` over real TLS on loopback, with each site in a thread."""

import concurrent.futures
import contextlib
import dataclasses
import datetime
import errno
import json
import re
import shutil
import socket
import threading
import types

import grpc
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import Mesh

import lead_jax
from lead_jax._federation.identity import authority, kits
from lead_jax._federation.identity.enrolment import Applicant
from lead_jax._federation.learner import Learner
from lead_jax._federation.net import wire
from lead_jax._federation.net.node import Node
from lead_jax._federation.net.transport import listening_address
from lead_jax._federation.pool import RemotePool
from lead_jax._federation.protocol.membership import Record
from lead_jax._federation.protocol.messages import (
    PROTOCOL_VERSION,
    Hello,
    Joining,
    Message,
    Offer,
    Pooled,
    Records,
)
from lead_jax._federation.tree import ViewChanged
from lead_jax._utils.ports import loopback_addresses
from tests.helpers import RING, Quadratic, assert_close
from tests.sites.helpers import nodes, until

LEAD, START = lead_jax.lead(0.2, RING), {"w": np.zeros(12, "f")}


class Gentle(lead_jax.LinkRule):
    """A user's rule."""

    def local_step(self, x, g, state, hyper):
        return x - hyper["rate"] * (g + state.d), state, None

    def on_link(self, hyper):
        return lead_jax.LinkAnswer(model=-0.5, dual=0.25 / hyper["rate"])


@pytest.mark.one_in(slow=5)
@pytest.mark.slow
@pytest.mark.parametrize(
    ("tx", "steps"),
    [
        (lead_jax.chain(optax.ema(0.3), LEAD), 400),
        (lead_jax.decentralized(Gentle(), RING, rate=0.2), 400),
        (lead_jax.local_lead(optax.sgd(0.02), RING, 5, dual_rate=0.3), 1200),
        pytest.param(
            lead_jax.local_lead(optax.sgd(0.02), RING, 5, dual_rate=0.3, streaming=True),
            1200,
            marks=pytest.mark.slow,
        ),
        pytest.param(lead_jax.lead_adam(0.05, RING, dual_rate=1), 2500, marks=pytest.mark.slow),
    ],
)
def test_sites_reach_the_pooled_optimum_and_resume(tx, steps, network, tmp_path):
    folder, problem = network("abC"), Quadratic(3)

    def train(index, name):
        with lead_jax.Site(
            folder / name, tx, START, checkpoints=name == "a" and tmp_path / "fit"
        ) as site:
            for _ in range(steps):
                site.update({"w": problem.a[index] * (site.params["w"] - problem.b[index])})
        return site

    with concurrent.futures.ThreadPoolExecutor(3) as threads:
        sites = list(threads.map(train, range(3), "abC"))
    for site in sites:
        assert_close(site.params["w"], problem.optimum, 1e-4)
        assert site.sites == ["C", "a", "b"]
    again = lead_jax.Site(folder / "a", tx, START, checkpoints=tmp_path / "fit")
    assert again.step == steps
    assert_close(again.params, sites[0].params, 0)


@pytest.fixture
def pair(network, log):
    """A real site b that has taken a step, and a way to dial it with any kit."""
    folder = network("abc")
    with contextlib.ExitStack() as stack:
        site = stack.enter_context(lead_jax.Site(folder / "b", LEAD, START, wait=0, patience=0))
        site.update(START)

        def dial(kit, *pieces):
            """Sends the pieces, and lets b train until it ends the stream."""
            target = site._runner.node.links.roster.members["b"]
            channel = stack.enter_context(wire.channel(kit, target))
            stream = wire.Stream("b", target.serial, True)
            stack.callback(stream.close)
            for piece in pieces:
                stream.send(piece)
            call = channel.stream_stream("/lead_jax.Site/Link")(stream.pieces(), timeout=60)
            with concurrent.futures.ThreadPoolExecutor(1) as reader:
                replies = reader.submit(list, call)
                until(lambda: site.update(START) or replies.done())
            assert np.isfinite(site.params["w"]).all()
            return replies.result()

        yield folder, site, dial


def hello(folder, site, name="a", **changes):
    about = {
        "name": name,
        "roster": (folder / "roster.json").read_text(),
        "protocol": PROTOCOL_VERSION,
    }
    return Message(Hello(**about | {"settings": {}} | changes))


def joining(site, **changes):
    return Message(Joining(site._runner.settings | changes))


def gossip(number, body):
    return Message(Offer("", number, 0, 0.5, 0), body)


def test_what_breaks_the_protocol_is_refused_and_logged_and_training_goes_on(pair, log):
    folder, site, dial = pair
    hi = [hello(folder, site), joining(site), Message(Records({"a": Record("", 1, ["b"])}))]
    model = np.zeros(12, "f").tobytes()
    cases = {
        "spoke as 'c'": [hello(folder, site, "c")],
        "so a must upgrade": [hello(folder, site, protocol=1)],
        "so b must upgrade": [hello(folder, site, protocol=PROTOCOL_VERSION + 1)],
        "not signed by this network": [hello(folder, site, roster="{}")],
        "gamma is 1.0 here, 2 there": [
            hello(folder, site),
            joining(site, **{"optimizer's gamma": 2}),
        ],
        "before it named its job": [hello(folder, site), *hi[2:]],
        "too large": [*hi, gossip(0, bytes(2**26 + 1))],
        "it sent 44 bytes": [*hi, gossip(0, bytes(44))],
        "not finite": [*hi, gossip(0, np.full(12, np.nan, "f").tobytes())],
        "repeated message": [*hi, gossip(0, model), gossip(0, model), gossip(5, bytes(8))],
        "malformed": [*hi, Message(Records(7))],
    }
    for words, pieces in cases.items():
        dial(kits.load(folder / "a"), *pieces)
        assert words in log.text
    assert "PRIVATE KEY" not in log.text


def test_only_a_valid_kit_of_this_network_gets_in(pair, network, log, capfd):
    folder, site, dial = pair
    own, foreign = kits.load(folder / "a"), kits.load(network("abc", "others") / "a")
    shutil.copytree(folder, elsewhere := folder.with_name("copy"))
    authority.renew(elsewhere, "a", None, days=-1)
    with pytest.raises(ValueError, match="expired"):
        kits.load(elsewhere / "a")
    expired = [(elsewhere / "a" / name).read_bytes() for name in ("site.key", "site.crt")]
    for key, certificate in [(None, None), (foreign.key, foreign.certificate), expired]:
        with pytest.raises(grpc.RpcError):
            dial(dataclasses.replace(own, key=key, certificate=certificate), hello(folder, site))
    until(lambda: "Handshake failed" in capfd.readouterr().err)
    greeting = hello(folder, site)
    authority.revoke(folder, "a")
    until(lambda: "The roster is now: b, c." in log.text)
    assert b"a was revoked" in dial(own, greeting)[0]
    assert "Linked" not in log.text


def test_a_new_site_brings_its_roster_and_status_shows_it(network, cli, log):
    folder = network("ab")
    shutil.copytree(folder / "a", far_away := folder.with_name("a"))
    with contextlib.closing(Node(kits.load(far_away), {}, None)) as old:
        assert (
            cli("network", "add", folder, f"e={loopback_addresses(1)[0]}", "--links", "a")[0] == 0
        )
        with contextlib.closing(Node(kits.load(folder / "e"), {}, None)):
            until(lambda: old.links.view.sites == ("a", "e"))
            until(lambda: "b" in old.links.troubles)
            rows = json.loads(cli("network", "status", far_away, "--json")[1])
    down = [row for row in rows if row["site"] == "a" and row["link"] == "b"]
    rows = [row for row in rows if row not in down]
    assert ["port" in row["note"] for row in down] == [True]
    assert [(row["site"], row["up"], row.get("link")) for row in rows] == [
        ("a", True, "e"),
        ("b", False, None),
        ("e", True, "a"),
    ]
    assert "port" in rows[1]["note"]


def test_kits_keep_their_secrets_and_a_taken_port_names_the_fix(network):
    folder = network("ab")
    assert not list(folder.glob("*/authority.key"))
    assert {path.stat().st_mode & 0o777 for path in folder.rglob("*.key")} == {0o600}
    host, port = authority.roster_of(folder).members["a"].address.split(":")
    site = lead_jax.Site(folder / "a", LEAD, {"w": jnp.zeros(1)})
    with socket.create_server((host, int(port))), pytest.raises(OSError, match="--listen"), site:
        pass


@pytest.mark.parametrize(
    ("sites", "message"),
    [
        ("a=127.0.0.1:1", "from 2"),
        ("a= b=", "needs an address"),
        ("a=127.0.0.1:1 b=127.0.0.1:1", "Two sites"),
        ("a=127.0.0.1:1 a=127.0.0.1:2", "name of its own"),
        ("../a=127.0.0.1:1 b=", "NAME=HOST:PORT"),
        ("a=127.0.0.1 b=", "HOST:PORT"),
    ],
)
def test_a_bad_network_is_refused_before_anything_is_written(sites, message, cli, tmp_path):
    status, _, said = cli("network", "create", tmp_path / "kits", *sites.split())
    assert (status, message in said, list(tmp_path.iterdir())) == (2, True, [])


@pytest.mark.slow
def test_a_site_may_spread_its_model_over_its_devices(network):
    folder, problem = network("ab"), Quadratic(2)
    spread = jax.NamedSharding(Mesh(jax.devices()[:4], "model"), jax.P("model"))

    def train(index, start):
        with lead_jax.Site(folder / "ab"[index], LEAD, start) as site:
            for _ in range(150):
                site.update({"w": problem.a[index] * (site.params["w"] - problem.b[index])})
        return site.params["w"]

    with concurrent.futures.ThreadPoolExecutor(2) as threads:
        sharded, plain = threads.map(train, range(2), [jax.device_put(START, spread), START])
    assert_close([sharded, plain], [problem.optimum] * 2, 1e-4)
    assert sharded.sharding.is_equivalent_to(spread, 1)


@pytest.mark.slow
def test_the_sides_of_a_partition_part_and_then_meet_again(network, monkeypatch):
    folder, problem, cut, done = network("abcd"), Quadratic(4), threading.Event(), threading.Event()
    dial, sites, nowhere = wire.dial, {}, loopback_addresses(1)[0]

    def crosses(*names):
        return len({name in "ab" for name in names}) > 1

    def dial_unless_cut(kit, stream, member, owner):
        lost = cut.is_set() and crosses(kit.name, stream.name)
        dial(kit, stream, dataclasses.replace(member, address=nowhere) if lost else member, owner)

    def train(index, name):
        with lead_jax.Site(folder / name, LEAD, START) as site:
            while not done.wait(0.001):
                sites[name] = site._runner.node, np.asarray(x := site.params["w"])
                site.update({"w": problem.a[index] * (x - problem.b[index])})

    def at_the_optimum_of(names):
        rows = ["abcd".index(name) for name in names]
        optimum = (problem.a * problem.b)[rows].sum(0) / problem.a[rows].sum(0)
        return all(name in sites and abs(sites[name][1] - optimum).max() < 1e-4 for name in names)

    monkeypatch.setattr(wire, "dial", dial_unless_cut)
    with concurrent.futures.ThreadPoolExecutor(4) as threads, contextlib.ExitStack() as stack:
        stack.callback(done.set)
        running = threads.map(train, range(4), "abcd")
        until(lambda: at_the_optimum_of("abcd"))
        cut.set()
        for name, (node, _) in list(sites.items()):
            for other, peer in list(node.links.peers.items()):
                if crosses(name, other):
                    peer.connection.cancel()
        until(lambda: at_the_optimum_of("ab") and at_the_optimum_of("cd"))
        cut.clear()
        until(lambda: at_the_optimum_of("abcd"))
    list(running)


def test_a_full_disk_does_not_stop_a_site_until_its_end(network, tmp_path, monkeypatch, log):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(lead_jax.checkpoint, "save", full)
    monkeypatch.setattr("lead_jax._federation.training._SECONDS_BETWEEN_CHECKPOINTS", 0)
    site = lead_jax.Site(network("ab") / "a", LEAD, START, checkpoints=tmp_path / "fit", wait=0)
    with pytest.raises(OSError, match="No space"), site:
        list(map(site.update, [START] * 3))
    assert (site.step, "Free some space" in log.text) == (3, True)


def test_a_large_model_is_coded_in_batches_to_the_same_result(monkeypatch):
    params, results = [np.arange(size, dtype="f") for size in (5, 3, 9, 2)], []
    for at_once in (99, 8):
        monkeypatch.setattr("lead_jax._federation.learner._LEAST_IN_A_BATCH", at_once)
        a, b = Learner(LEAD, params), Learner(LEAD, params)
        for _ in a.batches:
            first, second = a.offer(0, 0), b.offer(0, 0)
            a.begin(0, second, None, False)
            b.begin(0, first, None, False)
        a.step(params)
        a.mix(0, (b.offer(0, 0), a.offer(0, 0))[0], 0.5, 1.0)
        results.append((len(a.batches), a.params))
    assert [count for count, _ in results] == [1, 3]
    assert_close(results[0][1], results[1][1], 0)


def test_a_site_with_an_old_roster_links_with_a_renewed_one(network, log):
    folder = network("aB")
    shutil.copytree(folder / "B", far_away := folder.with_name("B"))
    for _ in range(2):
        authority.renew(folder, "a", None)
    with nodes(folder / "a", far_away) as (a, _):
        until(lambda: a.links.view.sites == ("B", "a"))
    assert "Refused" not in log.text


@pytest.mark.parametrize("expired", "aB")
def test_both_ends_say_that_a_kit_has_expired(expired, network, log):
    folder = network("aB")
    loaded = {name: kits.load(folder / name) for name in "aB"}
    authority.renew(folder, expired, None, days=-1)
    key, certificate = ((folder / expired / f"site.{end}").read_bytes() for end in ("key", "crt"))
    changes = {
        "serial": kits.Certificate(certificate).serial,
        "expiry": datetime.datetime.min.replace(tzinfo=datetime.UTC),
    }
    loaded[expired] = dataclasses.replace(
        loaded[expired], key=key, certificate=certificate, **changes
    )
    with nodes(*loaded.values()) as both:
        until(lambda: re.search("Cannot reach a .*clock .*certificate has expired", log.text))
        with pytest.raises(ValueError, match="expired on"):
            both["aB".index(expired)].require_standing()


def test_a_kit_is_made_private_and_must_be_whole(network):
    key = network("ab") / "a" / "site.key"
    key.chmod(0o644)
    kits.load(key.parent)
    assert key.stat().st_mode & 0o777 == 0o600
    old = key.read_bytes()
    authority.renew(key.parents[1], "a", None)
    key.write_bytes(old)
    with pytest.raises(ValueError, match="of different kits"):
        kits.load(key.parent)


def test_a_name_that_resolves_to_loopback_is_not_listened_on(monkeypatch):
    found = {"own.example": "127.0.1.1", "localhost": "127.0.0.1", "far.example": "192.0.2.1"}
    monkeypatch.setattr(socket, "getaddrinfo", lambda h, _: [(0, 0, 0, "", (found.get(h, h), 0))])
    assert listening_address("own.example:7") == "[::]:7"
    for address in ("localhost:7", "127.0.0.1:7", "far.example:7"):
        assert listening_address(address) == address


def test_a_sum_that_is_not_finite_is_refused(network, log):
    folder = network("ab")
    with nodes(folder / "a", folder / "b") as (a, b):
        until(lambda: len(a.links.view.sites) == 2 and a.links.view.label == b.links.view.label)
        with concurrent.futures.ThreadPoolExecutor(2) as threads:
            pools = [RemotePool(a), RemotePool(b)]
            honest = threads.map(lambda pool, x: pool.sum("x", [x]), pools, [1.0, np.inf])
            assert np.isnan(list(honest)).all()  # An overflow is announced, and not sent.
        pools[1]._send("a", Pooled(pools[1].epoch, 1), np.array(np.nan).tobytes())
        with pytest.raises(ViewChanged):
            pools[0].sum("x", [1.0])
    assert "Refused b: it sent a sum of the wrong size, or one that is not finite" in log.text


@pytest.mark.slow
def test_the_centre_of_a_large_star_links_with_all(tmp_path):
    def ignore(*_):
        pass

    addresses = {"hub": loopback_addresses(1)[0]} | {f"s{i}": "" for i in range(134)}
    authority.create(
        tmp_path, [Applicant(*own) for own in addresses.items()], lead_jax.topology.star(135)
    )
    with contextlib.closing(Node(kits.load(tmp_path / "hub"), {}, None)) as hub:
        member, roster = hub.links.roster.members["hub"], (tmp_path / "roster.json").read_text()
        deaf = types.SimpleNamespace(
            most_bytes=lambda *_: 0, opened=ignore, received=ignore, ended=ignore
        )
        for name in list(addresses)[1:]:
            stream = wire.Stream("hub", member.serial, True)
            stream.send(Message(Hello(PROTOCOL_VERSION, name, roster, {}, name)))
            stream.send(Message(Joining({})))
            wire.dial(kits.load(tmp_path / name), stream, member, deaf)
        until(lambda: len(hub.links.peers) == 134)
