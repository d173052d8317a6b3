"""`retune` and `train_tuned`, which live beside the baselines and the learners."""

from harq_gym.agents.codebook_choice import train_tuned
from harq_gym.baselines.retuning import TRIAL_SLOTS, retune, tunable

__all__ = ["TRIAL_SLOTS", "retune", "train_tuned", "tunable"]
