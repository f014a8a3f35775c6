"""Turning a user's function, object or model into a policy that can be scored.

``adapt.as_policy`` is the way in. The triggers themselves are in the folder above.
"""
