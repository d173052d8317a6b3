"""The feedback family's keywords of ``gym.make``, as types that editors and type checkers read."""

import functools
import inspect
import typing
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, ParamSpec, TypedDict, TypeVar

from numpy.typing import ArrayLike

from harq_gym import _checks, limits
from harq_gym.core import values
from harq_gym.core.keywords import Derived, Keyword, declared, keyword_parameters
from harq_gym.core.values import Values, also, choice, integer, number
from harq_gym.envs.feedback.codebook import as_ends, as_powers
from harq_gym.envs.feedback.ids import FEEDBACK, POWER
from harq_gym.envs.feedback.protocol import Protocol, as_protocol
from harq_gym.phy.codes.bler import BlerByRate, BlerTable
from harq_gym.phy.codes.capacity import question_curves
from harq_gym.phy.codes.modulation import MODULATIONS

P = ParamSpec("P")
R = TypeVar("R")

DEFAULT_INFO_BINS = 16
_MODULATION = Values(
    choice(*MODULATIONS).text,
    check=lambda name, value: _checks.choice(name, str(value).replace("-", ""), MODULATIONS),
)
_POWERS = Values("an M × F table, or one row for all", check=lambda _, value: as_powers(value))
_ENDS = Values("an M × F table", check=lambda _, value: as_ends(value))
_PROTOCOL = Values(
    "a [`Protocol`](protocols.md), or a dict of its tables",
    check=lambda _, value: as_protocol(value),
    to_json=lambda protocol: protocol.to_dict(),
)


class LinkSettings(TypedDict, total=False):
    """The keywords that describe a link and its constraints, whatever the transmitter.

    ``docs/environments.md`` and ``docs/links.md`` list them, and `Impairments` has the formulas.
    """

    snr_db: Annotated[
        float,
        Keyword("The budget on mean power, in dB over unit noise.", values.SNR_DB, default=10.0),
    ]
    combining: Annotated[
        str,
        Keyword(
            "The [combining rule](concepts.md#a-packet-over-its-slots).",
            values.COMBINING,
            default="inr",
        ),
    ]
    max_attempts: Annotated[
        int | None,
        Keyword("The most slots for a packet, M.", integer(1, limits.MAX_ATTEMPTS), default=2),
    ]
    levels: Annotated[
        int | None,
        Keyword(
            "The number of feedback symbols, F.",
            integer(1, limits.MAX_LEVELS),
            default=2,
            by_id={POWER: 32},
        ),
    ]
    rate: Annotated[
        float | None, Keyword("Bits per channel use of a packet.", values.RATE, default=Derived())
    ]
    peak_power: Annotated[
        float | None,
        Keyword(
            "A limit on each slot's power. It is the top of a continuous action.",
            number(0, limits.MAX_POWER, above=True),
        ),
    ]
    max_outage: Annotated[
        float | None,
        Keyword(
            "A [cap](scores.md#a-cap-on-outage) on the share of packets lost.", values.MAX_OUTAGE
        ),
    ]
    fading: Annotated[object, Keyword("How the gain varies.", values.FADING, default="rayleigh")]
    gain_db: Annotated[
        float | str,
        Keyword(
            "A constant gain on the channel, which the estimate shows too.",
            values.GAIN_DB,
            default=0.0,
        ),
    ]
    csi_error: Annotated[
        float,
        Keyword("The share of the estimate's power that is noise.", number(0, 1), default=0.0),
    ]
    csi_delay: Annotated[
        int,
        Keyword("The age of the estimate, in slots.", integer(0, limits.MAX_CSI_DELAY), default=0),
    ]
    estimation_noise: Annotated[
        bool,
        Keyword(
            "With `csi_error`: the decoder too has only the estimate, and suffers from its noise.",
            values.FLAG,
            default=False,
        ),
    ]
    pilot_fraction: Annotated[
        float,
        Keyword(
            "The share of each slot's symbols that carries pilots and no data.",
            number(0, 1, below=True),
            default=0.0,
        ),
    ]
    pilot_power: Annotated[
        float | None,
        Keyword("The linear power of pilot symbols.", number(0), default=Derived("the budget")),
    ]
    feedback_error: Annotated[
        float,
        Keyword(
            "The chance that the transmitter receives another symbol, and acts on it.",
            number(0, 1),
            default=0.0,
        ),
    ]
    shared_state: Annotated[
        bool,
        Keyword("Whether the receiver is told the transmitter's state.", values.FLAG, default=True),
    ]
    blocklength: Annotated[
        int | None,
        Keyword(
            "Channel uses in a slot. A packet decodes by chance, as the normal approximation says.",
            integer(1),
        ),
    ]
    log_term: Annotated[
        bool,
        Keyword(
            "With `blocklength`: adds the normal approximation's third term.",
            values.FLAG,
            default=False,
        ),
    ]
    modulation: Annotated[
        str,
        Keyword(
            "A packet decodes when this constellation's mutual information reaches the rate.",
            _MODULATION,
            default="gaussian",
        ),
    ]
    bler: Annotated[
        object,
        Keyword(
            "A packet decodes by chance, as this measured block error rate (BLER) says at the "
            "combined SNR.",
            values.BLER,
        ),
    ]


