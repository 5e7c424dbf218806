"""The Newton system of a transport problem in three forms, and the steps that are built on it."""

from torchwot._linalg.system import Curvature, MarginalBlock, Marginals, Residual, Step, System
