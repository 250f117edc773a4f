"""The tables and pictures of docs/fdd.md, from the runs of `make results-fdd`: python -m benchmarks.fdd."""

import math
import shutil
from pathlib import Path

from unfolded_sbl.reports.rows import Row, group, read_rows

from .measuring import save, table

OUTPUTS = Path("outputs")
FIGURES = Path("docs/figures")
OTHER_SETTINGS = {
    **{f"paths_{paths}": f"{paths} paths in ±30°, 2 users" for paths in (3, 4, 6, 8)},
    **{f"users_{users}": f"2 paths in ±60°, {users} user{'s' * (users > 1)}" for users in (1, 2, 4, 6)},
}


def results(name: str) -> list[Row]:
    return read_rows(OUTPUTS / name / "results.csv")


def sum_rates() -> str:
    perfect, unquantised, *reported = results("sum_rate")
    columns = [*reported, unquantised, perfect]
    lines = {
        "published network": "published",
        "**ours**": "sum_rate",
        "with zero-forcing at equal power": "zero_forcing",
        "with the pseudo-inverse": "pseudo_inverse",
        "with the matched filter": "matched_filter",
    }
    rows = [[label, *(row[key] and f"{row[key]:.2f}" for row in columns)] for label, key in lines.items()]
    return table(["bits for each user", *(str(row["bits"]) for row in reported), "unquantised", "true channel"], rows)


def other_settings() -> str:
    rows = []
    for name, label in OTHER_SETTINGS.items():
        _, unquantised, reported = results(f"sum_rate_{name}")
        ours = f"{reported['sum_rate']:.2f} ± {reported['sum_rate_margin']:.2f}"
        rows.append([label, f"{reported['published']:.2f}", ours, f"{unquantised['sum_rate']:.2f}"])
    return table(["at 30 bits", "published network", "ours", "ours, unquantised"], rows)


def codebooks() -> str:
    """At the lengths of the codebooks' reports, from the true channel."""
    rows = [row for row in results("feedback") if row["method"] == "perfect knowledge" and row["bits"]]
    channels = list(dict.fromkeys(row["channel"] for row in rows))
    ours = {(row["channel"], row["bits"]): row["sgcs"] for row in rows if row["report"] == "PathReport"}
    lines = []
    for (bits, kind, number), same in sorted(group(rows, ["bits", "report", "combination"]).items()):
        if kind != "PathReport":
            cells = [f"{row['sgcs']:.3f} / {ours[row['channel'], bits]:.3f}" for row in same]
            lines.append([bits, f"{kind} {number}".strip(), *cells])
    return table(["bits", "codebook", *channels], lines)


def noisy_reports() -> str:
    rows = [row for row in results("feedback") if row["bits"] in (90, "")]
    lines = [
        [channel, method, *(f"{row['sgcs']:.3f}" for row in same)]
        for (channel, method), same in group(rows, ["channel", "method"]).items()
    ]
    return table(["channel", "the user has", "unquantised", "eType II 4", "`PathReport`"], lines)


def extrapolation() -> str:
    curves = {method: curve for (method,), curve in group(results("extrapolation"), ["method"]).items()}
    lines = [[f"SGCS, {method}", *(f"{row['sgcs']:.3f}" for row in curve)] for method, curve in curves.items()]
    for label, key in (("NMSE of learned_prior (dB)", "nmse"), ("its predicted NMSE (dB)", "expected_nmse")):
        lines.append([label, *(f"{10 * math.log10(row[key]):.1f}" for row in curves["learned_prior"])])
    return table(["duplex distance (MHz)", *(str(row["duplex_mhz"]) for row in curves["learned_prior"])], lines)


def main() -> None:
    for make in (sum_rates, other_settings, codebooks, noisy_reports, extrapolation):
        save(f"fdd_{make.__name__}", make())
    for name in ("sum_rate", "feedback", "extrapolation"):
        shutil.copy(OUTPUTS / name / f"{name}.png", FIGURES / f"{name}.png")


if __name__ == "__main__":
    main()
