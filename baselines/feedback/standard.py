"""The schemes that real radios use, tuned by simulation on any link."""

from typing import Any, Unpack

from harq_gym import _checks
from harq_gym._storage import PathLike
from harq_gym.baselines.feedback.defaults import make_task
from harq_gym.baselines.feedback.fitting.fit import CLOSING, OPENING, Fit, ranked
from harq_gym.baselines.feedback.fitting.link import LinkModel
from harq_gym.baselines.feedback.fitting.trials import Trials
from harq_gym.baselines.feedback.protocols import STANDARD
from harq_gym.core.stored_task import stored_kwargs
from harq_gym.envs.feedback.keywords import LinkSettings, named_keywords
from harq_gym.envs.feedback.protocol_file import protocol_of, read_protocol
from harq_gym.envs.feedback.receiver import ProtocolPolicy, Receiver

__all__ = ["ADAPTIVE_SCHEMES", "SCHEMES", "check_link", "load_protocol", "tune"]

SCHEMES = tuple(STANDARD)
ADAPTIVE_SCHEMES = tuple(name for name in SCHEMES if STANDARD[name].adapts_rate)


def check_link(link: LinkSettings, adapt_rate: bool) -> None:
    """Refuse a link that `tune` and `discover` would refuse, without a search."""
    LinkModel(link, adapt_rate)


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
            the rates to choose from, and `max_outage` caps the shares of packets and of bits lost.

    Raises:
        OutageCapError: If nothing found meets `max_outage`. It gives the least outage reached.

    >>> policy = tune("ack-nack", effort=0.05, snr_db=10)
    >>> policy.protocol.restarts
    ((False, True), (False, True))
    """
    scheme = _checks.choice("scheme", scheme, SCHEMES)
    trials = Trials(link, STANDARD[scheme].adapts_rate, seed, effort)
    with trials.shown(f"Tuning {scheme}", 40e6, progress):
        fits = [Fit(trials, start) for start in STANDARD[scheme].starts(trials.link)]
        for fit in fits:
            fit.advance(*OPENING)
        best = next(iter(ranked(fits, trials, 4096))) if len(fits) > 1 else fits[0]
        best.advance(*CLOSING)
        return best.finished().policy(scheme=scheme)


def load_protocol(path: PathLike) -> ProtocolPolicy:
    """Open what `ProtocolPolicy.save` stored."""
    body = read_protocol(path)
    try:
        kwargs: dict[str, Any] = {**stored_kwargs(body), "protocol": protocol_of(body)}
        task = make_task(body["env_id"], **kwargs)
        assert task.protocol is not None
        receiver = Receiver.from_dict(body["receiver"], task.protocol)
        return ProtocolPolicy(task, receiver, body["record"])
    except (KeyError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is not a well-formed protocol: {cause}") from None
