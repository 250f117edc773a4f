"""From captures to a site. Each part of it is kept only if it predicts pilots that no fit has seen."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn
from tqdm import tqdm

from .._base.errors import InputError
from .._base.linalg import mean_power
from ..checks.holdout import SHARE, HeldOut, can_hold_out, hold_out, holding_out
from ..model.estimate import Estimate
from ..model.measurement import Measurement
from ..model.whitening import white_parts
from ..sbl.blocks.classical.steps import SignOrNewtonStep
from ..sbl.network import UnfoldedSBL
from .covariance import Snapshots, has_linear_estimate, learn_covariance, linear_estimate, snapshots
from .delays import rough_delays, through_delays, undelayed
from .estimator import through_gains
from .gains import nearest_to_ideal, refine, unexplained
from .site import Site

_FEWEST, _ENOUGH, _MOST = 5, 40, 2000  # captures
_PART_ENTRIES = 2**22
_COARSE, _FINE = ((3, 24), (8, 8)), 8  # so many paths for at most so many rounds; then rounds of the model itself


@dataclass(frozen=True)
class Calibration:
    """What `calibrate` found. It prints as one line.

    Attributes:
        before, after: the error of held-out pilots as a share of their power, without the site and with it. Noise
            is part of both.
        fitted, checked: how many captures gave the site, and how many others gave those errors.
        warnings: why the site may not serve other users.
    """

    site: Site
    before: float
    after: float
    fitted: int
    checked: int
    warnings: tuple[str, ...]

    def __str__(self) -> str:
        before, after = (
            f"{error:.3g} ({10 * math.log10(max(error, 1e-12)):.1f} dB)" for error in (self.before, self.after)
        )
        return f"Error of held-out pilots on {self.checked} held-out captures: {before} before, {after} after"


@torch.no_grad()
@holding_out()
def learn_site(captures: Measurement, estimator: nn.Module, progress: bool) -> Calibration:
    """What `calibrate` does, once it has the estimator."""
    if lacking := set(getattr(estimator, "needs", ())) - {"noise level"}:
        raise InputError(f"calibration takes an estimator of y and X alone, and this one needs the {lacking.pop()}")
    (fit, check), estimator = _split(captures), _trusting(estimator)
    rounds = sum(rounds for _, rounds in _COARSE) + _FINE
    with tqdm(total=rounds * (1 + captures.wideband) + 2, desc="calibrating", disable=not progress) as bar:
        before = _errors(estimator, _trials(check), torch.ones(captures.antennas, dtype=torch.complex128))[0]
        site = _with_gains(estimator, fit, check, rough_delays(fit), before, bar.update)
        if captures.wideband:
            site = _with_delays(estimator, fit, check, site, bar.update)
        site, after = _choose(estimator, check, site, before)
        bar.update()
    assert site.covariance is not None
    warnings = tuple(_warnings(sum(map(len, fit + check)), list(snapshots(fit)), site.covariance, after))
    return Calibration(site, float(before.mean()), float(after.mean()), sum(map(len, fit)), len(after), warnings)


def _trusting(estimator: nn.Module) -> nn.Module:
    """One that keeps to the positions, since what they miss is what there is to learn."""
    estimator = copy.copy(estimator)
    vars(estimator)["fallbacks"] = False
    return estimator


def _site(fit: list[Measurement], check: list[Measurement], gains: Tensor, delays: Tensor | None) -> Site:
    seen = (list(snapshots([undelayed(part, delays) for part in parts])) for parts in (fit, check))
    covariance, noise = learn_covariance(next(seen), next(seen))
    return Site(gains, fit[0].geometry, covariance, noise=noise, delays=delays)


def _with_gains(
    estimator: Any, fit: list[Measurement], check: list[Measurement], delays: Tensor | None, before: Tensor, tick: Any
) -> Site:
    ideal = torch.ones(fit[0].antennas, dtype=torch.complex128, device=fit[0].y.device)
    site, array = _site(fit, check, ideal, delays), fit[0].geometry
    assert site.covariance is not None
    fit, covariance = [undelayed(part, delays) for part in fit], site.covariance.to(ideal)
    tick()
    # Many captures come from much the same direction, so the first eigenvector has the gains' phases.
    guess = torch.linalg.eigh(covariance).eigenvectors[:, -1].sgn() * covariance.diagonal().real.sqrt()
    gains = min(ideal, guess, key=lambda start: unexplained(_strongest(_COARSE[0][0]), fit, start))
    for paths, rounds in _COARSE:  # many paths could explain any y, whatever the gains
        gains = refine(_strongest(paths), fit, gains, rounds, 1e-4, tick)[0]
    gains = nearest_to_ideal(gains, array)
    if not _better(_errors(estimator, _trials(check), gains, delays)[0], before):
        gains = ideal
    site.gains = nearest_to_ideal(refine(estimator, fit, gains, _FINE, 3e-6, tick)[0], array).cpu()
    return site


def _with_delays(estimator: Any, fit: list[Measurement], check: list[Measurement], site: Site, tick: Any) -> Site:
    """`site`, or one with a delay for each antenna if that predicts better."""
    gains, delays = site.gains.to(fit[0].y.device), torch.zeros(len(site.gains)).double()
    found = gains, delays if site.delays is None else site.delays
    for model, rounds, settled in (*((_strongest(p), rounds, 1e-4) for p, rounds in _COARSE), (estimator, _FINE, 3e-6)):
        found = refine(model, fit, found[0], rounds, settled, tick, found[1])  # type: ignore[assignment]
    new, old = (_errors(estimator, _trials(check), *own)[0] for own in (found, (gains, site.delays)))
    return _site(fit, check, nearest_to_ideal(found[0], fit[0].geometry), found[1]) if _better(new, old) else site


def _strongest(paths: int) -> nn.Module:
    """`offgrid`, with room for only so many paths."""
    layers = paths // 2 + 4
    model = UnfoldedSBL(layers, paths, "working_set", readout="mean", grid_step=SignOrNewtonStep(), fallbacks=False)
    return model.eval()


def _split(captures: Measurement) -> tuple[list[Measurement], list[Measurement]]:
    """Those to fit and those to check on, as parts with white noise. Silent and repeated captures are left out."""
    device, rows = captures.y.device, torch.view_as_real(captures.y.detach()).flatten(1)[:, :64].cpu()
    kinds = rows.unique(dim=0, return_inverse=True)[1] if rows.any(1).all() else torch.arange(len(rows))
    first = torch.zeros(int(kinds.max()) + 1, dtype=torch.long).scatter(0, kinds, torch.arange(len(rows))).to(device)
    first = first[captures.y.flatten(1).any(1)[first]].sort().values
    if len(first) < _FEWEST:
        raise InputError(f"there are too few captures: {len(first)} that differ; a site needs {_ENOUGH} or more")
    order = first[torch.randperm(len(first), generator=torch.Generator().manual_seed(0), device="cpu")[:_MOST]]
    size, held = max(1, _PART_ENTRIES // (captures.y[0].numel() * captures.antennas)), round(len(order) / 5)
    fit, check = (
        [part for rows in chosen.split(size) for _, part in white_parts(captures[rows])]
        for chosen in (order[held:], order[:held])
    )
    if not all(map(can_hold_out, check)):
        raise InputError("a capture has too few independent pilots to hold any out, so no site could be checked")
    return fit, check


def _trials(check: Sequence[Measurement]) -> list[list[HeldOut]]:
    """Several splits of each part, the same for every candidate."""
    generator = torch.Generator().manual_seed(0)
    turns = (min(6, math.ceil(12 / (SHARE * part.y[0].numel()))) for part in check)
    return [[hold_out(part, generator) for _ in range(count)] for part, count in zip(check, turns, strict=True)]


def _errors(
    estimator: Any, trials: list[list[HeldOut]], gains: Tensor, delays: Tensor | None = None, whole: Site | None = None
) -> Float[Tensor, "weights captures"]:
    """Each capture's error; with the covariance of `whole`, for each weight from 0 to 1 in tenths."""

    def scored(held: HeldOut) -> Tensor:
        channels = [through_delays(lambda part: through_gains(estimator, part, gains), held.seen, delays).channel]
        if whole is not None and whole.covariance is not None and has_linear_estimate(held.seen):
            known = whole.covariance, whole.noise
            linear = through_delays(lambda part: Estimate(linear_estimate(part, *known)[0]), held.seen, delays).channel
            channels += [channels[0].lerp(linear.to(channels[0]), tenths / 10) for tenths in range(1, 11)]
        return torch.stack([held.misses(channel) for channel in channels]) / mean_power(held.seen.y) + 1e-12

    # Added in turn, so that the first row is rounded alike however many follow it.
    return torch.cat([reduce(torch.add, map(scored, turns)) / len(turns) for turns in trials], dim=1)


