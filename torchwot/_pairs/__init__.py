"""Matrices with an entry for each pair (i, j). This package alone knows how they are stored."""

from torchwot._kernels.products import left_product, right_product, sum_over_pairs
from torchwot._pairs.base import Pairs, Plan
from torchwot._pairs.dense import Dense
from torchwot._pairs.distances import pair_distances
from torchwot._pairs.line import LineDistances
from torchwot._pairs.sparse import Sparse
from torchwot._pairs.storage import Storage
from torchwot._pairs.streamed import Exponential, Factored
