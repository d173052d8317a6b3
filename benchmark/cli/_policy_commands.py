"""The commands that open what was saved: evaluate, show and export."""

import itertools
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from harq_gym import _checks, agents, benchmark
from harq_gym._storage import refuse_existing
from harq_gym._user_modules import import_user_module
from harq_gym.agents.storage import policy_file, stored_format
from harq_gym.baselines.downlink.rule import Rule
from harq_gym.benchmark._printing import print_json, print_scores
from harq_gym.benchmark.cli import _options, _showing
from harq_gym.benchmark.cli._keyword_help import option, set_option
from harq_gym.benchmark.cli._link_options import named_id
from harq_gym.benchmark.comparing import Comparison
from harq_gym.benchmark.judging import judging
from harq_gym.core.lookup import DEFAULT_ID, native_ids
from harq_gym.core.policy import is_onnx
from harq_gym.core.stored_task import NAMESPACE
from harq_gym.envs.feedback.protocol import Protocol, as_protocol
from harq_gym.envs.feedback.protocol_file import FILE_NAME as PROTOCOL_FILE
from harq_gym.envs.feedback.protocol_file import read_tables
from harq_gym.envs.feedback.table_policy import TablePolicy
from harq_gym.phy.fading.by_user import traces_in

_OWN = "the policy's own, or that of --env-id"
_COMPARISON = "harq-gym/comparison"
_COMPARISON_FILE = "compare.json"
#: How the loaders ask for a rule's class or an environment that is not defined yet.
_ASKS_FOR_CODE = re.compile("First import|register that first")
_Saved = Annotated[Path, Argument(help="What train, tune, discover or export saved.")]
_Imports = Annotated[
    list[str] | None,
    Option(
        "--import",
        metavar="MODULE",
        help="First import this module, which defines your own rule or registers your own "
        "environment. It may be in the working folder. Repeat it.",
    ),
]


def evaluate(
    path: _Saved,
    env_id: Annotated[
        str | None, Option(help="Play this id with its defaults, not the policy's own task.")
    ] = None,
    snr_db: Annotated[
        float | None, Option(help="The SNR in dB, which must be the policy's own.")
    ] = None,
    fading: Annotated[str | None, option("fading", native_ids(), default=_OWN)] = None,
    max_outage: Annotated[float | None, option("max_outage", native_ids(), default=_OWN)] = None,
    bler: _options.Bler = None,
    log_term: Annotated[bool | None, option("log_term", native_ids())] = None,
    estimation_noise: Annotated[bool | None, option("estimation_noise", native_ids())] = None,
    task: Annotated[list[str] | None, set_option()] = None,
    seed: Annotated[
        int, Option(help="Picks the channel, which is never one used in training.")
    ] = 1,
    slots: Annotated[int | None, Option(help="Slots to count. [default: the task's]")] = None,
    warmup: Annotated[
        int | None,
        Option(help="Uncounted first slots of each link. [default: the task's]"),
    ] = None,
    as_json: _options.AsJson = False,
    modules: _Imports = None,
) -> None:
    """Score a saved policy, on its own task or with a changed link."""
    policy = _load(path, modules)
    env_id = None if env_id is None else named_id(env_id)
    kwargs = _options.keywords(
        task,
        snr_db=snr_db,
        fading=fading,
        max_outage=max_outage,
        bler=_options.bler_tables(bler),
        log_term=log_term,
        estimation_noise=estimation_noise,
    )
    own = policy.task.kwargs(spelled=False)
    derived = judging(policy.task).derived_keywords  # They follow from the SNR.
    if env_id is None and derived and kwargs.get("snr_db", own["snr_db"]) != own["snr_db"]:
        raise ValueError(
            f"the policy does not fit this task: its rate and powers are for {own['snr_db']:g} dB. "
            "To change the received SNR, give --set gain_db=DB"
        )
    if env_id is None and "fading" not in kwargs and traces_in(own.get("fading")):
        warnings.warn(
            "these scores are for the samples that the policy was fitted to; give others, as in "
            "--fading trace:PATH,part=0.7:1",
            stacklevel=1,
        )
    scores = benchmark.evaluate(policy, env_id, kwargs, seed, slots=slots, warmup=warmup)
    if as_json:
        return print_json({"format_version": 3, **scores.to_dict()})
    return print_scores(f"{path} on {env_id or policy.env_id}", scores)


