"""Links as they are between institutions: slow, behind a proxy, or down for some reason."""

import asyncio
import base64
import contextlib
import dataclasses
import datetime
import json
import socket
import threading
import time
import types

import pytest

from lead_jax._federation.identity import authority, kits
from lead_jax._federation.net import wire
from lead_jax._federation.net.node import Node
from lead_jax._federation.protocol.messages import Message, Pooled
from lead_jax._utils.ports import loopback_addresses
from tests.helpers import few_and_many
from tests.sites.helpers import nodes, until


@contextlib.contextmanager
def proxy(bytes_a_second=None):
    """An HTTP proxy on loopback. Gives its URL, and the list of the addresses that it is asked."""
    asked, loop, listener = [], asyncio.new_event_loop(), socket.create_server(("127.0.0.1", 0))

    async def copy(reader, writer):
        with contextlib.suppress(OSError), contextlib.closing(writer):
            while piece := await reader.read(2**14):
                await asyncio.sleep(len(piece) / bytes_a_second if bytes_a_second else 0)
                writer.write(piece)

    async def serve(reader, writer):
        asked.append((await reader.readuntil(b"\r\n\r\n")).split()[1].decode())
        with contextlib.suppress(OSError), contextlib.closing(writer):
            far = await asyncio.open_connection("127.0.0.1", int(asked[-1].rpartition(":")[2]))
            writer.write(b"HTTP/1.1 200 OK\r\n\r\n")
            await asyncio.gather(copy(reader, far[1]), copy(far[0], writer))

    server = loop.run_until_complete(asyncio.start_server(serve, sock=listener))
    threading.Thread(target=loop.run_forever, daemon=True).start()
    yield f"http://127.0.0.1:{listener.getsockname()[1]}", asked
    loop.call_soon_threadsafe(server.close)
    loop.call_soon_threadsafe(loop.stop)


def test_a_header_of_any_size_arrives(network):
    folder, terms = network("aB"), "+ x" * 2_000_000  # gRPC takes 4 MiB at once.
    with nodes(folder / "a", folder / "B") as (a, b):
        with b.lock:
            b.links.agree(terms)
        until(lambda: a.links.terms == terms)


@pytest.mark.parametrize("password", ["pw", "p@ss", "p%23ss"])
def test_a_proxy_gets_its_password_whatever_the_environment_says(password, network, monkeypatch):
    for name in ("no_proxy", "no_grpc_proxy"):
        monkeypatch.setenv(name, "127.0.0.0/8,127.0.0.1")
    folder = network("aB")
    with socket.create_server(("127.0.0.1", 0)) as server:
        kit = kits.load(folder / "B", f"http://u:{password}@127.0.0.1:{server.getsockname()[1]}")
        member = kit.roster().members["a"]
        wire.ask_status(kit, member, 0.5)
        server.settimeout(5)
        with server.accept()[0] as connection:
            request = connection.recv(999).decode()
    assert request.startswith(f"CONNECT {member.address} ")
    token = base64.b64encode(f"u:{password}".replace("%23", "#").encode()).decode()
    assert f"Proxy-Authorization: Basic {token}\r\n" in request


def test_a_proxy_is_used_when_it_is_asked_for_and_only_then(network, monkeypatch):
    folder = network("aB")
    with proxy() as (url, asked):
        monkeypatch.setenv("https_proxy", url)
        for given, expected in [(None, 0), (url, 1)]:
            with nodes(folder / "a", kits.load(folder / "B", given)) as (a, _):
                until(lambda a=a: a.links.view.sites == ("B", "a"))
            assert asked == [authority.roster_of(folder).members["a"].address] * expected
    with pytest.raises(ValueError, match="http://HOST:PORT"):
        kits.load(folder / "B", "proxy.example")


@pytest.mark.parametrize("size", few_and_many(4_000_000, 12_500_000))
def test_a_link_of_one_megabit_holds_under_large_messages(size, network, log):
    """Either takes longer than the silence after which a peer is dropped."""
    folder, body = network("aB"), bytes(size)
    with proxy(125_000) as (url, asked), nodes(folder / "a", kits.load(folder / "B", url)) as both:
        until(lambda: all(node.links.peers for node in both))
        peers = [next(iter(node.links.peers.values())) for node in both]
        for node, peer in zip(both, peers, strict=True):
            node.links.send(peer, Message(Pooled("", 0), body))
        deadline = time.monotonic() + 200
        while not all(peer.inbox[Pooled] for peer in peers):
            assert time.monotonic() < deadline
            assert "Lost" not in log.text
            time.sleep(1)
    assert (len(asked), [peer.inbox[Pooled][0].body == body for peer in peers]) == (1, [True] * 2)


@pytest.mark.slow
def test_a_silent_peer_is_dropped_and_an_idle_one_is_not(network, monkeypatch, log):
    monkeypatch.setattr("lead_jax._federation.net.node._MOST_SILENCE_SECONDS", 1.5)
    monkeypatch.setattr(wire, "_SECONDS_BETWEEN_SIGNS", 0.1)
    folder = network("aB")
    with nodes(folder / "a", folder / "B") as (a, _):
        until(lambda: a.links.peers)
        time.sleep(2.5)
        assert "Lost" not in log.text
        monkeypatch.setattr(wire, "_SECONDS_BETWEEN_SIGNS", 60)
        until(lambda: "it was silent for 1.5 s" in log.text)


def test_status_says_why_a_link_is_down(network, cli):
    folder = network("aB")
    a, roster = kits.load(folder / "a"), authority.roster_of(folder)

    def note():
        return json.loads(cli("network", "status", folder / "B", "--json")[1])[1]["note"]

    assert "port is closed" in note()
    stranger = kits.load(network("aB", "others") / "a")
    with contextlib.closing(Node(stranger, {}, roster.members["a"].address)):
        assert "certificate is of another network" in note()
    with nodes(a):
        other = dataclasses.replace(roster.members["a"], serial="1")
        assert "certificate is not the roster's" in wire.ask_status(a, other, 5)
    with socket.create_server(("127.0.0.1", int(other.address.rpartition(":")[2]))):
        assert "a firewall" in wire.ask_status(a, other, 0.5)


def test_a_name_that_is_not_known_is_named(network):
    """gRPC refuses this address itself, so no query leaves the machine."""
    kit = kits.load(network("ab") / "a")
    member = dataclasses.replace(kit.verified(kit.signed_roster()).members["b"], address="[:1")
    assert "its name is not known" in wire.ask_status(kit, member, 5)


def test_a_wrong_clock_is_named_when_the_kit_is_read(network, monkeypatch):
    class Past(datetime.datetime):
        @classmethod
        def now(cls, zone):
            return datetime.datetime(2001, 1, 1, tzinfo=zone)

    folder = network("ab")
    monkeypatch.setattr(kits, "datetime", types.SimpleNamespace(datetime=Past, UTC=datetime.UTC))
    with pytest.raises(ValueError, match="Set the clock"):
        kits.load(folder / "a")


def test_a_free_port_is_handed_out_once():
    """Of 600 ports that are merely probed, about 30 come twice."""
    assert len({loopback_addresses(1)[0] for _ in range(600)}) == 600
