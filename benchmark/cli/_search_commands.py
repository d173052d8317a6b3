"""The commands that search by simulation: tune and discover."""

import itertools
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from harq_gym import _checks, agents, baselines, benchmark
from harq_gym._storage import refuse_another_policy, refuse_existing
from harq_gym.baselines.downlink.rule import FILE_NAME as RULE_FILE
from harq_gym.baselines.downlink.rules import RULES
from harq_gym.baselines.feedback.standard import SCHEMES
from harq_gym.benchmark._output import prepare_folder
from harq_gym.benchmark._printing import print_scores
from harq_gym.benchmark.cli import _options, _showing
from harq_gym.benchmark.cli._link_options import named_id, with_keywords, with_link
from harq_gym.benchmark.comparing import FITTED_SHARE
from harq_gym.benchmark.feedback.comparison import describe
from harq_gym.benchmark.feedback.recipes import SEARCH_TITLES
from harq_gym.benchmark.recipes import LEAST_SLOTS
from harq_gym.core.lookup import spelled_out
from harq_gym.core.policy import Policy
from harq_gym.envs.feedback.keywords import LinkSettings
from harq_gym.envs.feedback.protocol_file import FILE_NAME as PROTOCOL_FILE
from harq_gym.envs.feedback.receiver import ProtocolPolicy
from harq_gym.envs.feedback.scenarios import SCENARIOS
from harq_gym.phy.fading import Trace, as_process
from harq_gym.phy.fading.by_user import map_users, split_traces

_DIAGRAM = "protocol.png"
#: The arguments of `harq_gym.baselines.tune` that the command gives in its own way.
_NOT_FOR_SET = {
    "scheme": "SCHEME",
    "env_id": "ENV_ID",
    "seed": "--seed",
    "effort": "--effort",
    "progress": "--quiet",
}


@dataclass(frozen=True)
class _Search:
    """The options that tune and discover share."""

    effort: _options.Effort = 1.0
    seed: Annotated[int, Option(help="Decides the search and the evaluation.")] = 0
    evaluation_slots: _options.EvaluationSlots = 4_000_000
    out: Annotated[
        Path | None, Option(help="The folder for the result. [default: a new one in results]")
    ] = None
    overwrite: Annotated[bool, Option("--overwrite", help="Replace what is in --out.")] = False
    quiet: _options.Quiet = False

    def __post_init__(self) -> None:
        _checks.integer("evaluation_slots", self.evaluation_slots, LEAST_SLOTS)

    def folder(self, name: str, files: Sequence[str]) -> Path:
        """A folder that can take `files`, of which the first is the policy's."""
        out = self.out
        if out is None:
            names = itertools.chain([name], (f"{name}-{n}" for n in itertools.count(2)))
            folders = (Path("results", each) for each in names)
            out = next(at for at in folders if self.overwrite or not (at / files[0]).exists())
        refuse_another_policy(out / files[0])
        for file in files:
            refuse_existing(out / file, self.overwrite)
        is_new = not out.exists()
        prepare_folder(out)
        if is_new:  # Saving makes it again, so a search that fails leaves no empty folder.
            out.rmdir()
        return out

    def tuned(self, scheme: str, env_id: str | None, keywords: Mapping[str, Any]) -> Any:
        """What `harq_gym.baselines.tune` gives under these options."""
        options = {"env_id": env_id, "effort": self.effort, "progress": not self.quiet}
        return baselines.tune(scheme, self.seed, **options, **keywords)

    def print_scores(self, policy: Policy, held_out: Trace | None) -> None:
        """Score it on gains that the search has not met."""
        changes = None if held_out is None else {"fading": held_out}
        slots = self.evaluation_slots
        scores = benchmark.evaluate(policy, None, changes, self.seed + 1, slots=slots)
        rest = f"the last {1 - FITTED_SHARE:.0%} of the trace"
        print_scores(f"\nOn {'new gains' if held_out is None else rest}", scores)


