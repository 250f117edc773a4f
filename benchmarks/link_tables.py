"""The tables of docs/ on Sionna's links and on feedback."""

import pandas as pd

from unfolded_sbl.evaluation.methods import PERFECT
from unfolded_sbl.evaluation.sionna_bench import leaderboard
from unfolded_sbl.evaluation.slots import LS
from unfolded_sbl.reports.rows import as_text
from unfolded_sbl.reports.summary import decibels

from .tables import SPEEDS, fixed, levels, listed, results, wide

_OTHER_SETTINGS = {
    **{f"paths_{paths}": f"{paths} paths in ±30°, 2 users" for paths in (3, 4, 6, 8)},
    **{f"users_{users}": f"2 paths in ±60°, {users} user{'s' * (users > 1)}" for users in (1, 2, 4, 6)},
}


def _label(method: str) -> str:
    name, _, rest = method.partition(", ")
    return method if method in (LS, PERFECT) else f"`{name}`, {rest or 'with the data'}"


@listed
def sionna_bench() -> pd.DataFrame:
    ours, theirs = levels(results("sionna_bench")).drop(PERFECT), levels(leaderboard())
    # The leaderboard has other slots, so each is measured from the LS of its own.
    leaders_gain = theirs.loc["LS, linear interpolation"] - theirs.loc["RKHS"]
    lead = ours.loc[LS] - ours.loc["learned_prior, pilots alone"] - leaders_gain
    theirs = theirs[theirs.index.str.startswith(("RKHS", "Sionna", "LS"))].add_prefix("published: ", axis=0)
    cells = pd.concat([ours.rename(_label).rename({LS: f"{LS}, rerun here"}), theirs])
    cells.loc["lead of `learned_prior` with the pilots alone over RKHS, in distance from LS"] = lead
    return fixed(cells).rename_axis("NMSE in dB at Eb/N0 =")


@listed
def block_errors() -> pd.DataFrame:
    rows = results("sionna_bler")
    cells = fixed(wide(rows, "bler", "method", "snr_db"), ".3f")
    return cells.rename(_label).rename_axis(f"BLER of {rows.codewords.max():g} codewords at Eb/N0 =")


@listed
def speeds() -> pd.DataFrame:
    rows = pd.concat(results(f"speeds/{speed}").assign(speed=speed) for speed in SPEEDS).query("nmse > 0")
    errors, expected = (fixed(decibels(wide(rows, score, "method", "speed"))) for score in ("nmse", "expected_nmse"))
    return (errors + " (" + expected + ")").rename(_label).rename_axis("NMSE (and `err_var`) in dB, at km/h =")


def _gaps(curves: pd.DataFrame) -> pd.Series:
    ends = (" (" + fixed(curves.gap_low, ".2f") + " to " + fixed(curves.gap_high, ".2f") + ")").mask(
        curves.gap_low.isna()
    )
    return (fixed(curves.gap_db, ".2f") + ends.fillna("")).where(curves.nmse > 0)


@listed
def pusch() -> pd.DataFrame:
    rows = results("pusch")
    cells, curves = fixed(wide(rows, "bler", "method", "snr_db"), ".3f"), rows.groupby("method").first()
    cells["dB for BLER 0.1"], cells["over perfect knowledge (95%)"] = fixed(curves.ebno_db, ".2f"), _gaps(curves)
    return cells.rename_axis(f"BLER of {rows.blocks.max():g} blocks at Eb/N0 =")


@listed
def throughput() -> pd.DataFrame:
    curves = results("throughput").groupby(["mcs", "positions", "method"], sort=False).first()
    needed = fixed(curves.ebno_db, ".2f").replace("", "not reached")
    cells = pd.DataFrame({"Eb/N0 (dB) for BLER 0.1": needed, "over perfect knowledge (95%)": _gaps(curves)})
    return cells.rename(_label, level="method").rename_axis(["MCS", "DMRS positions", ""])


@listed
def fdd_sum_rates() -> pd.DataFrame:
    rows = results("sum_rate")
    labels = rows.bits.map(as_text).replace("", "unquantised").mask(rows.method == PERFECT, "true channel")
    lines = {
        "published": "published network",
        "sum_rate": "**ours**",
        "zero_forcing": "with zero-forcing at equal power",
        "pseudo_inverse": "with the pseudo-inverse",
        "matched_filter": "with the matched filter",
    }
    cells = rows.set_index(labels)[list(lines)].T[[*labels[rows.bits.notna()], "unquantised", "true channel"]]
    return fixed(cells, ".2f").rename(lines).rename_axis("bits for each user")


@listed
def fdd_other_settings() -> pd.DataFrame:
    lines = {}
    for name, label in _OTHER_SETTINGS.items():
        _, whole, reported = results(f"sum_rate_{name}").itertuples()
        ours = f"{reported.sum_rate:.2f} ± {(reported.sum_rate_high - reported.sum_rate_low) / 2:.2f}"
        lines[label] = [f"{reported.published:.2f}", ours, f"{whole.sum_rate:.2f}"]
    return pd.DataFrame(lines, ["published network", "ours", "ours, unquantised"]).T.rename_axis("at 30 bits")


def _reports() -> pd.DataFrame:
    rows = results("feedback")
    return rows.assign(codebook=(rows.report + " " + rows.combination.map(as_text)).str.strip())


@listed
def fdd_codebooks() -> pd.DataFrame:
    """At the lengths of the codebooks' reports, from the true channel."""
    rows = _reports().query("method == @PERFECT").dropna(subset="bits")
    ours = fixed(wide(rows[rows.report == "PathReport"], "sgcs", "bits", "channel"), ".3f")
    theirs = fixed(wide(rows[rows.report != "PathReport"], "sgcs", ["bits", "codebook"], "channel"), ".3f").sort_index()
    return theirs + " / " + ours.reindex(theirs.index, level="bits")


@listed
def fdd_noisy_reports() -> pd.DataFrame:
    rows = _reports().query("bits == 90 or report == 'unquantised'")
    cells = fixed(wide(rows, "sgcs", ["channel", "method"], "codebook"), ".3f")
    return cells.rename(columns={"PathReport": "`PathReport`"}).rename_axis(["channel", "the user has"])


@listed
def fdd_extrapolation() -> pd.DataFrame:
    cells = fixed(wide(results("extrapolation"), "sgcs", "method", "duplex_mhz"), ".3f").add_prefix("SGCS, ", axis=0)
    ours = results("extrapolation", "learned_prior").set_index("duplex_mhz")
    cells.loc["NMSE of learned_prior (dB)"] = fixed(decibels(ours.nmse))
    cells.loc["its predicted NMSE (dB)"] = fixed(decibels(ours.expected_nmse))
    return cells.rename_axis("duplex distance (MHz)")
