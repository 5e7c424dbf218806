"""The proof of accuracy. It trusts no solver."""

from torchwot._certify.certificate import Candidates, Certificate, Dual, DualPoint, certify
from torchwot._certify.stopping import Schedule, SolverResult, StoppingCriteria
