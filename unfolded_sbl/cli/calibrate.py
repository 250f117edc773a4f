"""sbl-calibrate."""

from .._base.precision import check_device
from ..io.atomic import replacing
from ..io.reading import read_measurement
from ..registry.calibrating import calibrate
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
    result = calibrate(captures.to(device), model.to(device), progress=True)
    site = result.site
    site.save(flags.output, flags.mat_version)
    print(result)
    ideal = bool((site.gains == 1).all())
    gains = "No gains predict better than an ideal array's, so all are 1" if ideal else "The gains were learned"
    print(f"{gains}. The channels' covariance has a weight of {site.weight:g} beside the paths.")
    if site.delays is not None:
        print(f"The antennas' delays differ by up to {float(site.delays.max() - site.delays.min()) * 1e9:.3g} ns.")
    print(f"Wrote {flags.output} from {result.fitted} captures; give it to sbl-estimate as --site {flags.output}")
    for message in result.warnings:
        warn(message)

    from ..reports.gains import gains_figure  # slow to load

    with replacing(flags.plot) as temporary:
        figure = gains_figure(site.gains, captures.geometry)
        figure.savefig(temporary, format=flags.plot.suffix[1:].lower(), dpi=150)
    print(f"Drew the gains in {flags.plot}")
