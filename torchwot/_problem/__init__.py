"""A batch of problems in the one form that solvers, certificates and gradients know."""

from torchwot._problem.clouds import Clouds, fill_padding, padding_index, read_clouds
from torchwot._problem.convex import CostTerm, MomentConstraint, NormTerm, QuadraticTerm, Tangent
from torchwot._problem.functions import ConvexFunction, QuadraticForm, UserFunction
from torchwot._problem.objective import Embedding, LinearTerm
from torchwot._problem.problem import Problem
from torchwot._problem.setup import build_problem, rebuilt_in_float64
from torchwot._problem.terms import Terms
