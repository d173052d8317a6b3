"""The keywords of ``gym.make``, as types that editors and type checkers read."""

import functools
import inspect
import typing
from collections.abc import Callable, Mapping
from typing import Any, Literal, ParamSpec, TypedDict, TypeVar

from numpy.typing import ArrayLike

from harq_gym import _checks
from harq_gym.core.keywords import keyword_parameters
from harq_gym.envs.feedback.protocol import Protocol

P = ParamSpec("P")
R = TypeVar("R")


class LinkSettings(TypedDict, total=False):
    """The keywords that describe a link and its constraints, whatever the transmitter.

    `harq_gym.baselines.make_task` and `Impairments` describe them.
    """

    snr_db: float
    combining: str
    max_attempts: int | None
    levels: int | None
    rate: float | None
    peak_power: float | None
    max_outage: float | None
    fading: object
    gain_db: float
    csi_error: float
    csi_delay: int
    estimation_noise: bool
    pilot_fraction: float
    pilot_power: float | None
    feedback_error: float
    shared_state: bool
    blocklength: int | None
    log_term: bool
    modulation: str
    bler: object


class TaskSettings(LinkSettings, total=False):
    """Every keyword of a task: of the link, transmitter, reward and observation."""

    powers: ArrayLike | None
    ends: ArrayLike | None
    codebook: str | None
    protocol: Protocol | Mapping[str, Any] | None
    price: float | None
    outage_penalty: float
    fading_bins: int | Literal["auto"] | None
    info_bins: int | Literal["auto"] | None
    observation: str
    history: int
    code_deficit: bool


def named_keywords(function: Callable[P, R]) -> Callable[P, R]:
    """Hold a function that ends in ``**settings: Unpack[...]`` to those keywords at run time.

    They also appear one by one in its signature, for ``help`` and interactive completion.
    """
    signature = inspect.signature(function, eval_str=True)
    *parameters, rest = signature.parameters.values()
    parameters += keyword_parameters(typing.get_args(rest.annotation)[0])
    accepted = [parameter.name for parameter in parameters]

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        # TorchRL finds out which keywords an environment takes by this wording, Python's own.
        _checks.known_keys("keyword argument", kwargs, accepted, lead="unexpected")
        return function(*args, **kwargs)

    vars(checked)["__signature__"] = signature.replace(parameters=parameters)
    return checked
