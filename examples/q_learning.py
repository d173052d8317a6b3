"""A whole learner in one file: Q-learning in plain torch, under the power budget.

    python examples/q_learning.py

It plays ``Power-v0`` and ``Feedback-v0``. Copy it to start an algorithm of your own.
`learn` has the signature that a sweep calls, so a sweep can name it as ``"q_learning:learn"``.

The task is to deliver the most bits with a mean power of at most `budget`. A constraint on a mean
is not a reward, so power gets a price (a Lagrange multiplier), and two loops run together:

- Q-learning maximises  bits - price * (power - budget).
- Dual ascent raises the price while the policy overspends, and lowers it while it underspends.

Thousands of independent links are stepped at once. One step of them is a batch of fresh,
uncorrelated transitions, so there is no replay memory and no target network.
"""

import math

import gymnasium as gym
import torch
from torch import nn

from harq_gym.baselines import optimal
from harq_gym.benchmark import evaluate


class QNetwork(nn.Module):
    """From observations, of shape (links, entries), to action values, of shape (links, levels).

    The entries are the attempt, the channel's gain and how much of the packet has arrived. Each
    is quantized and shown as bin / (bins - 1). Decoding succeeds or fails sharply from one bin to
    the next, so each bin gets its own embedding. A network on the raw numbers blurs those edges.
    Most of the choice rests on the attempt and the gain, so that pair also has a direct path.

    What a level costs in this slot is known, so it is subtracted and not learned. The policy then
    answers a change of `price` at once, which keeps dual ascent from overshooting.
    """

    def __init__(self, task, price, width=64):
        super().__init__()
        self.price = price
        self.costs = torch.tensor(task.actions.powers / task.rate).float()  # by (attempt, level)
        bins = torch.tensor(task.observer.sizes)
        self.last_bins, self.offsets = bins - 1, bins.cumsum(0) - bins
        self.embedding = nn.Embedding(int(bins.sum()), width)
        self.head = nn.Sequential(nn.ReLU(), nn.Linear(width, task.levels))
        nn.init.normal_(self.embedding.weight, std=0.1)
        self.direct = nn.Parameter(torch.zeros(*task.observer.sizes[:2], task.levels))

    def forward(self, observations):
        bins = (torch.as_tensor(observations) * self.last_bins).round().long()
        attempt, gain = bins[..., 0], bins[..., 1]
        shared = self.head(self.embedding(bins + self.offsets).sum(dim=-2))
        return shared + self.direct[attempt, gain] - self.price * self.costs[attempt]

    @torch.no_grad()
    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        """The greedy action, in the form that `evaluate` and Stable-Baselines3 use."""
        return self(observation).argmax(dim=-1).numpy(), None


def learn(env_id, env_kwargs, seed, steps=2000, links=2048, gamma=0.9, learning_rate=0.02):
    """Return a policy that has learned from `steps` slots on each of `links` links."""
    torch.manual_seed(seed)
    # The task never ends, so there are no episodes, and no terminal states to handle.
    env = gym.make_vec(env_id, links, max_episode_steps=-1, **env_kwargs)
    task = env.unwrapped.task
    network = QNetwork(task, price=0.25 * task.rate / task.budget)  # a guess, in bits per power
    optimizer = torch.optim.Adam(network.parameters(), learning_rate)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, steps)

    explorers = links // 2  # The other links play greedily, and show what the policy spends.
    observations, _ = env.reset(seed=seed)
    for step in range(steps):
        done = step / steps

        # Act: choose a power level for each link.
        values = network(observations)
        actions = values.argmax(dim=1)
        exploring = torch.nonzero(torch.rand(explorers) > 0.8 * done)[:, 0]
        actions[exploring] = torch.randint(task.levels, exploring.shape)
        observations, _, _, _, info = env.step(actions.numpy())

        # The environment's reward has a fixed price. Ours is made from its parts, at our price.
        # Dividing by the packet's rate keeps it near 1 at any SNR.
        rewards = (info["bits"] - network.price * (info["cost"] - task.budget)) / task.rate

        # Learn: move each chosen action's value toward its one-step target. Only differences
        # between values matter, so the mean is taken out, which keeps them small.
        with torch.no_grad():
            future = network(observations).amax(dim=1)
            targets = torch.as_tensor(rewards).float() + gamma * (future - future.mean())
        loss = nn.functional.mse_loss(values.gather(1, actions[:, None])[:, 0], targets)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()

        # Dual ascent. It waits until the policy has learned enough for its power to mean
        # something. Its steps are relative, so that they suit any SNR.
        if done > 0.2:
            excess = info["cost"][explorers:].mean() / task.budget - 1
            network.price *= math.exp(0.03 * min(excess, 1))

    # A greedy policy's power jumps as the price moves, so dual ascent ends on either side of the
    # budget. Overspending costs far more of the score, so step to the other side.
    while mean_power(env, network) > task.budget:
        network.price *= 1.005
    return network


def mean_power(env, policy, steps=64):
    """What a policy spends in a slot, measured by playing it on every link."""
    observations, total = env.reset()[0], 0
    for _ in range(steps):
        observations, _, _, _, info = env.step(policy.predict(observations)[0])
        total += info["cost"].mean()
    return total / steps


if __name__ == "__main__":
    torch.set_num_threads(1)  # fastest for a network this small
    env_id, env_kwargs = "HarqGym/Power-v0", {"snr_db": 10}
    policy = learn(env_id, env_kwargs, seed=0)

    # Score on channels that training never met. Feasible throughput charges for overspending.
    scores = evaluate(policy, env_id, env_kwargs=env_kwargs, seed=1, slots=4_000_000)
    best = optimal(env_id, **env_kwargs).throughput
    print(f"mean power {scores.power:.2f}, with a budget of {scores.budget:g}")
    print(f"{scores.feasible_throughput / best:.1%} of the optimum, which is {best:.3f} bits")
