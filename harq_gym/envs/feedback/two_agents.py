"""A PettingZoo environment in which both ends of the link learn. It needs that extra."""

import warnings
from itertools import product
from typing import Any, Literal, Unpack

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from harq_gym import _checks, limits
from harq_gym._extras import needs
from harq_gym._types import Array
from harq_gym.core.actions import Choices
from harq_gym.core.lookup import find_task
from harq_gym.envs.feedback.env import HarqEnv
from harq_gym.envs.feedback.impairments import Impairments
from harq_gym.envs.feedback.keywords import LinkSettings, checked, named_keywords
from harq_gym.envs.feedback.protocol import Protocol
from harq_gym.envs.feedback.task import FEEDBACK, PROTOCOL, Task
from harq_gym.phy.codes.modulation import MODULATIONS

with needs("pettingzoo", "The environment of two agents"):
    from pettingzoo import AECEnv  # type: ignore[import-untyped, unused-ignore]

__all__ = ["RECEIVER", "TRANSMITTER", "TwoAgentEnv"]

RECEIVER, TRANSMITTER = "receiver", "transmitter"
#: The default powers and rates, as multiples of the highest power and the rate of the paper's rule.
_POWER_STEPS = (0, 0.25, 0.5, 0.625, 0.75, 0.875, 1, 1.25)
_RATE_STEPS = (0.5, 0.75, 1, 1.25)
#: A default rate is at most this share of a constellation's bits.
_MOST_CODE_RATE = 0.9


class TwoAgentSettings(LinkSettings, total=False):
    """The link's keywords, and those of the reward and the observation."""

    price: float | None
    outage_penalty: float
    fading_bins: int | Literal["auto"] | None
    info_bins: int | Literal["auto"] | None
    observation: str
    history: int


