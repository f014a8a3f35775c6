"""Whether any policy can meet an objective: proofs, witnesses, remedies and the report.

This package is for ett-gym's own use. ``ett_gym.analysis`` has its public names.
"""

from ett_gym.checker._check import check, describe_plant, feasibility, needs_no_packets
from ett_gym.checker._cost_check import CostReport, describe_cost_problem, why_no_least_cost
from ett_gym.checker._proofs import infeasibility_proofs
from ett_gym.checker._remedy import Remedy
from ett_gym.checker._report import LinkReport, Report, SetReport
from ett_gym.checker._suggest import always_limit, suggest
