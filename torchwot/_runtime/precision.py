"""The one place that chooses the dtype of a solve's n × m arrays. Smaller ones are float64."""

import torch

# Float32 halves the time of a pass, but its noise keeps gaps above about 1e-6 of the scale.
_FLOAT32_DOWN_TO = 3e-5


def working_dtype(points: torch.dtype, tol: float, needs_float64: bool = False) -> torch.dtype:
    """That of the points, unless the solver or the tolerance asks for more.

    With ``tol=0``, only ``atol`` stops a solve. It can be any share of the value, so it too
    gets float64.
    """
    return torch.float64 if needs_float64 or tol < _FLOAT32_DOWN_TO else points


def usable_device(name: str | torch.device) -> torch.device:
    """The device, if this machine can compute on it in float64."""
    try:
        torch.zeros(1, dtype=torch.float64, device=name).item()
    except Exception as error:  # each missing backend raises a type of its own
        reason = str(error).partition("\n")[0].partition(". ")[0]
        raise ValueError(f"the device {str(name)!r} cannot be used: {reason}") from error
    return torch.device(name)
