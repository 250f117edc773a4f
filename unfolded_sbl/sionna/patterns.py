"""A resource grid's pilots, as batches of streams that one call of an estimator serves.

Streams that share resource elements form a group, and are fitted together. Groups whose pilots differ only by a shift
along the band and by a common sequence form a batch. If the precoding changes along the band, each bundle of
subcarriers is a group of its own.

Time is counted in symbols, and frequency in bins of the FFT.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import torch
from jaxtyping import Bool, Complex, Int
from torch import Tensor

from .._base.errors import InputError

BLOCK = 12  # subcarriers in a resource block
_SAME = 0.95  # the correlation from which the pilots of two streams are one


@dataclass(frozen=True)
class Batch:
    """G groups of U streams, each with pilots on S symbols and K subcarriers.

    Attributes:
        subcarriers: counted among those in use.
        served: the subcarriers for which each group is estimated.
        code: what each stream sends on each of these resource elements, once the group's `sequence` is divided out.
        sequence: has entries of unit magnitude.
    """

    streams: Int[Tensor, "G U"]
    symbols: Int[Tensor, " S"]
    subcarriers: Int[Tensor, "G K"]
    served: list[slice]
    code: Complex[Tensor, "S K U"]
    sequence: Complex[Tensor, "G S K"]

    def with_group(self, other: "Batch") -> "Batch":
        """With the group of an`other` batch too."""
        streams, subcarriers = (
            torch.cat([self.streams, other.streams]),
            torch.cat([self.subcarriers, other.subcarriers]),
        )
        sequence = torch.cat([self.sequence, other.sequence])
        return Batch(streams, self.symbols, subcarriers, self.served + other.served, self.code, sequence)


def sent_pilots(pilot_pattern: Any) -> Complex[Tensor, "streams symbols subcarriers"]:
    """Of Sionna's pattern. Under another stream's data a pilot is of no use, so it is left out."""
    pilots = pilot_pattern.pilots
    mask = pilot_pattern.mask.bool().flatten(0, 1).to(pilots.device)
    return pilots.new_zeros(mask.shape).masked_scatter(mask, pilots) * mask.all(0)


def batches(
    sent: Complex[Tensor, "streams symbols subcarriers"], bins: Int[Tensor, " subcarriers"], bundle: int | None = None
) -> list[Batch]:
    """Of the pilots `sent` on a grid whose subcarriers in use are these `bins`, so many to a `bundle`."""
    used = (sent != 0).cpu()
    for stream, elements in enumerate(used):
        if elements.any(0).sum() < 2:
            raise InputError(f"stream {stream} needs pilots on at least two subcarriers, where no stream sends data")
    found: list[Batch] = []
    for streams in _groups(used):
        _check_distinct(streams, sent[streams].detach())
        own = used[streams].any(0)
        for served in _bundles(own.any(0), bundle or len(bins)):
            _add(found, _alone(streams, sent[streams], own, served), bins)
    return found


def scheduled(has_pilot: Bool[Tensor, "streams symbols subcarriers"]) -> Bool[Tensor, "streams subcarriers"]:
    """The subcarriers that each stream's pilots sound: those of its comb, but not a resource block that it skips."""
    places, rows = torch.arange(has_pilot.shape[2], device="cpu"), []
    for own in has_pilot.any(1).cpu():
        teeth = places[own]
        period = int((teeth[2:] - teeth[:-2]).median()) if len(teeth) > 2 else len(places)  # teeth may come in pairs
        after = torch.searchsorted(teeth, places).clamp(1, len(teeth) - 1)
        left, right = places - teeth[after - 1], teeth[after] - places
        is_between = (left >= 0) & (right >= 0) & (left + right <= max(BLOCK, 2 * period))
        rows.append(is_between | (left.abs().minimum(right.abs()) < period - 1))
    return torch.stack(rows).to(has_pilot.device)


def positions(symbols: Int[Tensor, " S"]) -> list[float]:
    """Where the pilots show the channel: in the middle of one or two symbols in a row, and at both ends of more."""
    runs = symbols.tensor_split(((symbols.diff() > 1).nonzero()[:, 0] + 1).tolist())
    return [float(place) for run in runs for place in (run[[0, -1]] if len(run) > 2 else [run.double().mean()])]


def _groups(used: Bool[Tensor, "streams symbols subcarriers"]) -> list[list[int]]:
    flat = used.flatten(1).float()
    linked = flat @ flat.T > 0
    for _ in range(len(used).bit_length()):
        linked = linked.float() @ linked.float() > 0
    return [row.nonzero()[:, 0].tolist() for row in linked.unique(dim=0).flip(0)]


def _bundles(has_pilot: Bool[Tensor, " subcarriers"], size: int) -> list[slice]:
    """They cover the band. One with pilots on fewer than two subcarriers joins its neighbour."""
    starts = [start for start in range(0, len(has_pilot), size) if has_pilot[start : start + size].sum() > 1]
    return [slice(*ends) for ends in pairwise([0, *starts[1:], len(has_pilot)])]


def _check_distinct(streams: list[int], sent: Complex[Tensor, "U symbols subcarriers"]) -> None:
    units = sent.flatten(1) / sent.flatten(1).norm(dim=1, keepdim=True)
    if (same := (units @ units.mH).abs().triu(1) > _SAME).any():
        first, second = (streams[index] for index in same.nonzero()[0].tolist())
        raise InputError(
            f"streams {first} and {second} send the same pilots on the same resource elements, so no receiver can tell "
            "them apart; give them other DMRS ports, or other sequences"
        )


def _alone(streams: list[int], sent: Complex[Tensor, "U symbols subcarriers"], used: Tensor, served: slice) -> Batch:
    used = used[:, served]
    symbols, subcarriers = used.any(1).nonzero()[:, 0], used.any(0).nonzero()[:, 0] + served.start
    pilots = sent[:, symbols][..., subcarriers]
    first = pilots[0].detach()
    sequence = first.sgn().where(first != 0, 1)
    code = (pilots * sequence.conj()).permute(1, 2, 0)
    return Batch(torch.tensor([streams], device="cpu"), symbols, subcarriers[None], [served], code, sequence[None])


def _add(found: list[Batch], alone: Batch, bins: Tensor) -> None:
    place = next((place for place, batch in enumerate(found) if _alike(batch, alone, bins)), None)
    if place is None:
        found.append(alone)
    else:
        found[place] = found[place].with_group(alone)


def _alike(batch: Batch, other: Batch, bins: Tensor) -> bool:
    if batch.code.requires_grad or batch.code.shape != other.code.shape:
        return False
    ours, theirs = bins[batch.subcarriers[0]], bins[other.subcarriers[0]]
    is_shifted = torch.equal(batch.symbols, other.symbols) and torch.equal(ours.diff(), theirs.diff())
    return is_shifted and torch.allclose(batch.code, other.code, rtol=0, atol=8 * torch.finfo(batch.code.dtype).eps)
