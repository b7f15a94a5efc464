"""The actions of `lead-jax network` that make keys and kits, and change who is a member."""

import argparse
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from lead_jax._app.jobs import output
from lead_jax._federation.identity import authority, enrolment, keys, kits
from lead_jax._federation.identity.enrolment import Applicant
from lead_jax._federation.identity.roster import is_loopback, parse_site
from lead_jax._utils import checks
from lead_jax.data._graph import load_topology


def request(args: argparse.Namespace) -> None:
    kit, (name, address) = args.kit.expanduser(), parse_site(args.site)
    key = enrolment.request(kit, name, address)
    print(f"Send {kit / 'request.json'} to the organizer, and no other file of {kit}.")
    print(f"The key of {name} is {key}.")


def create(args: argparse.Namespace) -> None:
    applicants = [Applicant(*parse_site(site)) for site in args.sites]
    applicants += map(enrolment.read_request, args.requests)
    if not applicants:
        raise ValueError("Name the sites, as in `--requests a.json b.json c.json`.")
    graph = load_topology(args.topology, len(applicants)) if args.topology else None
    count = graph.agents if graph else len(applicants)
    if not len({own.name for own in applicants}) == len(applicants) == count:
        raise ValueError(f"The network needs {count} sites, each with a name of its own.")
    _require_own_keys(applicants, (own.address for own in applicants), args.make_keys)
    authority.create(args.kits, applicants, graph, _days(args))
    print(f"Send each site its own folder in {args.kits}. Keep authority.key to yourself.")
    if args.requests:
        print("A site that made a request then runs `lead-jax network join KIT FOLDER`.")


def join(args: argparse.Namespace) -> None:
    kit = enrolment.join(args.kit.expanduser(), args.sent.expanduser())
    print(f"{kit.folder} is ready, as the kit of {kit.name}.")
    _show_keys(kit)


def add(args: argparse.Namespace) -> None:
    applicant = _requested(args) or Applicant(*parse_site(args.site))
    members = authority.roster_of(args.kits).members.values()
    addresses = [applicant.address, *(member.address for member in members)]
    _require_own_keys([applicant], addresses, args.make_keys)
    authority.add(args.kits, applicant, args.links.split(",") if args.links else [], _days(args))
    _say_what_to_send(args.kits, applicant.name)


def renew(args: argparse.Namespace) -> None:
    before = authority.roster_of(args.kits).members
    if applicant := _requested(args):
        name = applicant.name
        authority.renew(args.kits, name, applicant.address, _days(args), applicant.key)
    else:
        name, address = parse_site(args.site if "=" in args.site else f"{args.site}=")
        authority.renew(args.kits, name, address if "=" in args.site else None, _days(args))
    _say_what_to_send(args.kits, name)
    old, new = before[name], authority.roster_of(args.kits).members[name]
    if new.address != old.address:
        roster = args.kits / "roster.json"
        print(f"Sites that dial {name} need its new address: send them {roster}.")
    if old.key and new.key != old.key:
        print(
            f"Each other site must ask {name}'s owner for the new key's fingerprint, and run"
            f" `lead-jax network trust KIT {name} KEY`."
        )


def revoke(args: argparse.Namespace) -> None:
    authority.revoke(args.kits, args.site)
    print(f"Copy {args.kits / 'roster.json'} into any running site's kit. It tells the others.")


def show_keys(args: argparse.Namespace) -> None:
    _show_keys(kits.load(args.kit))


def trust(args: argparse.Namespace) -> None:
    kit = kits.load(args.kit)
    name, key = kit.others_among([args.site])[0], keys.parse_fingerprint(args.key)
    kit.known.replace(name, key)
    print(f"{kit.name} now knows {name} by the key {key}, and by no other.")


def _days(args: argparse.Namespace) -> int:
    return checks.integer("--days", args.days, 1, 3650)


def _requested(args: argparse.Namespace) -> Applicant | None:
    if bool(args.site) == bool(args.request):
        raise ValueError("Give either a site or its request, as `--request FILE`.")
    if args.site and "=" not in args.site and args.site.lower().endswith(".json"):
        raise ValueError(f"Give a site's request as `--request {args.site}`.")
    return enrolment.read_request(args.request) if args.request else None


def _require_own_keys(
    applicants: Sequence[Applicant], addresses: Iterable[str], make_keys: bool
) -> None:
    """Whole kits are for a trial on one machine, unless the organizer asks for them."""
    is_a_trial = all(is_loopback(address) for address in addresses if address)
    keyless = [applicant for applicant in applicants if applicant.key is None]
    if keyless and not (is_a_trial or make_keys):
        name, address, _ = keyless[0]
        raise ValueError(
            f"You would hold the private key of {name}. Have that site run `lead-jax network"
            f" request kit {name}={address}`, and give its request here. Or add --make-keys."
        )


def _say_what_to_send(folder: Path, name: str) -> None:
    print(f"Send {folder / name} to {name}. It brings the new roster to the sites that it dials.")
    if authority.roster_of(folder).members[name].key:
        print(f"There {name} runs `lead-jax network join KIT FOLDER`.")


def _show_keys(kit: kits.Kit) -> None:
    roster, rows = kit.roster(), []
    for name in roster.active:
        member, known = roster.members[name], kit.known.of(name)
        row = {"site": name, "address": member.address or None}
        row["key"] = member.key or "made by the organizer"
        if name != kit.name and known not in (None, member.key):
            row["note"] = f"changed from {known}: see `network trust`"
        rows.append(row)
    print(output.table(rows))
    print(f"The network's fingerprint is {kit.network_fingerprint()}.")
    print("Compare it with the other sites, by a route that the organizer does not control.")


ACTIONS: dict[str, Callable[[argparse.Namespace], None]] = {
    "request": request,
    "create": create,
    "join": join,
    "add": add,
    "renew": renew,
    "revoke": revoke,
    "keys": show_keys,
    "trust": trust,
}