class TaskSettings(LinkSettings, total=False):
    """Every keyword of a task: of the link, transmitter, reward and observation."""

    powers: Annotated[
        ArrayLike | None,
        Keyword(
            "The linear power of each attempt and level.",
            _POWERS,
            default=Derived("from `codebook`"),
        ),
    ]
    ends: Annotated[
        ArrayLike | None,
        Keyword(
            "Whether each attempt and level ends the packet, on `Feedback-v0`.",
            _ENDS,
            default=Derived("from `codebook`"),
        ),
    ]
    codebook: Annotated[
        str | None,
        Keyword(
            "The [scheme](baselines.md#schemes) that gives the tables, on `Feedback-v0`.",
            choice("threshold", "classical", "best"),
            default="threshold",
        ),
    ]
    protocol: Annotated[
        Protocol | Mapping[str, Any] | None,
        Keyword(
            "The transmitter of `Protocol-v0`.",
            _PROTOCOL,
            default=Derived("the codebook of `Feedback-v0` with the same keywords"),
        ),
    ]
    price: Annotated[
        float | None,
        Keyword(
            "The reward's charge for power.",
            number(0),
            default=Derived("the budget's Lagrange multiplier"),
        ),
    ]
    outage_penalty: Annotated[
        float, Keyword("Taken from the reward for each lost packet.", number(0), default=0.0)
    ]
    fading_bins: Annotated[
        int | Literal["auto"] | None,
        Keyword(
            'Bins of the scaled gain. `"auto"` is 64 or more, and `None` leaves it unquantized.',
            also(integer(1, limits.MAX_FADING_BINS), "auto", None),
            default="auto",
        ),
    ]
    info_bins: Annotated[
        int | Literal["auto"] | None,
        Keyword(
            'Bins of the accumulated information, "decoded" included. '
            f'`"auto"` is {DEFAULT_INFO_BINS}, and `None` leaves it unquantized.',
            also(integer(2, limits.MAX_INFO_BINS), "auto", None),
            default="auto",
        ),
    ]
    observation: Annotated[
        str, Keyword("Floats in [0, 1], or bins.", choice("box", "discrete"), default="box")
    ]
    history: Annotated[
        int,
        Keyword(
            "How many earlier slots' estimates of the gain the observation also shows.",
            integer(0, limits.MAX_HISTORY),
            default=0,
        ),
    ]
    code_deficit: Annotated[
        bool,
        Keyword(
            "Whether the observation measures what a packet lacks against its own code, and not "
            "against Shannon's threshold.",
            values.FLAG,
            default=False,
        ),
    ]


KEYWORDS = declared(TaskSettings)
#: The defaults on ``Feedback-v0``.
DEFAULTS = {name: keyword.default_on(FEEDBACK) for name, keyword in KEYWORDS.items()}
#: Tables can settle these, so None stands for leaving them out.
_SET_BY_TABLES = ("max_attempts", "levels", "codebook")


def checked(name: str, settings: Mapping[str, Any], env_id: str) -> Any:
    """A keyword's value in `settings`, or else its default on the id, as a task keeps it."""
    default = KEYWORDS[name].default_on(env_id)
    value = settings.get(name, default)
    if value is None and name in _SET_BY_TABLES:
        value = default
    value = KEYWORDS[name].check(name, value)
    if name == "bler" and value is not None:
        question_curves(_by_rate(value, settings, env_id))
    return value


def _by_rate(bler: BlerTable | BlerByRate, settings: Mapping[str, Any], env_id: str) -> BlerByRate:
    """Each curve with its rate. A lone curve has the task's one rate, or else is left out."""
    if not isinstance(bler, BlerTable):
        return bler
    protocol = checked("protocol", settings, env_id)
    rate = protocol.fixed_rate if protocol else checked("rate", settings, env_id)
    return ((rate, bler),) if rate else ()


def named_keywords(function: Callable[P, R]) -> Callable[P, R]:
    """Hold a function that ends in ``**settings: Unpack[...]`` to those keywords at run time.

    They also appear one by one in its signature, for ``help`` and interactive completion.
    """
    signature = inspect.signature(function, eval_str=True)
    *parameters, rest = signature.parameters.values()
    parameters += keyword_parameters(typing.get_args(rest.annotation)[0])
    accepted = [parameter.name for parameter in parameters]

    @functools.wraps(function)
    def strict(*args: P.args, **kwargs: P.kwargs) -> R:
        # TorchRL finds out which keywords an environment takes by this wording, Python's own.
        _checks.known_keys("keyword argument", kwargs, accepted, lead="unexpected")
        return function(*args, **kwargs)

    vars(strict)["__signature__"] = signature.replace(parameters=parameters)
    return strict
