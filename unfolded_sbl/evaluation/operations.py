"""Counting the arithmetic of a call."""

import math
from typing import Any

from torch.utils._python_dispatch import TorchDispatchMode


class Operations(TorchDispatchMode):
    """Real additions and multiplications in matrix products and factorisations, by the textbook counts."""

    def __init__(self) -> None:
        super().__init__()
        self.total = 0.0

    def __torch_dispatch__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        with self:
            if (parts := function.decompose(*arguments, **options or {})) is not NotImplemented:
                return parts
        result, name = function(*arguments, **options or {}), function.overloadpacket.__name__.lstrip("_")
        if name in ("mm", "bmm", "addmm", "baddbmm", "mv"):
            terms = result.numel() * arguments[name.endswith(("addmm", "addbmm"))].shape[-1]
        elif name in _CUBIC:
            matrix, (cubed, by_column) = arguments[0], _CUBIC[name]
            terms = min(matrix.shape[-2:]) * (cubed * matrix.numel() + (by_column and by_column * arguments[1].numel()))
        else:
            return result
        self.total += math.ceil(terms) * (8 if arguments[0].is_complex() else 2)
        return result


#: Terms for each entry of the matrix, and of the right-hand side, over the matrix's size.
_CUBIC = {
    "linalg_cholesky_ex": (1 / 6, 0),
    "linalg_solve_triangular": (0, 0.5),
    "linalg_solve_ex": (1 / 3, 1),
    "linalg_inv_ex": (1, 0),
    "linalg_pinv": (7, 0),
    "linalg_svd": (7, 0),
    "linalg_eigh": (4.5, 0),
}
