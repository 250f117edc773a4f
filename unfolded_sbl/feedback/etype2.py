"""The enhanced Type II codebook of Release 16: TS 38.214, 5.2.2.2.5, for rank 1."""

import math
from typing import NamedTuple

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from .._base.errors import InputError, check_count
from ..arrays import Array
from .fields import Fields, subset_index, subset_members, width_for
from .ports import Ports
from .report import Report
from .vectors import phase_of

# Table 5.2.2.2.5-1: L, p and β of each paramCombination.
COMBINATIONS = {
    1: (2, 1 / 4, 1 / 4),
    2: (2, 1 / 4, 1 / 2),
    3: (4, 1 / 4, 1 / 4),
    4: (4, 1 / 4, 1 / 2),
    5: (4, 1 / 4, 3 / 4),
    6: (4, 1 / 2, 1 / 2),
    7: (6, 1 / 4, 1 / 2),
    8: (6, 1 / 4, 3 / 4),
}
_LEAST_PORTS = {2: 4, 4: 8, 6: 32}  # for each L, by 5.2.2.2.5
_MOST_SUBBANDS = 19  # above this, the specification draws the taps from a window
_REFERENCE_LEVELS = 16  # Table 5.2.2.2.5-2: level k is 2^((k − 15) / 4), and 0 is reserved
_AMPLITUDE_LEVELS = 8  # Table 5.2.2.2.5-3: level k is 2^((k − 7) / 2)
_PHASES = 16
_REFINEMENTS = 8  # of the subbands' phases; together they add about 0.01 of SGCS, and more add nothing


class _Coefficients(NamedTuple):
    """The quantised coefficients of M taps, each on L beams of the first polarisation and then of the second."""

    taps: Int[Tensor, "B M"]
    kept: Bool[Tensor, "B M 2L"]
    strongest: Int[Tensor, " B"]  # its place among the 2L of tap 0
    reference: Int[Tensor, " B"]  # the level of the polarisation without the strongest
    amplitudes: Int[Tensor, "B M 2L"]
    phases: Int[Tensor, "B M 2L"]


