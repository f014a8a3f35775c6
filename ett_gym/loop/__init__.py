"""The loop in plain NumPy: the model to read, and the two ends of a link to run anywhere.

One step, in the user's own coordinates and with the file that holds each line::

    y_k     = C x_k + w_k, or x_k without a sensor                        _plant.py
    s_k     = the Kalman filter's estimate of x_k, or x_k                 _sensor.py
    t_k     = whether the policy sends s_k                                _transmitter.py
    r_k     = t_k, if the link delivers                                   _link.py
    x̂⁺_k    = s_k if r_k, else x̂_k;   u_k = L x̂⁺_k;   x̂_{k+1} = M x̂⁺_k   _controller.py
    x_{k+1} = A x_k + Q u_k + v_k                                         _plant.py

With a delay d, a packet is used d steps after it was sent. The environments run a compiled form of
the same equations, and the tests hold the two together.

The other files are for a real link. The controller's receipts (_receipt.py) correct the
transmitter's picture of it (_mirror.py), its filter (_history.py) and its count of the steps
(_clock.py). With a set point, the control law acts on the deviation from it (_set_point.py).
"""

from ett_gym.loop._controller import Controller
from ett_gym.loop._model_check import ModelCheck
from ett_gym.loop._packet import OrderError, Packet
from ett_gym.loop._receipt import Receipt
from ett_gym.loop._rollout import rollout
from ett_gym.loop._trajectory import Trajectory
from ett_gym.loop._transmitter import Transmitter

__all__ = [
    "Controller",
    "ModelCheck",
    "OrderError",
    "Packet",
    "Receipt",
    "Trajectory",
    "Transmitter",
    "rollout",
]
