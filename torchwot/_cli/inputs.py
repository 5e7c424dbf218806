"""What the commands that take two tables share."""

from argparse import Namespace

from torchwot._io.tables.options import options_for
from torchwot._io.tables.pair import Pair, read_pair
from torchwot._io.tables.table import read_table
from torchwot._runtime.status import warn


def read_tables(arguments: Namespace, cost: str) -> Pair:
    """How the tables were read is shown at once, so that a long solve can be stopped."""
    x_table, y_table = (
        read_table(getattr(arguments, side), options_for(side, vars(arguments), _as_flag))
        for side in "xy"
    )
    pair = read_pair(x_table, y_table, cost)
    print(pair.x.account(), pair.y.account(), sep="\n", flush=True)
    for warning in (*pair.x.warnings, *pair.y.warnings):
        warn(warning, UserWarning)
    return pair


def require_exponent(sigma: float | None) -> None:
    if sigma is not None and sigma > 1:
        raise ValueError(
            "sigma must be <= 1, as it is the CES exponent; for an elasticity of substitution of "
            f"{sigma:g}, use --sigma {1 - 1 / sigma:.6g}"
        )


def _as_flag(option: str) -> str:
    return "--" + option.replace("_", "-")