def _better(errors: Tensor, others: Tensor) -> bool:
    """In the mean, and capture by capture beyond chance."""
    changes = (errors / others).log()
    chance = 2 * changes.std() / math.sqrt(len(changes)) if len(changes) > 2 else 1
    return bool(errors.mean() < others.mean() and changes.mean() < -chance)


def _choose(estimator: Any, check: list[Measurement], whole: Site, before: Tensor) -> tuple[Site, Tensor]:
    """As much of `whole` as helps, and its errors."""
    gains, delays, trials = whole.gains, whole.delays, _trials(check)
    table = _errors(estimator, trials, gains, delays, whole)
    if not _better(table[0], before):
        gains, delays = torch.ones_like(gains), None
        table = _errors(estimator, trials, gains, delays, whole)
    best = int(table.log().mean(1).argmin())
    best = best if _better(table[best], table[0]) else 0
    return Site(gains, whole.array, whole.covariance, best / 10, whole.noise, delays), table[best]


def _warnings(count: int, seen: Sequence[Snapshots], covariance: Tensor, after: Tensor) -> Iterator[str]:
    antennas, numbers = len(covariance), sum(part.y.numel() for part in seen)
    if count < _ENOUGH or numbers < 10 * antennas:
        wanted = max(_ENOUGH, math.ceil(10 * antennas * count / numbers))
        yield f"{count} captures are too few to learn {antennas} elements and check the result; take over {wanted}"
    coverage = torch.stack([part.X.flatten(0, 2).mH @ part.X.flatten(0, 2) for part in seen]).sum(0)
    powers, values = coverage.diagonal().real, torch.linalg.eigvalsh(coverage)
    if unseen := (powers < 1e-4 * powers.mean()).nonzero()[:, 0].tolist():
        listed = ", ".join(map(str, unseen[:12])) + f" and {len(unseen) - 12} more" * (len(unseen) > 12)
        yield f"the pilots never see elements {listed} (counting from 0), so their gains are unknown"
    elif (rank := int((values > 1e-4 * values.mean()).sum())) < antennas:
        yield (
            f"the pilots never see part of the array: together they span {rank} of its {antennas} dimensions, and "
            "the site is checked in those alone; vary the pilots from capture to capture"
        )
    # The covariance knows nothing of what the pilots miss.
    heard = torch.linalg.eigvals(covariance @ coverage.to(covariance)).real
    if (share := float(heard.max() / heard.sum())) > 0.8:
        yield f"the captures are too similar: {share:.0%} of their power is one channel; take some elsewhere"
    if after.mean() > 0.25:
        yield "even with the site the model does not fit; check the element order, the geometry and the sign of X"
