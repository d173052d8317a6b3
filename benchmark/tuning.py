"""`retune` and `train_tuned`, which live beside the baselines and the learners."""

from harq_gym.agents.feedback.codebook_choice import train_tuned
from harq_gym.baselines.feedback.retuning import TRIAL_SLOTS, retune, tunable

__all__ = ["TRIAL_SLOTS", "retune", "train_tuned", "tunable"]
