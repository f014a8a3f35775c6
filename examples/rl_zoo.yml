# Settings for RL Zoo, which trains on the plain reward:
# python -m rl_zoo3.train --algo ppo --env ETT/Scalar-v0 --gym-packages ett_gym --conf-file examples/rl_zoo.yml
ETT/Scalar-v0:
  policy: MlpPolicy
  n_timesteps: 300000
  n_envs: 16
  n_steps: 400
  batch_size: 800
  n_epochs: 4
  learning_rate: 0.001
  gamma: 0.98
  gae_lambda: 0.9