class ETypeII(Report):
    """3GPP eType II: L orthogonal DFT beams and M delay taps, with at most K of their 2 L M coefficients.

    The bits are i₁,₁, i₁,₂, i₁,₆, i₁,₇, i₁,₈, i₂,₃, i₂,₄ and i₂,₅ in that order, with the widths of TS 38.212,
    6.3.2.1.2, for K coefficients. They are not sorted into that section's groups of priority.

    The specification leaves open how a user chooses its report. `encode` takes the strongest beams, taps and
    coefficients. Then it turns the phase of each subband towards that choice, and chooses taps and coefficients again.

    Args:
        array: a panel or a line of Table 5.2.2.2.1-2, with two polarisations, in any order of its elements.
        subbands: N₃, up to 19.
        combination: paramCombination-r16, from 1 to 8. It sets L, M and K.
    """

    def __init__(self, array: Array, subbands: int, combination: int) -> None:
        super().__init__(array, subbands)
        check_count("the number of subbands of eType II", subbands, _MOST_SUBBANDS)
        self.combination = check_count("combination", combination, len(COMBINATIONS))
        self._ports = Ports(array)
        self._beam_count, tap_share, kept_share = COMBINATIONS[self.combination]
        if array.antennas < (least := _LEAST_PORTS[self._beam_count]):
            raise InputError(
                f"TS 38.214 allows combination {combination} only with at least {least} ports, not {array.antennas}"
            )
        self._tap_count = math.ceil(tap_share * self.subbands)
        coefficients = 2 * self._beam_count * self._tap_count
        self._most_kept = math.ceil(kept_share * coefficients)
        self._beam_sets = math.comb(self._ports.places, self._beam_count)
        self._tap_sets = math.comb(self.subbands - 1, self._tap_count - 1)
        self._fields = Fields(
            rotation=(1, width_for(math.prod(self._ports.oversampling))),
            beams=(1, width_for(self._beam_sets)),
            taps=(1, width_for(self._tap_sets)),
            bitmap=(coefficients, 1),
            strongest=(1, width_for(self._most_kept)),
            reference=(1, width_for(_REFERENCE_LEVELS)),
            amplitudes=(self._most_kept - 1, width_for(_AMPLITUDE_LEVELS)),
            phases=(self._most_kept - 1, width_for(_PHASES)),
        )
        self.bits = self._fields.bits

    def _encode(self, vectors: Complex[Tensor, "B N S"]) -> Bool[Tensor, "B bits"]:
        gains = self._by_rotation(self._ports.beam_gains(vectors))
        power, beams = gains.abs().square().sum((3, 4)).topk(self._beam_count, dim=2)
        rotation = power.sum(2).argmax(1)
        rows = torch.arange(len(vectors), device=vectors.device)
        beams = beams[rows, rotation].sort(1).values
        gains = gains[rows[:, None], rotation[:, None], beams].transpose(1, 2).flatten(1, 2)
        coefficients = self._search(gains)
        return self._fields.pack(
            rotation=rotation, beams=subset_index(beams, self._ports.places), **self._as_fields(coefficients)
        )

    def _decode(self, bits: Bool[Tensor, "B bits"]) -> Complex[Tensor, "B N S"]:
        fields = self._fields.unpack(bits)
        self._check(fields)
        beams = subset_members(fields["beams"][:, 0], self._ports.places, self._beam_count)
        responses = self._by_rotation(self._ports.beams[None].to(bits.device))[0, fields["rotation"], beams]
        gains = self._gains(self._from_fields(fields)).unflatten(1, (2, -1))
        return self._ports.to_elements(responses.mT[:, None] @ gains)

    def _by_rotation(self, values: Tensor) -> Tensor:
        """From [B, O₁n₁ + q₁, O₂n₂ + q₂, ...] to [B, O₂q₁ + q₂, N₁n₂ + n₁, ...]."""
        first, second = self._ports.sides
        split = values.unflatten(2, (second, -1)).unflatten(1, (first, -1))
        return split.movedim((2, 4, 3, 1), (1, 2, 3, 4)).flatten(3, 4).flatten(1, 2)

    def _search(self, gains: Complex[Tensor, "B 2L S"]) -> _Coefficients:
        """The coefficients that best describe each subband's `gains` on the chosen beams, up to its phase."""
        strongest = gains.abs().square().sum(2).argmax(1)
        turns = phase_of(gains.take_along_dim(strongest[:, None, None], 1)).conj()
        for _ in range(_REFINEMENTS):
            reported = self._gains(self._quantise(gains * turns))
            turns = phase_of((gains.conj() * reported).sum(1, keepdim=True))
        return self._quantise(gains * turns)

    def _quantise(self, gains: Complex[Tensor, "B 2L S"]) -> _Coefficients:
        taps, values = self._strongest_taps(gains)
        strongest = values[:, 0].abs().argmax(1)
        values = values / values[:, 0].gather(1, strongest[:, None])[..., None]
        sizes = values.abs()
        order = sizes.flatten(1).scatter(1, strongest[:, None], math.inf).topk(self._most_kept).indices
        kept = torch.zeros_like(sizes, dtype=torch.bool).flatten(1).scatter(1, order, True).reshape(sizes.shape)

        weaker = self._weaker_polarisation(strongest)
        largest_weaker = (sizes * (kept & weaker)).amax((1, 2))
        reference = 1 + _nearest(largest_weaker, _reference_levels(sizes)[1:])
        scales = torch.where(weaker, _reference_levels(sizes)[reference, None, None], 1)
        amplitudes = _nearest(sizes / scales, _amplitude_levels(sizes))
        # A coefficient below half of the least amplitude is better left out.
        kept &= sizes / scales > _amplitude_levels(sizes)[0] / 2
        phases = (-values.angle() * _PHASES / (2 * math.pi)).round().long() % _PHASES
        return _Coefficients(taps, kept, strongest, reference, amplitudes, phases)

    def _strongest_taps(self, gains: Complex[Tensor, "B 2L S"]) -> tuple[Int[Tensor, "B M"], Complex[Tensor, "B M 2L"]]:
        """The M taps with the most power, counted from that of the strongest coefficient, and their coefficients."""
        spectrum = torch.fft.ifft(gains).mT
        first = spectrum.abs().amax(2).argmax(1, keepdim=True)
        shifted = (first + torch.arange(self.subbands, device=gains.device)) % self.subbands
        spectrum = spectrum.take_along_dim(shifted[..., None], 1)
        power = spectrum.abs().square().sum(2)
        power[:, 0] = math.inf
        taps = power.topk(self._tap_count).indices.sort(1).values
        return taps, spectrum.take_along_dim(taps[..., None], 1)

    def _weaker_polarisation(self, strongest: Int[Tensor, " B"]) -> Bool[Tensor, "B 1 2L"]:
        polarisations = torch.arange(2 * self._beam_count, device=strongest.device) // self._beam_count
        return polarisations != polarisations[strongest, None, None]

    def _gains(self, coefficients: _Coefficients) -> Complex[Tensor, "B 2L S"]:
        """The weight of each beam on each subband: the conjugate of the sums in Table 5.2.2.2.5-5."""
        angles = coefficients.phases.float() * (-2 * math.pi / _PHASES)
        reference = _reference_levels(angles)[coefficients.reference, None, None]
        scales = torch.where(self._weaker_polarisation(coefficients.strongest), reference, 1)
        sizes = coefficients.kept * scales * _amplitude_levels(angles)[coefficients.amplitudes]
        cycles = coefficients.taps[..., None] * torch.arange(self.subbands).to(angles) / self.subbands
        return torch.polar(sizes, angles).mT @ torch.exp(-2j * math.pi * cycles)

    def _reported(self, kept: Bool[Tensor, "B M 2L"], strongest: Int[Tensor, " B"]) -> Int[Tensor, "B others"]:
        """The places of the kept coefficients but the strongest, in order. Any room left holds places not kept."""
        rank = (~kept).flatten(1).long().scatter(1, strongest[:, None], 2)
        return rank.argsort(dim=1, stable=True)[:, : self._most_kept - 1]

    def _as_fields(self, coefficients: _Coefficients) -> dict[str, Tensor]:
        kept = coefficients.kept
        places = self._reported(kept, coefficients.strongest)
        return {
            "taps": subset_index(coefficients.taps[:, 1:] - 1, self.subbands - 1),
            "bitmap": kept,
            "strongest": kept[:, 0].cumsum(1).gather(1, coefficients.strongest[:, None]) - 1,
            "reference": coefficients.reference,
            "amplitudes": (coefficients.amplitudes * kept).flatten(1).gather(1, places),
            "phases": (coefficients.phases * kept).flatten(1).gather(1, places),
        }

    def _from_fields(self, fields: dict[str, Tensor]) -> _Coefficients:
        bitmap = fields["bitmap"]
        kept = bitmap.unflatten(1, (self._tap_count, -1)) > 0
        strongest = (kept[:, 0].cumsum(1) <= fields["strongest"]).sum(1)
        places = self._reported(kept, strongest)
        # The strongest coefficient is not sent. It has the highest amplitude and the phase 0.
        amplitudes = torch.full_like(bitmap, _AMPLITUDE_LEVELS - 1).scatter(1, places, fields["amplitudes"])
        phases = torch.zeros_like(bitmap).scatter(1, places, fields["phases"])
        later_taps = 1 + subset_members(fields["taps"][:, 0], self.subbands - 1, self._tap_count - 1)
        taps = torch.nn.functional.pad(later_taps, [1, 0])
        reference = fields["reference"][:, 0]
        return _Coefficients(taps, kept, strongest, reference, amplitudes.view_as(kept), phases.view_as(kept))

    def _check(self, fields: dict[str, Tensor]) -> None:
        on_first_tap = fields["bitmap"][:, : 2 * self._beam_count].sum(1, keepdim=True)
        faults = {
            "the index of the beams is out of range": fields["beams"] >= self._beam_sets,
            "the index of the taps is out of range": fields["taps"] >= self._tap_sets,
            "the bitmap keeps too many coefficients": fields["bitmap"].sum(1, keepdim=True) > self._most_kept,
            "the strongest coefficient is not in the bitmap": fields["strongest"] >= on_first_tap,
            "the reference amplitude is the reserved one": fields["reference"] == 0,
        }
        for fault, rows in faults.items():
            if rows.any():
                raise InputError(f"row {int(rows.nonzero()[0, 0])} of bits is no eType II report: {fault}")


def _reference_levels(like: Tensor) -> Float[Tensor, " levels"]:
    return 2 ** (torch.arange(1 - _REFERENCE_LEVELS, 1).to(like) / 4)


def _amplitude_levels(like: Tensor) -> Float[Tensor, " levels"]:
    return 2 ** (torch.arange(1 - _AMPLITUDE_LEVELS, 1).to(like) / 2)


def _nearest(values: Tensor, levels: Float[Tensor, " levels"]) -> Tensor:
    return (values[..., None] - levels).abs().argmin(-1)
