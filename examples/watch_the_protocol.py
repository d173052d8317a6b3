"""Play the paper's protocol on one link, and print its last slots."""

import gymnasium as gym

from harq_gym.baselines import solve

paper = solve("threshold", snr_db=10, combining="inr", max_attempts=2, levels=2)
env = gym.make(paper.env_id, render_mode="ansi", **paper.env_kwargs)
observation, _ = env.reset(seed=0)
bits, slots, truncated = 0.0, 0, False
while not truncated:
    action, _ = paper.predict(observation, deterministic=True)
    observation, _, _, truncated, info = env.step(action)
    bits, slots = bits + info["bits"], slots + 1

print(env.render())
print(f"{bits / slots:.3f} bits over {slots} slots, against {paper.throughput:.3f} by analysis")
