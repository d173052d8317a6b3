"""A receiver and a transmitter learn a HARQ protocol together, with one bit between them.

    python examples/two_agents.py [SEED]

It needs the `pettingzoo` extra. At first the bit means nothing to either of them.

Each agent is a table of softmax policies, and acts on its own observation alone. Only training is
central: one critic, which sees what the receiver does, tells both how much better than expected a
slot went. Dual ascent on the price of power holds them to the budget.
"""

import sys

import numpy as np

from harq_gym.agents import discover
from harq_gym.benchmark import evaluate
from harq_gym.core.score import feasible_throughput
from harq_gym.envs.feedback.two_agents import RECEIVER, TwoAgentEnv
from harq_gym.wrappers import BudgetController

LINK = {"snr_db": 10, "max_attempts": 2, "levels": 2}
DISCOUNT, ACTOR_STEP, CRITIC_STEP = 0.8, 0.3, 0.05
FIRST_TEMPERATURE = 0.1  # in bits: the worth of a random policy's entropy, which falls to 0


class Actor:
    """A softmax policy for each observation."""

    def __init__(self, env, agent, rng):
        self.shape, self.rng = tuple(env.observation_space(agent).nvec), rng
        self.logits = np.zeros((*self.shape, env.action_space(agent).n))

    def act(self, observation):
        logits = self.logits[tuple(observation)]
        return (logits + self.rng.gumbel(size=len(logits))).argmax()

    def learn(self, turns, advantages, temperature):
        """One step of natural policy gradient, from an episode's (observation, action) rows."""
        totals, counts = np.zeros((2, *self.logits.shape))
        np.add.at(totals, tuple(turns.T), advantages)
        np.add.at(counts, tuple(turns.T), 1)
        tried = counts > 0
        self.logits += ACTOR_STEP * (totals / (counts + 1) - temperature * self.logits * tried)


def play(env, actors, seed):
    """One episode. Return each agent's (observation, action) rows, and the bits and powers."""
    env.reset(seed=seed)
    turns, slots = {agent: [] for agent in actors}, []
    for agent in env.agent_iter():
        observation, _, _, truncated, info = env.last()
        if info:  # The receiver's tells of the slot just played.
            slots.append((info["bits"], info["cost"]))
        action = None
        if not truncated:
            observation = observation.tolist()
            action = actors[agent].act(observation)
            turns[agent].append([*observation, action])
        env.step(action)
    return {agent: np.array(rows) for agent, rows in turns.items()}, *np.array(slots).T


def learn(env, episodes, seed):
    rng = np.random.default_rng(seed)
    actors = {agent: Actor(env, agent, rng) for agent in env.possible_agents}
    values = np.zeros(actors[RECEIVER].shape)
    budget = BudgetController.for_task(env.task, step_size=0.02, window=env.max_cycles)
    for episode in range(episodes):
        turns, bits, powers = play(env, actors, seed if episode == 0 else None)
        rewards = bits - budget.price * powers
        budget.count(powers)

        states = turns[RECEIVER][:, :-1]
        value = values[tuple(states.T)]
        advantages = (rewards - rewards.mean())[:-1] + DISCOUNT * value[1:] - value[:-1]
        totals, counts = np.zeros((2, *values.shape))
        np.add.at(totals, tuple(states[:-1].T), advantages)
        np.add.at(counts, tuple(states[:-1].T), 1)
        values += totals / (counts + 1 / CRITIC_STEP)
        for agent, actor in actors.items():
            actor.learn(turns[agent][:-1], advantages, FIRST_TEMPERATURE * (1 - episode / episodes))
    return actors


def score(env, actors, seeds):
    """The feasible throughput, which charges for overspending, and the mean power."""
    bits, power = np.mean([play(env, actors, seed)[1:] for seed in seeds], axis=(0, 2))
    return feasible_throughput(env.task, bits, power), power


def main(seed=0, episodes=1500, scored_episodes=200):
    env = TwoAgentEnv(**LINK, memory=0, observation="discrete", fading_bins=32, info_bins=4)
    actors = learn(env, episodes, seed)
    fresh_seeds = range(seed + 1, seed + 1 + scored_episodes)
    bits, power = score(env, actors, fresh_seeds)
    print(f"two agents: {bits:.3f} bits at a mean power of {power:.2f}")

    found = evaluate(discover(seed, adapt_rate=True, **LINK), seed=seed + 1)
    print(f"discover:   {found.feasible_throughput:.3f} bits at a mean power of {found.power:.2f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]))
