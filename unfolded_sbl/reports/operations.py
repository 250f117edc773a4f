"""Counting the arithmetic of a call."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.flop_counter import FlopCounterMode, flop_registry

_ATEN = torch.ops.aten
#: The textbook's operations for each entry of the matrix and of the right-hand side, over the matrix's size.
_FACTORISATIONS = {
    _ATEN.linalg_cholesky_ex: (1 / 3, 0),
    _ATEN.linalg_solve_triangular: (0, 1),
    _ATEN._linalg_solve_ex: (2 / 3, 2),
    _ATEN.linalg_inv_ex: (2, 0),
    _ATEN.linalg_pinv: (14, 0),
    _ATEN._linalg_svd: (14, 0),
    _ATEN._linalg_eigh: (9, 0),
}


def operation_count(call: Callable[[], object]) -> int:
    """Real additions and multiplications in the products, convolutions and factorisations that `call` makes.

    torch's counter knows no factorisation, and takes a complex product for a real one, so both are added to it. It
    sees this thread alone. Do not keep what `call` computes: below a counter, torch's pseudo-inverse is wrong for
    complex numbers.
    """
    formulas = flop_registry | {kernel: _factorisation(*terms) for kernel, terms in _FACTORISATIONS.items()}
    formulas[_ATEN.mv] = lambda matrix, *_, **__: 2 * matrix.numel()
    mapping = {kernel: _in_real_operations(formula) for kernel, formula in formulas.items()}
    with FlopCounterMode(display=False, custom_mapping=mapping) as counter:
        call()
    return counter.get_total_flops()


def _factorisation(of_the_matrix: float, of_the_right_side: float) -> Callable[..., float]:
    def formula(matrix: Tensor, *others: Any, **_: Any) -> float:
        right_side = of_the_right_side * others[0].numel() if of_the_right_side else 0
        return min(matrix.shape[-2:]) * (of_the_matrix * matrix.numel() + right_side)

    return formula


def _in_real_operations(formula: Callable[..., float]) -> Callable[..., int]:
    def counted(first: Tensor, *others: Any, **options: Any) -> int:
        return round(formula(first, *others, **options) * (4 if first.is_complex() else 1))

    counted._get_raw = True  # type: ignore[attr-defined]  # or it would be given shapes, without their types
    return counted