class TwoAgentEnv(AECEnv):  # type: ignore[misc]
    """A HARQ link whose receiver and transmitter take turns, with one symbol between them.

    In each slot the ``"receiver"`` sends one of `levels` symbols, which `feedback_error` may turn
    into another. The ``"transmitter"`` then picks a power, a rate and whether to begin a new
    packet, and the slot is played as on ``Protocol-v0``, with the gains of the same seed. A packet
    also begins if there is none, or if the last has had ``max_attempts`` slots. Only then, or when
    one is asked for, does the rate count.

    ## Observations
    ``names[agent]`` lists the entries. Each is a bin, scaled to [0, 1] unless
    ``observation="discrete"``.

    - The transmitter sees the ``attempt`` and the ``rate`` of the packet in hand, the ``symbol``
      that last arrived, and its memory: ``symbol1`` and ``action1`` of the slot before, and so on.
      These are 0 after a reset.
    - The receiver sees what it does on ``Protocol-v0``, with the transmitter's memory in place of
      ``state``. With ``shared_state=False`` it sees only the symbols, as it sent them.

    ## Rewards and info
    The team earns ``bits - price * (power - budget)`` in each slot. The receiver is paid that at
    once, and its info is the slot's. But bits tell that a packet has decoded, so a policy that
    reads its last reward would have a free ACK. The transmitter is therefore paid only the power
    term at once, and the rest when the episode ends. Its info is empty. Both have the same return.

    Args:
        powers: The linear powers to choose from, rising. The default is eight, from silence to
            1.25 times the highest power of ``Feedback-v0`` at this SNR, or to `peak_power`.
        rates: The rates to choose from, rising. The default is `rate`, or those of `bler`, or four
            around the rate of ``Feedback-v0`` at this SNR.
        memory: How many earlier slots' symbols and actions are shown.
        max_cycles: The slots after which an episode is truncated.
        share_reward: Pay the transmitter the team's reward in each slot, which is easier to learn
            from. A result is then fair only if its policy neither reads rewards nor goes on
            learning while it is scored.
        settings: As in `harq_gym.baselines.make_task`. The default `price` suits a transmitter
            that knows the channel, so a learner must adjust it to meet the budget.

    Attributes:
        task: The link, as a protocol with a column for each of the transmitter's actions. It has
            the budget and any cap, for `harq_gym.core.score.feasible_throughput`.

    >>> env = TwoAgentEnv(powers=[0, 20], rates=[2, 4])
    >>> env.reset(seed=0)
    >>> env.step(1)
    >>> env.step(env.action(power=1, rate=0, new_packet=True))
    >>> env.infos["receiver"]["cost"], env.infos["transmitter"]
    (20.0, {})
    """

    metadata = {**HarqEnv.metadata, "name": "harq_two_agents_v0", "is_parallelizable": False}  # noqa: RUF012

    @named_keywords
    def __init__(
        self,
        *,
        powers: ArrayLike | None = None,
        rates: ArrayLike | None = None,
        memory: int = 1,
        max_cycles: int = 1000,
        share_reward: bool = False,
        render_mode: str | None = None,
        **settings: Unpack[TwoAgentSettings],
    ) -> None:
        super().__init__()
        link: dict[str, Any] = dict(settings)
        # These three describe the feedback, which the simulated link knows nothing of.
        self.levels: int = checked("levels", link, FEEDBACK)
        self._error: float = checked("feedback_error", link, FEEDBACK)
        self._shared_state: bool = checked("shared_state", link, FEEDBACK)
        for name in ("levels", "feedback_error", "shared_state"):
            link.pop(name, None)
        if self._error and self.levels == 1:
            raise ValueError("feedback_error needs levels of at least 2: there is no other symbol")
        self._memory = _checks.integer("memory", memory, 0, limits.MAX_HISTORY)
        self.max_cycles = _checks.integer("max_cycles", max_cycles, 1)
        self._share_reward = _checks.flag("share_reward", share_reward)

        paper = _task(FEEDBACK, {"snr_db": link["snr_db"]} if "snr_db" in link else {})
        self.powers = _powers_of(powers, paper, link.get("peak_power"))
        self.rates = _rates_of(rates, paper, link)
        link["protocol"] = protocol = _one_state_protocol(self.powers, self.rates)
        self._link = HarqEnv(_task(PROTOCOL, link), render_mode)
        self.render_mode = render_mode

        self.possible_agents = [RECEIVER, TRANSMITTER]
        self.agents: list[str] = []
        self._choices = {
            RECEIVER: Choices(self.levels, "symbol"),
            TRANSMITTER: Choices(protocol.levels, "choice of power, rate and new packet"),
        }
        self.action_spaces = {agent: each.space() for agent, each in self._choices.items()}
        self._views = self._make_views()
        self.names = {agent: view.names for agent, view in self._views.items()}
        self.observation_spaces = {agent: view.space for agent, view in self._views.items()}

    def _make_views(self) -> dict[str, "_View"]:
        ages = range(1, self._memory + 1)
        symbols = {f"symbol{age}": self.levels for age in ages}
        actions = {f"action{age}": self._choices[TRANSMITTER].count for age in ages}
        received = [name for name in self.task.observer.names if name != "state"]
        return {
            RECEIVER: _View(self.task, received, symbols | (actions if self._shared_state else {})),
            TRANSMITTER: _View(
                self.task, ["attempt", "rate"], {"symbol": self.levels} | symbols | actions
            ),
        }

    @property
    def task(self) -> Task:
        return self._link.task

    def observation_space(self, agent: str) -> gym.Space[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> gym.Space[Any]:
        return self.action_spaces[agent]

    def action(self, power: int, rate: int = 0, new_packet: bool = True) -> int:
        """The transmitter's action for indices into `powers` and `rates`."""
        power = _checks.integer("power", power, 0, len(self.powers) - 1)
        rate = _checks.integer("rate", rate, 0, len(self.rates) - 1)
        return 2 * (power * len(self.rates) + rate) + _checks.flag("new_packet", new_packet)

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> None:
        """Begin on a new stretch of channel, with the receiver to act. There are no options."""
        if options:  # PettingZoo's own test passes one, so it cannot be refused.
            warnings.warn(f"reset takes no options, and ignores {list(options)}", stacklevel=2)
        self._seen, _ = self._link.reset(seed=seed)
        self._feedback_rng = self._link.np_random.spawn(1)[0]
        self._slots = 0
        self._withheld = 0.0
        self._sent = 0
        self._arrived = 0
        self._past_sent = self._past_arrived = self._past_actions = (0,) * self._memory
        self.agents = list(self.possible_agents)
        self.agent_selection = RECEIVER
        self.rewards = dict.fromkeys(self.agents, 0.0)
        self._cumulative_rewards = dict.fromkeys(self.agents, 0.0)
        self.terminations = dict.fromkeys(self.agents, False)
        self.truncations = dict.fromkeys(self.agents, False)
        self.infos: dict[str, dict[str, Any]] = {agent: {} for agent in self.agents}

    def observe(self, agent: str) -> Array:
        """A new array of what `agent` knows."""
        if not hasattr(self, "_seen"):
            raise gym.error.ResetNeeded("call reset before observe")
        remembered = self._past_arrived + self._past_actions
        if agent == TRANSMITTER:
            remembered = (self._arrived, *remembered)
        elif not self._shared_state:
            remembered = self._past_sent
        return self._views[agent].show(self._seen, remembered)

    def step(self, action: Any) -> None:
        """Act for `agent_selection`. A refused action changes nothing."""
        if not self.agents:
            raise gym.error.ResetNeeded("call reset before step")
        agent = self.agent_selection
        if self.truncations[agent]:
            self._was_dead_step(action)
            return
        choice = self._choices[agent].check_one(action)
        self._cumulative_rewards[agent] = 0.0
        if agent == RECEIVER:
            self._feed_back(choice)
        else:
            self._transmit(choice)
        self._accumulate_rewards()

    def _feed_back(self, symbol: int) -> None:
        self._sent = self._arrived = symbol
        if self._error and self._feedback_rng.random() < self._error:
            self._arrived = (
                symbol + int(self._feedback_rng.integers(1, self.levels))
            ) % self.levels
        self.rewards = dict.fromkeys(self.agents, 0.0)
        self.agent_selection = TRANSMITTER

    def _transmit(self, action: int) -> None:
        self._seen, reward, _, _, info = self._link.step(action)
        self._past_sent = (self._sent, *self._past_sent)[:-1]
        self._past_arrived = (self._arrived, *self._past_arrived)[:-1]
        self._past_actions = (action, *self._past_actions)[:-1]
        self._slots += 1
        paid = reward
        if not self._share_reward:
            paid = self.task.price * (self.task.budget - info["cost"])
            self._withheld += reward - paid
        if self._slots >= self.max_cycles:
            paid += self._withheld
            self.truncations = dict.fromkeys(self.agents, True)
        self.rewards = {RECEIVER: reward, TRANSMITTER: paid}
        self.infos = {RECEIVER: info, TRANSMITTER: {}}
        self.agent_selection = RECEIVER

    def render(self) -> Any:
        """Show the recent slots as an image or as text."""
        return self._link.render()

    def close(self) -> None:
        self._link.close()


class _View:
    """One agent's observation: some `entries` of the link's, then the `remembered` ones by size."""

    def __init__(self, task: Task, entries: list[str], remembered: dict[str, int]) -> None:
        observer = task.observer
        self.names = (*entries, *remembered)
        self._entries = np.array([observer.index(name) for name in entries])
        sizes = np.array(list(remembered.values()), dtype=np.int64)
        self.space: gym.Space[Any]
        if observer.discrete:
            self.space = gym.spaces.MultiDiscrete(
                [*np.array(observer.sizes)[self._entries], *sizes]
            )
            self._scales: Array = np.ones_like(sizes)
        else:
            self.space = gym.spaces.Box(0.0, 1.0, (len(self.names),), np.float32)
            self._scales = 1 / np.maximum(sizes - 1, 1)

    def show(self, seen: Array, remembered: tuple[int, ...]) -> Array:
        shown: Array = seen[self._entries]
        if not remembered:
            return shown
        return np.concatenate((shown, (self._scales * remembered).astype(seen.dtype)))


def _task(env_id: str, keywords: dict[str, Any]) -> Task:
    task = find_task(env_id, **keywords)
    assert isinstance(task, Task)
    return task


def _powers_of(powers: ArrayLike | None, paper: Task, peak_power: object) -> tuple[float, ...]:
    """Check `powers`, or spread them around those of the `paper`'s rule, up to any peak."""
    if powers is not None:
        return _numbers("powers", powers, 0, limits.MAX_POWER)
    top = paper.max_power * _POWER_STEPS[-1]
    if peak_power is not None:
        top = min(top, _checks.number("peak_power", peak_power, 0, above=True))
    return tuple(top * (step / _POWER_STEPS[-1]) for step in _POWER_STEPS)


def _rates_of(rates: ArrayLike | None, paper: Task, link: dict[str, Any]) -> tuple[float, ...]:
    """Check `rates`, or take those that the `link` fixes, or spread them around the `paper`'s."""
    if (rate := link.get("rate")) is not None:
        if rates is not None:
            raise ValueError("rate and rates conflict: give one of them")
        return (_checks.number("rate", rate, limits.MIN_RATE, limits.MAX_RATE),)
    if rates is not None:
        return _numbers("rates", rates, limits.MIN_RATE, limits.MAX_RATE)
    code = Impairments(**{name: link[name] for name in ("modulation", "bler") if name in link})
    if code.bler_rates:
        return code.bler_rates
    if code.bler is not None:
        raise ValueError("rate must be given with bler, since a table describes one code")
    most = _MOST_CODE_RATE * MODULATIONS[code.modulation].bits_per_symbol
    return tuple(min(paper.rate, most / _RATE_STEPS[-1]) * step for step in _RATE_STEPS)


def _one_state_protocol(powers: tuple[float, ...], rates: tuple[float, ...]) -> Protocol:
    """The transmitter's actions: a column for each (power, rate, new packet), the last fastest."""
    power, rate, restart = zip(*product(powers, rates, (False, True)), strict=True)
    return Protocol([power], [rate], [restart], [[0] * len(power)])


def _numbers(name: str, values: ArrayLike, low: float, high: float) -> tuple[float, ...]:
    listed = np.array(values, dtype=object)
    if listed.ndim != 1 or not listed.size:
        raise ValueError(f"{name} must be a list of numbers; got {values!r:.60}")
    numbers = tuple(_checks.number(f"each of {name}", value, low, high) for value in listed)
    if list(numbers) != sorted(set(numbers)):
        raise ValueError(f"{name} must rise; got {values!r:.60}")
    return numbers
