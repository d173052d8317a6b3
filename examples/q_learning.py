"""A whole learner in one file: Q-learning in plain torch, under the power budget and any cap.

    python examples/q_learning.py
    harq-gym benchmark hard --algo q_learning:learn    # in this folder

It plays every id, with a grid in place of a continuous power. It has no memory. Copy it to start an
algorithm of your own: `learn` has the signature that a sweep calls.

The task is to deliver the most bits with a mean power of at most `budget`, and perhaps to lose at
most `max_outage` of the packets. A constraint on a mean is not a reward, so each gets a price (a
Lagrange multiplier), and two loops run together:

- Q-learning maximises  bits - power's price * power - a loss's price * losses.
- Dual ascent raises a price while the policy breaks its limit, and lowers it otherwise.

Many independent links are stepped at once. One step of them is a batch of fresh, uncorrelated
transitions, so there is no replay memory and no target network.
"""

import gymnasium as gym
import numpy as np
import torch
from torch import nn

from harq_gym.baselines import optimal
from harq_gym.benchmark import evaluate

BINS = 64  # for an entry of the observation that has none of its own
GRID = 32  # the actions that stand for a continuous one
CAP_MARGIN = 0.85  # A missed cap scores 0, so the learner aims at this share of it.
HIGHEST_PRICES = torch.tensor([10, 10_000])  # If both limits cannot be met, the cap comes first.


class QNetwork(nn.Module):
    """From observations to the bits, power and losses that follow each action.

    The three are learned apart, and priced only when an action is chosen. The policy then answers
    a change of `prices` at once, which keeps dual ascent from overshooting.

    Each entry of the observation lies in [0, 1]. Decoding succeeds or fails sharply from one bin to
    the next, so each bin gets its own embedding. A network on the raw numbers blurs those edges.
    Most of the choice rests on the first two entries, so that pair also has a direct path.
    """

    aids = ()  # It uses none of the package's features, calibration or price.

    def __init__(self, sizes, actions, width=64):
        super().__init__()
        self.actions = actions
        self.prices = torch.tensor([0.25, 0.25])  # guesses, for the whole budget and for a loss
        bins = torch.tensor(sizes)
        self.last_bins, self.offsets = bins - 1, bins.cumsum(0) - bins
        self.embedding = nn.EmbeddingBag(sum(sizes), width, mode="sum")
        self.head = nn.Sequential(nn.ReLU(), nn.Linear(width, 3 * len(actions)))
        nn.init.normal_(self.embedding.weight, std=0.1)
        self.direct = nn.Parameter(torch.zeros(*sizes[:2], 3 * len(actions)))

    def forward(self, observations):
        """Of shape (links, 3, actions)."""
        bins = (torch.as_tensor(observations) * self.last_bins).round().long()
        shared = self.head(self.embedding(bins + self.offsets))
        return (shared + self.direct[bins[:, 0], bins[:, 1]]).unflatten(1, (3, -1))

    def greedy(self, values):
        bits, power, losses = values.detach().unbind(1)
        return (bits - self.prices[0] * power - self.prices[1] * losses).argmax(dim=1)

    @torch.no_grad()
    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        """The greedy action, in the form that `evaluate` and Stable-Baselines3 use."""
        choices = self.greedy(self(np.atleast_2d(observation))).numpy()
        return self.actions[choices.reshape(np.shape(observation)[:-1])], None


def listed_actions(space):
    if isinstance(space, gym.spaces.Discrete):
        return space.start + np.arange(space.n)
    if isinstance(space, gym.spaces.Box) and space.shape == (1,) and space.is_bounded():
        return np.linspace(space.low, space.high, GRID)
    raise ValueError(f"Q-learning needs discrete actions, or one bounded number; got {space}")


def learn(env_id, env_kwargs, seed, total_slots=4_000_000, gamma=0.9, learning_rate=0.02):
    """Return a policy that has learned from at most `total_slots`, summed over the links."""
    torch.manual_seed(seed)
    single = gym.make(env_id, **env_kwargs)
    actions, task = listed_actions(single.action_space), getattr(single.unwrapped, "task", None)
    if task is None or not isinstance(single.observation_space, gym.spaces.Box):
        raise ValueError("the network needs a harq-gym id, whose observation is a box in [0, 1]")
    sizes = getattr(task.observer, "sizes", [None] * len(task.observer.names))
    network = QNetwork([size or BINS for size in sizes], actions)
    if task.max_outage is None:
        network.prices[1] = 0

    links = min(max(total_slots // 2000, 16), 2048)
    steps, each = total_slots // links, torch.arange(links)
    optimizer = torch.optim.Adam(network.parameters(), learning_rate)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, steps)
    # The task never ends, so there are no episodes, and no terminal states to handle.
    env = gym.make_vec(env_id, links, max_episode_steps=-1, **env_kwargs)
    observations, _ = env.reset(seed=seed)
    explorers = links // 2  # The other links play greedily, and show what the policy does.
    excess = torch.zeros(2)
    for step in range(steps):
        done = step / steps

        # Act: choose an action for each link.
        values = network(observations)
        choices = network.greedy(values)
        exploring = torch.nonzero(torch.rand(explorers) > 0.8 * done)[:, 0]
        choices[exploring] = torch.randint(len(actions), exploring.shape)
        observations, _, _, _, info = env.step(actions[choices.numpy()])

        # The environment's reward has a fixed price, so we read its parts. These scales keep them
        # near 1 at any SNR. Power and losses count from their limits.
        cap = CAP_MARGIN * (task.max_outage or 1)
        losses = info["outage"] - cap * info["packet_done"] if task.max_outage else np.zeros(links)
        parts = [info["bits"] / task.bits_scale, info["cost"] / task.budget - 1, losses]
        parts = torch.tensor(np.column_stack(parts)).float()

        # Learn: move each chosen action's values toward their one-step targets. Only differences
        # between values matter, so the mean is taken out, which keeps them small.
        with torch.no_grad():
            future = network(observations)
            future = future[each, :, network.greedy(future)]
            targets = parts + gamma * (future - future.mean(dim=0))
        loss = nn.functional.mse_loss(values[each, :, choices], targets)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()

        # Dual ascent, on a running mean of the relative excess over each limit. It waits until the
        # policy has learned enough for that to mean something, and its steps shrink at the end.
        excess += 0.1 * (parts[explorers:, 1:].mean(dim=0) / torch.tensor([1, cap]) - excess)
        if done > 0.2:
            network.prices *= torch.exp(0.03 * min(5 * (1 - done), 1) * excess.clamp(max=1))
            network.prices.clamp_(max=HIGHEST_PRICES)
    return network


if __name__ == "__main__":
    torch.set_num_threads(1)  # fastest for a network this small
    env_id, env_kwargs = "HarqGym/Power-v0", {"snr_db": 10}
    policy = learn(env_id, env_kwargs, seed=0)

    # Score on channels that training never met. Feasible throughput charges for overspending.
    scores = evaluate(policy, env_id, env_kwargs=env_kwargs, seed=1, slots=4_000_000)
    best = optimal(env_id, **env_kwargs).throughput
    print(f"mean power {scores.power:.2f}, with a budget of {scores.budget:g}")
    print(f"{scores.feasible_throughput / best:.1%} of the optimum, which is {best:.3f} bits")
