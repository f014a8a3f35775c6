"""The sensor's steady-state Kalman filter."""

from ett_gym._support import Array
from ett_gym.loop._plant import predicted
from ett_gym.problem import Loop


def filtered(problem: Loop, s: Array, u: Array, y: Array | None) -> Array:
    """s_k, from s_{k−1}, u_{k−1} and y_k. Without a sensor y_k is the state itself.

    With no sample it is the prediction.
    """
    if y is None:
        return predicted(problem, s, [u])
    if problem.sensor is None or (gain := problem.kalman_gain) is None:
        return y
    prediction = predicted(problem, s, [u])
    return prediction + gain.dot(y - problem.sensor.output_matrix.dot(prediction))
