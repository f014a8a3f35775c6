"""Sending a user's object to a process that is no fork of the caller.

This imitates the caller, and no imitation is complete. So it is used only where a user asks for a
cluster, or for several workers where forking is not safe. Do not extend it.
"""

from ett_gym._workers.shipping.payloads import OutdatedModule, Payload
