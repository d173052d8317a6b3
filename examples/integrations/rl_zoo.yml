# PPO settings for RL Zoo, sized for runs of a few seconds. Raise -n for better policies.
#
#   python -m rl_zoo3.train --algo ppo --env HarqGym/Power-v0 --gym-packages harq_gym \
#       --conf-file examples/integrations/rl_zoo.yml --log-folder runs/zoo

HarqGym/Power-v0: &ppo
  policy: MlpPolicy
  n_timesteps: 32768
  n_envs: 16
  n_steps: 64
  batch_size: 256
  n_epochs: 5
  learning_rate: lin_0.01
  # A slot affects only the rest of its packet, so a short horizon loses little and cuts noise.
  gamma: 0.8
  gae_lambda: 0.5
  ent_coef: 0.02
  # Observations are in [0, 1] already. Left alone, the saved model can go straight to `evaluate`.
  normalize:
    norm_obs: false
    norm_reward: true

HarqGym/Feedback-v0: *ppo

HarqGym/PowerContinuous-v0:
  <<: *ppo
  n_timesteps: 65536
  ent_coef: 0.0
  policy_kwargs: "dict(log_std_init=-1)"
