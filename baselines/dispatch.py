"""`make_task`, `optimal` and `tune`, for the ids of any family."""

from typing import Any, TypeVar, Unpack, overload

from harq_gym import _checks
from harq_gym.baselines.downlink.rule import Rule
from harq_gym.baselines.feedback.solution import Solution
from harq_gym.baselines.solving import solving
from harq_gym.core.keywords import listing
from harq_gym.core.lookup import families, family_of, find_task, spelled_out
from harq_gym.envs.feedback.keywords import LinkSettings, TaskSettings
from harq_gym.envs.feedback.receiver import ProtocolPolicy
from harq_gym.envs.feedback.task import Task

_RuleT = TypeVar("_RuleT", bound=Rule)


@overload
def make_task(env_id: str, **settings: Unpack[TaskSettings]) -> Task: ...
@overload
def make_task(env_id: str, **settings: Any) -> Any: ...
@listing(TaskSettings)
def make_task(env_id: str, **settings: Any) -> Any:
    """Return the task of ``gym.make(env_id, **settings)``, with every derived value.

    `harq_gym.envs.feedback.keywords.TaskSettings` describes the feedback family's keywords.

    >>> round(make_task("HarqGym/Feedback-v0", snr_db=10).rate, 2)
    3.82
    """
    return find_task(env_id, **settings)


@overload
def optimal(env_id: str, **env_kwargs: Unpack[TaskSettings]) -> Solution: ...
@overload
def optimal(env_id: str, **env_kwargs: Any) -> Any: ...
@listing(TaskSettings)
def optimal(env_id: str, **env_kwargs: Any) -> Any:
    """The policy with the highest feasible throughput on ``gym.make(env_id, **env_kwargs)``.

    It keeps within ``max_outage``, and it overspends where pausing then pays.

    Returns:
        A policy with its `throughput` in bits per channel use, its `env_kwargs`, and an
        `upper_bound` for a policy that knows the true state.

    Raises:
        ValueError: No solver's model covers the task, it is too large, or no policy meets
            ``max_outage``.

    >>> round(optimal("HarqGym/Feedback-v0", snr_db=10).throughput, 2)
    2.08
    """
    task = find_task(env_id, **env_kwargs)
    if reason := solving(task).why_no_optimum(task):
        raise ValueError(f"optimal cannot solve this task: {reason}")
    return solving(task).optimal(task)


@overload
def tune(
    scheme: str,
    seed: int = 0,
    *,
    effort: float = 1.0,
    progress: bool | None = None,
    **link: Unpack[LinkSettings],
) -> ProtocolPolicy: ...
@overload
def tune(scheme: type[_RuleT], seed: int = 0, **link: Any) -> _RuleT: ...
@overload
def tune(scheme: str, seed: int = 0, **link: Any) -> Any: ...
@listing(LinkSettings)
def tune(
    scheme: str | type[Rule],
    seed: int = 0,
    *,
    env_id: str | None = None,
    effort: float = 1.0,
    progress: bool | None = None,
    **link: Any,
) -> Any:
    """Fit a scheme to a link by simulation, for the highest feasible throughput.

    Args:
        scheme: A protocol of the feedback family, such as ``"ack-nack"``, or a rule of the
            downlink, such as ``"olla"``. Your own is a subclass of `Rule`, or ``"module:Class"``.
        seed: Picks the channels and the search's steps.
        env_id: The id whose defaults describe the link. The default is the scheme's own.
        effort: Scales the number of slots that are simulated, and so the time.
        progress: Whether to show a bar. By default, one shows on a terminal.
        link: The link's keywords of ``gym.make``, and any of a rule's parameters to hold.

    Returns:
        A policy with `env_id`, `env_kwargs` and `save`.
    """
    if not isinstance(scheme, str) or ":" in scheme:
        from harq_gym.baselines.downlink import tuning  # It brings in the downlink's simulator.

        return tuning.tune(scheme, env_id, seed, effort, progress, **link)
    candidates = families() if env_id is None else [family_of(env_id)]
    owners = {name: family for family in candidates for name in family.schemes}
    if not owners:
        raise ValueError(f"{env_id} offers no schemes to tune")
    scheme = scheme.removeprefix("tuned-")
    scheme = _checks.choice("scheme" if env_id is None else f"scheme on {env_id}", scheme, owners)
    if env_id is not None:
        env_id, link = spelled_out(env_id, link)
    return owners[scheme].tune(scheme, env_id, seed=seed, effort=effort, progress=progress, **link)
