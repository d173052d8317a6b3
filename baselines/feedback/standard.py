"""The schemes that real radios use, tuned by simulation on any link."""

from typing import Unpack

from harq_gym import _checks
from harq_gym._storage import PathLike
from harq_gym.baselines.feedback.defaults import make_task
from harq_gym.baselines.feedback.fitting.calibration import calibrated
from harq_gym.baselines.feedback.fitting.evolution import CLOSING, OPENING, Search, ranked
from harq_gym.baselines.feedback.fitting.families import ADAPTIVE_SCHEMES, STANDARD
from harq_gym.baselines.feedback.fitting.setting import Setting
from harq_gym.baselines.feedback.fitting.trials import Trials
from harq_gym.core.stored_task import stored_kwargs
from harq_gym.envs.feedback.keywords import LinkSettings, named_keywords
from harq_gym.envs.feedback.protocol_file import read_protocol
from harq_gym.envs.feedback.receiver import ProtocolPolicy, Receiver

__all__ = ["ADAPTIVE_SCHEMES", "SCHEMES", "check_link", "load_protocol", "tune"]

SCHEMES = tuple(STANDARD)


def check_link(link: LinkSettings, adapt_rate: bool) -> None:
    """Refuse a link that `tune` and `discover` would refuse, without a search."""
    Setting(link, adapt_rate)


@named_keywords
def tune(
    scheme: str,
    seed: int = 0,
    *,
    effort: float = 1.0,
    progress: bool | None = None,
    **link: Unpack[LinkSettings],
) -> ProtocolPolicy:
    """Fit a standard scheme to a link by simulation, for the most throughput within the budget.

    Args:
        scheme: ``"ack-nack"``, ``"power-ladder"`` or ``"threshold"``, the paper's rule, which have
            one rate; or ``"rate-ladder"`` or ``"cqi"``, which adapt it.
        seed: Picks the channels and the search's steps.
        effort: Scales the number of slots that are simulated, and so the time.
        progress: Whether to show a bar. By default, one shows on a terminal.
        link: The link's keywords of ``gym.make``. `rate` fixes the rate, a dict in `bler` lists
            the rates to choose from, and `max_outage` caps the share of packets that are lost.

    Raises:
        OutageCapError: If the scheme cannot meet `max_outage`. It gives the least outage reached.

    >>> policy = tune("ack-nack", effort=0.05, snr_db=10)
    >>> policy.protocol.restarts
    ((False, True), (False, True))
    """
    scheme = _checks.choice("scheme", scheme, SCHEMES)
    trials = Trials.checked(Setting(link, scheme in ADAPTIVE_SCHEMES), seed, effort)
    with trials.shown(f"Tuning {scheme}", 40e6, progress):
        searches = [Search(trials, family) for family in STANDARD[scheme](trials)]
        for search in searches:
            search.advance(*OPENING)
        best = next(iter(ranked(searches, trials, 4096)))
        best.advance(*CLOSING)
        return calibrated(best).policy(scheme=scheme)


def load_protocol(path: PathLike) -> ProtocolPolicy:
    """Open what `ProtocolPolicy.save` stored."""
    body = read_protocol(path)
    try:
        task = make_task(body["env_id"], **stored_kwargs(body))
        if task.protocol is None:
            raise ValueError(f"{task.env_id} has no protocol")
        receiver = Receiver.from_dict(body["receiver"], task.protocol)
        return ProtocolPolicy(task, receiver, body["record"])
    except (KeyError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is not a well-formed protocol: {cause}") from None
