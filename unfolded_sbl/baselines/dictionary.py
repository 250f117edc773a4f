"""l1 recovery on a dictionary learned from training channels, after Ding and Rao."""

import math

import torch
from torch import Tensor

from .._base.errors import check_count
from ..arrays import Array
from .base import FittedBaseline
from .basis_pursuit import shrink
from .l1 import L1Baseline, lattice_atoms


class LearnedDictionary(FittedBaseline, L1Baseline):
    """Baseline 4. `fit` minimises ½‖H − W D‖² + `penalty` ‖W‖₁ over unit-norm atoms D, for channels of unit norm.

    It starts from the overcomplete DFT, and alternates sparse coding (FISTA) with least squares for D. An atom
    that hardly any channel uses restarts beside a much-used one, so atoms gather where the channels are.
    """

    def __init__(
        self,
        grid_points: int | None = None,
        penalty: float = 0.008,
        rounds: int = 40,
        radius: float = 0.3,
        iterations: int = 200,
    ) -> None:
        super().__init__(radius, iterations)
        check_count("rounds", rounds)
        self.grid_points, self.penalty, self.rounds = grid_points, penalty, rounds

    def learn(self, channels: Tensor, array: Array) -> None:
        norm = math.sqrt(array.antennas)
        channels = (channels / norm).to(torch.complex64)
        atoms = (lattice_atoms(array, self.grid_points, 2.0)[0] / norm).to(channels)
        codes = channels.new_zeros(len(channels), len(atoms))
        for index in range(self.rounds):
            codes = self._code(channels, atoms, codes)
            gram = codes.mH @ codes
            usage = gram.diagonal().real
            anchor = 1e-3 * usage.mean()  # holds unused atoms where they are
            atoms = torch.linalg.solve(
                gram + anchor * torch.eye(len(atoms)).to(gram), codes.mH @ channels + anchor * atoms
            )
            if index < self.rounds // 2:
                misfit = channels - codes @ atoms
                idle = (usage < 0.1 * usage.mean()).nonzero()[: len(channels), 0]
                busy = usage.argsort(descending=True)[: len(idle)]
                worst = misfit[misfit.norm(dim=1).argsort(descending=True)[: len(idle)]]
                atoms[idle], codes[:, idle] = self._split(atoms[busy], worst), 0
            atoms = atoms / atoms.norm(dim=1, keepdim=True)
        self._atoms = atoms * norm

    @staticmethod
    def _split(atoms: Tensor, misfits: Tensor) -> Tensor:
        return atoms + 0.5 * misfits / misfits.norm(dim=1, keepdim=True).clamp(min=1e-12)

    def _code(self, channels: Tensor, atoms: Tensor, codes: Tensor) -> Tensor:
        step = 1 / float(torch.linalg.matrix_norm(atoms, 2)) ** 2
        keep, drive = torch.eye(len(atoms)).to(atoms) - step * atoms @ atoms.mH, step * channels @ atoms.mH
        ahead = codes
        for index in range(12):
            previous, codes = codes, shrink(torch.addmm(drive, ahead, keep), step * self.penalty)
            ahead = codes + index / (index + 3) * (codes - previous)
        return codes

    def atoms(self, array: Array) -> tuple[Tensor, Tensor | None]:
        return self._atoms, None