@with_keywords(set_note="A rule's parameter that is given here is held.")
@_options.grouped("search", _Search)
def tune(
    scheme: Annotated[
        str,
        Argument(
            help=f"A protocol of the feedback ids: {', '.join(SCHEMES)}. A rule of the downlink: "
            f"{', '.join(RULES)}, or your own as module:Class."
        ),
    ],
    env_id: Annotated[
        str | None,
        Argument(
            help="A scenario such as Pedestrian-v0, or a downlink id such as LinkAdaptation-v0. "
            "Options change its link. [default: the scheme's own]"
        ),
    ] = None,
    *,
    link: dict[str, Any],
    search: _Search,
) -> None:
    """Fit a protocol or a rule to a link by simulation, and print, save and score it.

    Of a trace, the first 70% is for tuning, and the rest gives the scores.
    """
    if ":" in scheme:
        if not re.fullmatch(r"[\w.]+:\w[\w.]*", scheme):
            raise ValueError(f"your own rule must be written module:Class; got {scheme!r}")
    else:
        scheme = _checks.choice("scheme", scheme.removeprefix("tuned-"), (*SCHEMES, *RULES))
    if env_id is not None:
        env_id, link = spelled_out(named_id(env_id), link)
    for key, argument in _NOT_FOR_SET.items():
        if key in link:
            raise ValueError(f"--set does not take {key}; give it as {argument}")
    if scheme in SCHEMES:
        _tune_protocol(scheme, env_id, link, search)
    else:
        _tune_rule(scheme, env_id, link, search)


@with_link()
@_options.grouped("search", _Search)
def discover(
    link: dict[str, Any],
    search: _Search,
    adapt_rate: Annotated[
        bool, Option("--adapt-rate", help="Let each packet have its own rate.")
    ] = False,
) -> None:
    """Learn a whole protocol for a link, and print, draw and save it.

    Ctrl-C saves the best so far. Of a trace, the first 70% is for learning and choosing, and the
    rest gives the scores.
    """
    name = "discovered-adaptive" if adapt_rate else "discovered"
    searched, held_out = _split(link)
    fitted, validation = _split(searched)  # It chooses on samples that it has not fitted.
    out = search.folder(name, [PROTOCOL_FILE, _DIAGRAM])
    policy = agents.discover(
        search.seed,
        adapt_rate,
        effort=search.effort,
        progress=not search.quiet,
        validation=validation,
        **fitted,
    )
    title = SEARCH_TITLES["discover-adaptive" if adapt_rate else "discover"]
    _publish_protocol(policy, title, link, out, search.overwrite)
    if policy.record.get("interrupted"):
        raise KeyboardInterrupt
    search.print_scores(policy, held_out)


def _tune_protocol(scheme: str, env_id: str | None, link: dict[str, Any], search: _Search) -> None:
    _checks.known_keys("link setting", link, LinkSettings.__annotations__)
    link = {**SCENARIOS.get(str(env_id), {}), **link}
    searched, held_out = _split(link)
    out = search.folder(scheme, [PROTOCOL_FILE, _DIAGRAM])
    policy = search.tuned(scheme, env_id, searched)
    title = SEARCH_TITLES["tuned-threshold" if scheme == "threshold" else scheme]
    _publish_protocol(policy, title, link, out, search.overwrite)
    search.print_scores(policy, held_out)


def _tune_rule(scheme: str, env_id: str | None, keywords: dict[str, Any], search: _Search) -> None:
    searched, held_out = _split(keywords)
    out = search.folder(scheme.rpartition(":")[2], [RULE_FILE])
    rule = search.tuned(scheme, env_id, searched)
    # It is printed first, so that the result survives a failure to save it.
    _showing.print_rule(rule)
    print(f"Saved the rule in {rule.save(out / RULE_FILE, search.overwrite)}")
    search.print_scores(rule, held_out)


def _split(keywords: dict[str, Any]) -> tuple[dict[str, Any], Any]:
    """The keywords with the first part of each trace, and the fading with the rest, or None."""
    if keywords.get("fading") is None:
        return keywords, None
    first, rest = split_traces(map_users(as_process, keywords["fading"]), FITTED_SHARE)
    return {**keywords, "fading": first} if rest else keywords, rest


def _publish_protocol(
    policy: ProtocolPolicy, title: str, link: Mapping[str, Any], out: Path, overwrite: bool
) -> None:
    # It is printed first, so that the result survives a failure to save it.
    print(f"{title}: {describe(link)}\n\n{policy}\n")
    _showing.print_effort(policy.record)
    print(f"Saved the protocol in {policy.save(out / PROTOCOL_FILE, overwrite)}")
    try:
        _showing.draw(policy.protocol, f"{title} at {policy.task.snr_db:g} dB", out / _DIAGRAM)
    except ValueError as error:
        (out / _DIAGRAM).unlink(missing_ok=True)  # It would show the protocol that was replaced.
        warnings.warn(str(error), stacklevel=1)