def show(
    path: Annotated[
        Path,
        Argument(
            help="A run, a policy table, a rule, a protocol, a JSON file of a protocol's tables, "
            "or a comparison."
        ),
    ],
    diagram: Annotated[
        Path | None, Option(help="Draw the protocol in this PNG, PDF or SVG file.")
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the --diagram file.")] = False,
    modules: _Imports = None,
) -> None:
    """Print a stored run, policy table, rule, protocol or comparison."""
    file = _shown_file(path)
    if not file.is_file():
        raise FileNotFoundError(f"there is no policy, protocol or comparison at {path}")
    if diagram:
        _checks.choice("the suffix of --diagram", diagram.suffix[1:], ("png", "pdf", "svg"))
        refuse_existing(diagram, overwrite)

    found = stored_format(file)
    if found == _COMPARISON or (found is None and file.name == _COMPARISON_FILE):
        if diagram:
            raise ValueError(f"--diagram needs a protocol, and {path} is a comparison")
        _print_comparison(file)
        return
    # A file of a protocol's tables is written by a user, and so names no format.
    is_tables = found is None and path.is_file() and not is_onnx(path)
    saved = as_protocol(read_tables(file)) if is_tables else _load(file, modules)
    protocol = saved if isinstance(saved, Protocol) else getattr(saved.task, "protocol", None)
    if diagram and protocol is None:
        raise ValueError(f"--diagram needs a protocol, and {path} has none")
    _print_saved(saved)
    if diagram and protocol:
        _showing.draw(protocol, None, diagram)


def export(
    path: _Saved,
    file: Annotated[Path | None, Argument(help="The same as --out.")] = None,
    out: Annotated[
        Path | None,
        Option(help="The file to write: .onnx for a deep learner's network, or else JSON."),
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace that file.")] = False,
    modules: _Imports = None,
) -> None:
    """Write a saved policy as one ONNX or JSON file that plays without this package."""
    target = out or file
    if target is None or (out and file):
        raise ValueError("name one file to write, as in --out policy.onnx or --out policy.json")
    print(f"Exported {path} to {agents.export(_load(path, modules), target, overwrite)}")


def _load(path: Path, modules: Sequence[str] | None) -> Any:
    """Opening a rule never imports code, so the user names what to import."""
    for module in modules or ():
        _import(module)
    try:
        return agents.load(path)
    except ValueError as error:
        if _ASKS_FOR_CODE.search(str(error)):
            error.add_note("--import MODULE does so")
        raise


def _import(module: str) -> None:
    if module.endswith(".py") or not all(map(str.isidentifier, module.split("."))):
        raise ValueError(
            f"--import takes a module's name, such as mine for mine.py; got {module!r}"
        )
    import_user_module(module)


def _shown_file(path: Path) -> Path:
    """In a folder, a comparison comes before any policy but a protocol."""
    if (path / _COMPARISON_FILE).is_file() and not (path / PROTOCOL_FILE).exists():
        return path / _COMPARISON_FILE
    return policy_file(path)


def _print_saved(saved: object) -> None:
    if isinstance(saved, agents.Agent):
        _showing.print_run(saved)
    elif isinstance(saved, Rule):
        _showing.print_rule(saved)
    elif isinstance(saved, TablePolicy):
        _showing.print_policy_table(saved)
    else:
        print(saved)


def _print_comparison(file: Path) -> None:
    from harq_gym.benchmark.comparison import comparison_class, read_comparison, warn_of

    settings, rows = read_comparison(file)
    env_id = settings.get("env_id", DEFAULT_ID)
    # A user's environment need not be registered for its rows to be shown.
    kind = comparison_class(env_id, settings) if env_id.startswith(NAMESPACE) else Comparison
    warn_of(rows)
    for _, table in itertools.groupby(rows, lambda row: row.snr_db):
        kind.print_rows(list(table), settings)
