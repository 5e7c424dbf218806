"""Tensors, annotated with their shapes: B problems, n sources, m targets and d moments."""

from typing import Annotated, Any

import numpy as np
from torch import Tensor

Array = np.ndarray[Any, Any]

PerProblem = Annotated[Tensor, "B"]
PerSource = Annotated[Tensor, "B n"]
PerTarget = Annotated[Tensor, "B m"]
PerPair = Annotated[Tensor, "B n m"]
Moments = Annotated[Tensor, "B n d"]  # or a gradient in them
Tall = Annotated[Tensor, "B n k"]  # a few numbers for each source,
Thin = Annotated[Tensor, "B m k"]  # or for each target
Blocks = Annotated[Tensor, "B n d d"]  # a small matrix for each source; n is 1 if all share it
