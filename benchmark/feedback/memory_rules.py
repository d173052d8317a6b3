"""A rule of the present observation, alone or behind a predictor. Neither is an optimum."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from harq_gym._types import Array, Floats, Ints
from harq_gym.baselines.feedback.prediction import PREDICTION_BINS, LinearPredictor, shown_gains
from harq_gym.benchmark.simple_rivals.prices import PricedPolicy, SlotMeans
from harq_gym.core.playing import playing
from harq_gym.core.rollout import stream_seed
from harq_gym.envs.feedback.task import DEFAULT_INFO_BINS, Task, default_fading_bins

#: The shares of the slots that fit the predictor, and that set the price after each round.
_PREDICTOR_SHARE, _PRICE_SHARE = 0.05, 0.1
#: For each round of learning: its share of the slots, and the share of its actions that are random.
_ROUNDS = ((0.15, 1.0), (0.6, 0.3))
#: Links play about as long as in a score, so that an empty memory matters as little.
_LINK_SLOTS = 1000
#: A packet lasts a few slots, so a short horizon will do. Each price starts from the last's values.
_DISCOUNT, _SWEEPS_PER_PRICE = 0.9, 3


def quantized(task: Task) -> Task:
    """The task with the default bins for any entry that has none."""
    fading_bins = task.fading_bins or default_fading_bins(task.protocol or task.codebook)
    return replace(task, fading_bins=fading_bins, info_bins=task.info_bins or DEFAULT_INFO_BINS)


class CellRule(PricedPolicy):
    """A table over the observation's bins. A `predictor` puts its own bin in place of the gain's.

    Attributes:
        known: The combinations of bins that play has met, in order. Each is a cell of the tables.
    """

    task: Task

    def __init__(self, task: Task, predictor: LinearPredictor | None, seed: int) -> None:
        super().__init__(task, np.zeros((1, 1), np.int64), 0, seed)
        self.predictor, self.known = predictor, np.zeros(1, np.int64)
        self._grid = quantized(task).observer
        sizes: dict[str, Any] = dict(zip(self._grid.names, self._grid.sizes, strict=True))
        if predictor:
            # `reach` comes from the gain that was shown, so the prediction supersedes it.
            sizes |= {"fading": PREDICTION_BINS} | ({"reach": 1} if task.protocol else {})
            self.aids = ("features", *self.aids)
        self._sizes, self._fading = tuple(sizes.values()), self._grid.index("fading")

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Array, Any]:
        """Return the actions, and the predictor's memory. Pass that back as `state`."""
        keys, state = self._keys(observation, state, episode_start)
        shape = (*self.task.batch_shape(observation), *self.task.action_shape)
        return self.actions[self.choices(self._cells(keys))].reshape(shape), state

    def _keys(self, observation: Any, memory: Any, starts: Any) -> tuple[Ints, Any]:
        """One number for each row's combination of bins, and the new memory."""
        rows = self.task.rows(observation)
        bins = list(self.task.observer.cells(rows, self._grid))
        if self.predictor:
            shown = shown_gains(self.task, rows)
            bins[self._fading], memory = self.predictor.advance(shown, memory, starts)
        return np.asarray(np.ravel_multi_index(bins, self._sizes, mode="clip")), memory

    def _cells(self, keys: Ints) -> Ints:
        """A combination that was never met takes the cell of the next that was."""
        return np.minimum(np.searchsorted(self.known, keys), len(self.known) - 1)

    def improve(self, seed: int, slots: int, exploration: float) -> None:
        """Play, count what follows each cell and action, and plan on those counts at each price."""
        keys, chosen, outcomes = self._explore(seed, slots, exploration)
        self.known = np.unique(keys[:-1])
        cells, shape = self._cells(keys), (len(self.known), len(self.actions))
        entries = (cells[:-1] * shape[1] + chosen).ravel()
        means = SlotMeans(entries, outcomes, shape)
        moves = sparse.csr_array(
            (1 / means.tries.ravel()[entries], (entries, cells[1:].ravel())),
            (math.prod(shape), shape[0]),
        )
        # With one attempt and one state, no action changes what follows.
        task = self.task
        plans = task.max_attempts > 1 or (task.protocol and task.protocol.states > 1)
        gain_bins = np.unravel_index(self.known, self._sizes)[self._fading]
        visits = means.tries.sum(axis=1)
        gain_visits = np.maximum(np.bincount(gain_bins, visits), 1)
        values, tables = np.zeros(shape[0]), []
        for price in means.prices:
            worth = rewards = means.rewards(price)
            for _ in range(_SWEEPS_PER_PRICE if plans else 0):
                worth = rewards + _DISCOUNT * (moves @ values).reshape(shape)
                values = worth.max(axis=1)
                # No action changes the next gain, so its share of the values is only noise.
                values -= (np.bincount(gain_bins, values * visits) / gain_visits)[gain_bins]
            tables.append(worth.argmax(axis=1))
        self.tables = np.array(tables)
        self.rung = means.first_rung(self.tables, task.budget)

    def _explore(self, seed: int, slots: int, exploration: float) -> tuple[Ints, Ints, Floats]:
        """The keys before and after each step, the choices between, and their bits and costs."""
        links = _links(slots)
        env = playing(self.task).vector(self.task, links)
        first, memory = self._keys(env.reset(seed=seed)[0], None, None)
        keys, chosen, outcomes = [first], [], []
        for _ in range(slots // links):
            random = self._rng.integers(len(self.actions), size=links)
            chosen.append(self._mix(self.choices(self._cells(keys[-1])), random, exploration))
            observation, _, _, _, info = env.step(self.actions[chosen[-1]])
            following, memory = self._keys(observation, memory, None)
            keys.append(following)
            outcomes.append([info["bits"], info["cost"]])
        return np.array(keys), np.array(chosen), np.hstack(outcomes)


def fit_rule(task: Task, seed: int, slots: int, taps: int = 0) -> CellRule:
    """Fit a rule by at most `slots` of play, behind a predictor if it has any `taps`."""
    predictor = _fit_predictor(task, seed, int(_PREDICTOR_SHARE * slots), taps) if taps else None
    rule, pricing = CellRule(task, predictor, seed), int(_PRICE_SHARE * slots)
    for stage, (share, exploration) in enumerate(_ROUNDS, 1):
        channels = stream_seed(seed, "training", stage)
        rule.improve(channels, int(share * slots), exploration)
        rule.meet_budget(channels, pricing, _links(pricing))
    return rule


def _fit_predictor(task: Task, seed: int, slots: int, taps: int) -> LinearPredictor:
    env = playing(task).vector(task, links := _links(slots))
    env.reset(seed=stream_seed(seed, "training"))
    env.action_space.seed(seed)
    actions = env.action_space.sample()  # The gains do not depend on them.
    shown = [shown_gains(task, env.step(actions)[0]) for _ in range(slots // links)]
    return LinearPredictor.fitted(np.transpose(shown), taps, task.impairments.csi_delay)


def _links(slots: int) -> int:
    return max(slots // _LINK_SLOTS, 1)
