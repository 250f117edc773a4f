"""sbl-calibrate."""

from collections.abc import Iterator

from .._base.precision import check_device
from ..arrays import SPEED_OF_LIGHT, Array
from ..io.atomic import replacing
from ..io.reading import read_measurement
from ..registry.calibrating import calibrate
from ..sites.site import Site
from .estimate_flags import parse_calibration
from .options import reading_options
from .preparing import check_outputs, load
from .shell import short_errors, warn


@short_errors()
def main(arguments: list[str] | None = None) -> None:
    """Learn a site from a file of captures."""
    flags = parse_calibration(arguments)
    check_outputs(flags)
    device = check_device(flags.device)
    captures = read_measurement(flags.input, **reading_options(flags))
    model, _ = load(flags.model or "learned_prior", flags, captures)
    result = calibrate(captures.to(device), model.to(device), progress=True, site=flags.site)
    site = result.site
    site.save(flags.output, flags.mat_version)
    print(result)
    print(*_described(site, captures.geometry), sep="\n")
    print(f"Wrote {flags.output}; give it to sbl-estimate as --site {flags.output}")
    for message in result.warnings:
        warn(message)

    from ..reports.array_errors import errors_figure  # slow to load

    with replacing(flags.plot) as temporary:
        figure = errors_figure(captures.geometry, site.gains, site.offsets, site.coupling)
        figure.savefig(temporary, format=flags.plot.suffix[1:].lower(), dpi=150)
    print(f"Drew the array in {flags.plot}")


def _described(site: Site, array: Array) -> Iterator[str]:
    if site.is_perfect:
        yield "No errors predict better than a perfect array, so the site has none."
    if not (site.gains == 1).all():
        levels, phases = 20 * site.gains.abs().clamp(min=1e-3).log10(), site.gains.angle().rad2deg()
        yield f"The gains scatter by {levels.std():.2g} dB and {phases.std():.3g} degrees."
    if site.delays is not None:
        yield f"The antennas' delays differ by up to {(site.delays.max() - site.delays.min()) * 1e9:.3g} ns."
    if site.offsets is not None:
        farthest = site.offsets.norm(dim=1).max() * array.frequency / SPEED_OF_LIGHT
        yield f"The elements are up to {farthest:.2g} wavelengths off their places."
    if site.coupling is not None:
        yield f"They couple by up to {20 * site.coupling.clone().fill_diagonal_(0).abs().max().log10():.0f} dB."
    yield f"It remembers the paths of {len(site.paths or ())} captures."
