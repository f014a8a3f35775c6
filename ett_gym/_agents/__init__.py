"""What counts as a policy, and how other libraries' models are run."""

from ett_gym._agents import models, training_wrappers
from ett_gym._agents._policy import Policy, is_policy
from ett_gym._agents.evaluation_mode import EvaluationMode
