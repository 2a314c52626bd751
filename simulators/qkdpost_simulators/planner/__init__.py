"""The planner: which settings give the most key on a channel. See docs/planning.md.

>>> problem = Problem(block={"key_detections": 1e6}, channel={"distance_km": 50})
>>> plan = optimize(problem)
>>> plan.method, 0 < plan.rate < asymptotic_rate(problem)
('guarded', True)
"""

from qkdpost_simulators.planner.fit import Fit, fit_channel
from qkdpost_simulators.planner.limit import asymptotic_rate
from qkdpost_simulators.planner.plan import Plan, optimize
from qkdpost_simulators.planner.problem import Problem

__all__ = ["Fit", "Plan", "Problem", "asymptotic_rate", "fit_channel", "optimize"]
