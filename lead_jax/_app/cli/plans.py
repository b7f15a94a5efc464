"""What `site` and `run` do with `--plan`. Its code is loaded only then, as it needs an extra."""

import argparse
import contextlib
import logging
from typing import TYPE_CHECKING

from lead_jax._app.jobs import convergence, output
from lead_jax._app.jobs.folder import Folder
from lead_jax._app.jobs.spec import Spec
from lead_jax._federation.protocol.links import printable
from lead_jax._utils import checks

if TYPE_CHECKING:
    from lead_jax._federation.identity.kits import Kit

log = logging.getLogger("lead_jax.site")


def add_arguments(parser: argparse.ArgumentParser, at_a_site: bool) -> None:
    add = parser.add_argument_group("an analysis plan").add_argument
    does = (
        "fit its models from masked sums" if at_a_site else "rehearse it, with a file for each site"
    )
    add("--plan", metavar="FILE", help=f"{does}, and write a report")
    what = "two-sites, site-term, leave-site-out or rare-rows"
    add("--allow", action="append", default=[], metavar="WHAT", help=f"consent to {what}")
    if at_a_site:
        add("--dry-run", action="store_true", help="show what would leave, and open no link")


def is_given(args: argparse.Namespace) -> bool:
    if not args.plan and (args.allow or getattr(args, "dry_run", False)):
        raise ValueError("--allow and --dry-run are for a plan. Add --plan FILE.")
    return bool(args.plan)


def rehearse(spec: Spec, args: argparse.Namespace) -> int:
    """Nothing leaves, so it takes every consent as given, and says which the sites will need."""
    consents = _consents(spec, args, ("tensorboard", "checkpoint_every", "devices", "coordinator"))
    from lead_jax._analysis.conduct import conduct
    from lead_jax._analysis.holders import CONSENTS
    from lead_jax._analysis.pool import RehearsalPool
    from lead_jax._app.plans import inputs, outputs, wide

    folder = args.out and Folder(args.out, "run --plan")
    plan, own = inputs.for_a_rehearsal(spec, args.plan, {*consents, "site-term"}, _say)
    with folder.locked() if folder else contextlib.nullcontext():
        if folder:
            data = {holder.name: [inputs.digest(holder), holder.min_cell] for holder in own}
            folder.check(
                settings := {"data": data, "allow": consents} | plan.settings(), args.resume
            )
        sites, least = [holder.name for holder in own], own[0].min_cell
        results = conduct(plan, own, RehearsalPool(), sites, least, wide.simulated, _say)
        if folder:
            folder.record(settings)
            outputs.write(folder, plan, results)
    for name in (name for name in results.consents if name not in consents):
        _say(f"{CONSENTS[name]}. So at real sites, each must add --allow {name}.")
    _say(
        f"The report is {folder.path / 'report.html'}."
        if folder
        else "For a report, add --out DIR."
    )
    return outputs.show(results, args.json)


def at_a_site(spec: Spec, kit: "Kit", folder: Folder, args: argparse.Namespace) -> int:
    if args.without:
        raise ValueError(
            "A plan needs every member, as totals with and without a site differ by that site's"
            " own. Leave out --without, or have the organizer revoke the site."
        )
    consents = _consents(spec, args, ("tensorboard",))
    from lead_jax._app.plans import dry_run, inputs, outputs
    from lead_jax._app.plans.site import Absent, PlanJob
    from lead_jax._federation.net.journal import SentJournal
    from lead_jax._federation.net.node import Node

    plan, holder = inputs.for_a_site(spec, args.plan, kit.name, consents, _say)
    members = kit.verified(kit.signed_roster()).active
    if args.dry_run:
        print(dry_run.account(plan, holder, members, _say))
        return 0
    with output.site_log(), folder.locked():
        job = PlanJob(plan, holder, len(members), folder, args.resume)
        if job.journal.shared:
            log.info("%s is finished, and stays as it is.", folder.path)
        else:
            journal = SentJournal(folder.path / "sent.jsonl")
            with contextlib.closing(
                Node(kit, plan.settings(), args.listen, journal=journal)
            ) as node:
                try:
                    job.fit(node, args.wait)
                except Absent as absent:
                    _say(str(absent))
                    return convergence.FELL_SHORT
        assert job.journal.results
        if not folder.results():
            outputs.write(folder, plan, job.journal.results)
        log.info("The report is %s.", folder.path / "report.html")
    return outputs.show(job.journal.results, args.json)


def _consents(spec: Spec, args: argparse.Namespace, unused: tuple[str, ...]) -> list[str]:
    for module in ("formulaic", "jinja2", "threadpoolctl"):
        checks.optional_module(module, "sites")
    from lead_jax._analysis.holders import CONSENTS
    from lead_jax._app.plans import inputs

    inputs.require_plain(spec, {name: getattr(args, name) for name in unused})
    given = (name for names in args.allow for name in names.split(","))
    return sorted({checks.choice("consent", name, CONSENTS) for name in given})


def _say(text: str) -> None:
    output.say(printable(text))
