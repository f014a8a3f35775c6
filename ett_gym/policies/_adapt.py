"""Pickles of 0.4.0 and 0.5.0 look here for the adapters of a user's model."""

from ett_gym.policies._function import __getattr__  # noqa: F401
