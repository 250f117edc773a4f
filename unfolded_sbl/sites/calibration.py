"""From captures to a site: the array's errors, if they predict pilots that no fit has seen; and then the paths."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Float, Int
from scipy.stats import wilcoxon
from torch import Tensor, nn
from tqdm import tqdm

from .._base.errors import InputError
from .._base.linalg import mean_power
from .._base.records import altered
from ..arrays import steering
from ..checks.holdout import SHARE, HeldOut, can_hold_out, hold_out, holding_out
from ..model.measurement import Measurement
from ..model.prepare import white_parts
from .estimator import OnSite
from .learning import ROUNDS, learn_errors, strongest_directions
from .remembering import paths_of_captures
from .site import Site

_FEWEST, _ENOUGH = 5, 40  # captures
_FOR_THE_ARRAY = 300, 2000  # captures: more add little to what is known of the errors, and take longer
_ENTRIES = 2**19  # of y in those captures, between these bounds
_PART_ENTRIES = 2**22  # of y times the antennas, in the captures that are fitted at a time: more is faster, and larger
_HELD = 12  # entries of y that each capture is scored on, over at most `_SPLITS` splits: more takes longer
_SPLITS = 6
_CHANCE = 0.025  # that a site which is no better is kept: less would also lose more small gains
_PLAIN = 2  # an error that is so many times smaller in every capture needs no test
_ALIKE = 0.9  # if one direction holds more of the captures, they show little of how the array answers to others
_UNEXPLAINED = 0.25  # of the held-out pilots' power, beyond any stated noise: a larger error gets a warning


@dataclass(frozen=True)
class Calibration:
    """What `calibrate` found. It prints as one line.

    Attributes:
        before, after: the error of held-out pilots as a share of their power, without the site and with it. Noise
            is part of both.
        fitted, checked: how many captures gave the site that was checked, and how many others gave those errors.
            The site remembers the paths of both.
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
def learn_site(captures: Measurement, estimator: nn.Module, earlier: Site | None, progress: bool) -> Calibration:
    """What `calibrate` does, once it has the estimator."""
    if lacking := set(getattr(estimator, "needs", ())) - {"noise level"}:
        raise InputError(f"calibration takes an estimator of y and X alone, and this one needs the {lacking.pop()}")
    site, order = _first_site(captures, earlier), _distinct(captures)
    for_the_array = min(max(_ENTRIES // captures.y[0].numel(), _FOR_THE_ARRAY[0]), _FOR_THE_ARRAY[1], len(order))
    held = round(for_the_array / 5)
    fit, check = _parts(captures, order[held:for_the_array]), _parts(captures, order[:held])
    trials, learned = _Trials.of(check), site
    before = trials.errors(estimator)

    if site.is_perfect:  # otherwise the remembered paths were seen through its errors, which must therefore stay
        with tqdm(total=ROUNDS, desc="learning the array", disable=not progress) as bar:
            learned = learn_errors(fit, bar.update)
            bar.update(ROUNDS - bar.n)
        if not learned.is_perfect and _better(trials.errors(OnSite(estimator, learned)), before):
            site = altered(learned, paths=site.paths)

    with tqdm(total=len(order), desc="remembering paths", unit="capture", disable=not progress) as bar:
        on_the_array = OnSite(estimator, altered(site, paths=None))
        site = altered(site, paths=paths_of_captures(captures, order[held:], on_the_array, site.paths, bar.update))
        after = trials.errors(OnSite(estimator, site))
        site = altered(site, paths=paths_of_captures(captures, order[:held], on_the_array, site.paths, bar.update))
    warnings = (*_of_the_captures(fit, held, learned), *_of_the_fit(check, after))
    return Calibration(site, float(before.mean()), float(after.mean()), len(order) - held, held, warnings)


def _first_site(captures: Measurement, earlier: Site | None) -> Site:
    array = captures.geometry
    if earlier is None:
        return Site(torch.ones(array.antennas), array)
    earlier.check(array)
    if earlier.paths is not None and (earlier.paths.delays is not None) != captures.wideband:
        has = (
            "have delays, and these have one frequency" if not captures.wideband else "had one frequency, unlike these"
        )
        raise InputError(f"the captures of the site {has}; learn a new site from them")
    return altered(earlier.on(array), array=array, weight=0)


def _distinct(captures: Measurement) -> Int[Tensor, " distinct"]:
    """In a random order, and without those that are silent or repeated."""
    device, rows = captures.y.device, torch.view_as_real(captures.y.detach()).flatten(1)[:, :64].cpu()
    kinds = rows.unique(dim=0, return_inverse=True)[1] if rows.any(1).all() else torch.arange(len(rows))
    first = torch.zeros(int(kinds.max()) + 1, dtype=torch.long).scatter(0, kinds, torch.arange(len(rows))).to(device)
    first = first[captures.y.flatten(1).any(1)[first]].sort().values
    if len(first) < _FEWEST:
        raise InputError(f"there are too few captures: {len(first)} that differ; a site needs {_ENOUGH} or more")
    return first[torch.randperm(len(first), generator=torch.Generator().manual_seed(0), device="cpu")]


def _parts(captures: Measurement, chosen: Int[Tensor, " some"]) -> list[Measurement]:
    """Each has white noise."""
    size = max(1, _PART_ENTRIES // (captures.y[0].numel() * captures.antennas))
    return [part for rows in chosen.split(size) for _, part in white_parts(captures[rows])]


@dataclass(frozen=True)
class _Trials:
    """Splits of the captures that are checked on, the same for every candidate, and the `captures` that each holds.

    The error of the held-out pilots is that of the channel, plus noise. The estimator runs as it will be used.
    """

    splits: list[HeldOut]
    captures: Tensor

    @classmethod
    def of(cls, check: Sequence[Measurement]) -> "_Trials":
        if not all(map(can_hold_out, check)):
            raise InputError("a capture has too few independent pilots to hold any out, so no site could be checked")
        generator, splits, captures, first = torch.Generator().manual_seed(0), [], [], 0
        for part in check:
            # Pilots that determine every antenna go on doing so, or an estimator without a site would seem worse.
            whole_beams = part.y.shape[1] >= part.antennas
            for _ in range(min(_SPLITS, math.ceil(_HELD / (SHARE * part.y[0].numel())))):
                splits.append(hold_out(part, generator, whole_beams))
                captures.append(torch.arange(first, first + len(part), device=part.y.device))
            first += len(part)
        return cls(splits, torch.cat(captures))

    def errors(self, estimator: nn.Module) -> Float[Tensor, " captures"]:
        pairs = ((split, estimator(split.seen)) for split in self.splits)
        misses = torch.cat(
            [split.misses(own.channel, own.unsynchronised) / mean_power(split.seen.y) for split, own in pairs]
        )
        return torch.bincount(self.captures, misses) / torch.bincount(self.captures) + 1e-12


def _better(errors: Tensor, others: Tensor) -> bool:
    """In the mean, and capture by capture beyond chance. Too few for a test must all gain, and by much."""
    changes = (errors / others).log().numpy(force=True)
    if errors.mean() >= others.mean():
        return False
    return bool(changes.max() < -math.log(_PLAIN) or wilcoxon(changes, alternative="less").pvalue < _CHANCE)


def _of_the_captures(fit: Sequence[Measurement], checked: int, site: Site) -> Iterator[str]:
    """Why they may not show the whole array."""
    antennas, count, numbers = fit[0].antennas, checked + sum(map(len, fit)), sum(part.y.numel() for part in fit)
    if count < _ENOUGH or numbers < 10 * antennas:
        wanted = max(_ENOUGH, math.ceil(10 * antennas * count / numbers))
        yield f"{count} captures are too few to learn {antennas} elements and check the result; take over {wanted}"
    rows = (part.X.flatten(0, -2).to(torch.complex128) for part in fit)
    coverage = torch.stack([own.mH @ own for own in rows]).sum(0)
    powers, values = coverage.diagonal().real, torch.linalg.eigvalsh(coverage)
    if unseen := (powers < 1e-4 * powers.mean()).nonzero()[:, 0].tolist():
        listed = ", ".join(map(str, unseen[:12])) + f" and {len(unseen) - 12} more" * (len(unseen) > 12)
        yield f"the pilots never see elements {listed} (counting from 0), so their gains are unknown"
    elif (rank := int((values > 1e-4 * values.mean()).sum())) < antennas:
        yield (
            f"the pilots never see part of the array: together they span {rank} of its {antennas} dimensions, and "
            "the site is checked in those alone; vary the pilots from capture to capture"
        )
    waves = steering(fit[0].geometry.in_wavelengths(), strongest_directions(fit, site))
    if len(waves) and (share := float(torch.linalg.matrix_norm(waves, 2).square() / waves.numel())) > _ALIKE:
        yield f"the captures are too similar: {share:.0%} of them come from one direction; take some elsewhere"


def _of_the_fit(check: Sequence[Measurement], after: Tensor) -> Iterator[str]:
    shares = [
        0 * mean_power(own.y) if own.known_noise is None else own.known_noise / mean_power(own.y) for own in check
    ]
    noise = float(torch.cat(shares).mean())
    if after.mean() - noise > max(_UNEXPLAINED, noise):
        yield "even with the site the model does not fit; check the element order, the geometry and the sign of X"
