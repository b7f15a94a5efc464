"""Keys that are made at the sites, and that the sites remember."""

import json
import shutil
from pathlib import Path

import pytest

from lead_jax._federation.identity import authority, enrolment, keys, kits
from lead_jax._federation.identity.pairs import PairKeys
from lead_jax._utils.ports import loopback_addresses
from tests.sites.helpers import nodes, until

EARLIER_KITS = Path(__file__).parents[1] / "stored" / "version-3" / "kits"


@pytest.fixture
def run(cli, tmp_path, monkeypatch):
    """`lead-jax network`, which must succeed. The organizer works in the folder `organizer`."""
    monkeypatch.chdir(tmp_path)
    Path("organizer").mkdir()

    def call(*words):
        status, out, log = cli("network", *words)
        assert status == 0, log
        return out

    return call


def request(run, name, address):
    run("request", name, f"{name}={address}")
    return shutil.copy(f"{name}/request.json", f"organizer/{name}.json")


@pytest.fixture
def founded(run):
    """Sites a, b and c, of which c has no address. Gives what each one's `join` printed."""
    addresses = [*loopback_addresses(2), ""]
    requests = [request(run, name, address) for name, address in zip("abc", addresses, strict=True)]
    run("create", "organizer/kits", "--requests", *requests)
    return [run("join", name, f"organizer/kits/{name}") for name in "abc"]


def held_by_the_organizer():
    return b"".join(path.read_bytes() for path in Path("organizer").rglob("*") if path.is_file())


def forms_of(key_file):
    """The ways in which a private key could lie in a file."""
    key = keys.read(Path(key_file))
    number = key.private_numbers().private_value
    pem = Path(key_file).read_bytes().splitlines()[1:-1]
    return [*pem[:2], number.to_bytes(32, "big"), f"{number:x}".encode(), str(number).encode()]


def test_the_organizer_never_holds_a_site_s_key_and_the_sites_link(founded, run):
    held = held_by_the_organizer()
    assert len({printed.split("fingerprint is ")[1] for printed in founded}) == 1
    run("add", "organizer/kits", "--request", request(run, "e", ""))
    run("join", "e", "organizer/kits/e")
    run("renew", "organizer/kits", "a")
    first_key = Path("a/site.key").read_bytes()
    run("join", "a", "organizer/kits/a")
    assert Path("a/site.key").read_bytes() == first_key
    held += held_by_the_organizer()
    assert not [form for name in "abce" for form in forms_of(f"{name}/site.key") if form in held]
    assert [path.name for path in Path("organizer").rglob("*.key")] == ["authority.key"]
    assert any(form in held for form in forms_of("organizer/kits/authority.key"))
    assert Path("a/site.key").stat().st_mode & 0o777 == 0o600
    with nodes(*"abce") as linked:
        until(lambda: all(node.links.view.sites == tuple("abce") for node in linked))


@pytest.mark.parametrize(("posed_as", "honest"), ["ab", "ba"])  # a dials b.
@pytest.mark.parametrize("same_serial", [False, True])
def test_an_organizer_cannot_pose_as_a_site(
    posed_as, honest, same_serial, founded, log, monkeypatch
):
    shutil.copytree("organizer/kits", "forged")
    real, forger = kits.load(posed_as), keys.generate()
    if same_serial:  # The roster need not change then.
        monkeypatch.setattr("cryptography.x509.random_serial_number", lambda: int(real.serial, 16))
    authority.renew(Path("forged"), posed_as, None, key=forger.public_key())
    keys.write(Path("forged", posed_as, "site.key"), forger)
    if same_serial:
        shutil.copy("organizer/kits/roster.json", Path("forged", posed_as))
    with nodes(honest, Path("forged", posed_as)) as (node, fake):
        until(lambda: f"{honest} knows {posed_as} by the key {real.fingerprint}" in log.text)
        assert node.links.view.sites == (honest,)
        assert not fake.links.peers
    announcement, own = PairKeys(fake.kit).announcement, PairKeys(node.kit)
    with pytest.raises(ValueError, match="network trust"):
        own.key(posed_as, announcement, node.links.roster, "masks")


def test_a_changed_key_links_once_each_site_has_trusted_it(founded, run, log):
    old = kits.load("b").fingerprint
    path = request(run, "b", kits.load("b").roster().members["b"].address)
    assert kits.load("b").fingerprint == old  # The kit works on until the answer comes.
    assert "network trust" in run("renew", "organizer/kits", "--request", path)
    run("join", "b", "organizer/kits/b")
    new = kits.load("b").fingerprint
    with nodes("a", "b") as (a, _):
        until(lambda: f"it now has {new}" in log.text)
        assert f"changed from {old}" in run("keys", "a")
        run("trust", "a", "b", new.upper().replace("-", " "))
        until(lambda: a.links.view.sites == ("a", "b"))
    assert "changed" not in run("keys", "a")


def test_an_earlier_kit_is_renewed_into_a_key_of_its_own(run):
    shutil.copytree(EARLIER_KITS, "organizer/kits")
    for name in "ac":
        shutil.copytree(EARLIER_KITS / name, name)
    assert "made by the organizer" in run("keys", "c")
    run("renew", "organizer/kits", "--request", request(run, "a", loopback_addresses(1)[0]))
    run("join", "a", "organizer/kits/a")
    assert not any(form in held_by_the_organizer() for form in forms_of("a/site.key"))
    assert not Path("organizer/kits/a/site.key").exists()
    shutil.copy("organizer/kits/roster.json", "c")  # For a's new address.
    with nodes("a", "c") as (a, _):
        until(lambda: a.links.view.sites == ("a", "c"))
    assert kits.load("c").known.of("a") == kits.load("a").fingerprint


def test_whole_kits_for_other_machines_are_made_only_when_asked_for(run, cli):
    sites = ["a=a.example:7000", "b="]
    status, _, log = cli("network", "create", "kits", *sites)
    assert status == 2
    assert "network request kit a=a.example:7000" in log
    assert not Path("kits").exists()
    run("create", "kits", *sites, "--make-keys")
    assert "--make-keys" in cli("network", "add", "kits", "e=")[2]
    run("add", "kits", "e=", "--make-keys")
    run("renew", "kits", "b")
    assert kits.load("kits/b").name == "b"


def test_a_request_that_was_changed_or_is_none_is_refused_by_its_name(run, cli):
    content = json.loads(Path(request(run, "a", "127.0.0.1:1")).read_text())
    for text in (json.dumps(content | {"name": "b"}), json.dumps(content)[:90], "[]", ""):
        Path("bad.json").write_text(text)
        status, _, log = cli("network", "create", "kits", "c=", "--requests", "bad.json")
        assert status == 2
        assert "bad.json" in log
        assert "network request" in log
    Path("bom.json").write_text(json.dumps(content, indent=1), encoding="utf-8-sig", newline="\r\n")
    assert enrolment.read_request(Path("bom.json")).name == "a"


def test_an_answer_that_does_not_fit_changes_nothing(founded, run, cli):
    before = {path: path.read_bytes() for path in Path("a").iterdir()}
    run("create", "other", "--requests", "organizer/a.json", "organizer/b.json")
    for sent, words in {
        "organizer/kits/b": "is for b, with a key that is not in a",
        "other/a": "belongs to another network",
        "organizer/kits": "lacks site.crt",
    }.items():
        assert words in cli("network", "join", "a", sent)[2]
    assert {path: path.read_bytes() for path in Path("a").iterdir()} == before
    assert "network join KIT" in cli("network", "status", "organizer/kits/a")[2]
