# Settings for RL Zoo. Calibrate the model that it saves:
# python -m rl_zoo3.train --algo ppo --env ETT/ScalarPriced-v0 --gym-packages ett_gym --conf-file examples/rl_zoo.yml
ETT/Scalar-v0: &settings
  policy: MlpPolicy
  n_timesteps: 300000
  n_envs: 16
  n_steps: 400
  batch_size: 800
  n_epochs: 4
  learning_rate: 0.001
  gamma: 0.98
  gae_lambda: 0.9
ETT/ScalarPriced-v0: *settings
