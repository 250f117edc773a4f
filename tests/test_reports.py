"""Tables, plots and files say what was measured, under the names that it was given."""

import csv
import itertools
import resource

import numpy as np
import pytest
import torch
from helpers import compose
from matplotlib.colors import to_rgb

import unfolded_sbl as usbl
from unfolded_sbl._base.config import CONF
from unfolded_sbl.evaluation.merge import merge_runs
from unfolded_sbl.evaluation.methods import make_methods
from unfolded_sbl.io.runs import claim
from unfolded_sbl.io.weights import write_model
from unfolded_sbl.io.writing import write_variables
from unfolded_sbl.reports.latex import write_views
from unfolded_sbl.reports.operations import operation_count
from unfolded_sbl.reports.plots import plot
from unfolded_sbl.reports.rows import as_table, read_rows, write_rows
from unfolded_sbl.reports.style import published_name, styles
from unfolded_sbl.reports.views import format_view, nmse_views

LABELS = ["[ours].pt", "*best.pt", "=1+1.pt", "-2", "@a", "1e3", "nan", "'=1", "'a", "run_$a_b_c$.pt", "_a", "a--b|<<"]


def row(method="lista", nmse=0.1, **changes):
    point = {"antennas": 16, "clusters": "", "sector_deg": "", "snr_db": 10, "pilots": 5, "grid_points": ""}
    scores = dict.fromkeys(("nmse", "nmse_median", "nmse_low", "nmse_high"), nmse)
    rest = {"seconds_per_channel": 0.5, "trials": 4, "needs": ""}
    return {"figure": "", "method": method} | point | scores | rest | changes


def test_labels_stay_text_in_a_spreadsheet(tmp_path):
    rows = [row(label, snr_db=-10) for label in LABELS]
    write_rows(tmp_path / "results.csv", rows)
    assert read_rows(tmp_path / "results.csv") == rows
    written = list(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))
    assert not [line["method"] for line in written if line["method"][0] in "=+-@1"]
    assert written[0]["snr_db"] == "-10"


def test_labels_stay_text_in_latex(tmp_path):
    write_views(tmp_path / "results.tex", nmse_views(as_table([row(label) for label in LABELS]))["nmse"])
    cells = [line.split(" & ")[0] for line in (tmp_path / "results.tex").read_text().splitlines() if "$-10.0$" in line]
    assert cells[:2] == ["{}[ours].pt", "{}*best.pt"]
    assert cells[-3:] == [r"run\_\$a\_b\_c\$.pt", r"\_a", r"a-{}-b\textbar{}\textless{}\textless{}"]


def test_labels_and_settings_stay_text_in_a_plot():
    broken = "$a_b_c$"  # as mathematics, this does not parse
    rows = [row(label, **{broken: value}) for label in (broken, "_a") for value in (broken, "b")]
    figure = plot(nmse_views(as_table(rows), settings=[broken])["nmse"])
    figure.draw_without_rendering()
    assert [text.get_text().strip() for text in figure.legends[0].get_texts()][:2] == [r"\$a_b_c\$", "_a"]


def test_a_users_colour_is_far_from_ours_and_each_of_ours_has_its_name():
    ours = [name for name in usbl.estimator_names() if name.startswith(("learned", "offgrid"))]
    theirs = {look["color"] for look in styles([f"method {number}" for number in range(6)]).values()}
    assert len(theirs) == 6
    for look, colour in itertools.product(styles(ours).values(), theirs):
        assert np.linalg.norm(np.subtract(to_rgb(look["color"]), to_rgb(colour))) > 0.35
    assert "prior" in published_name("learned_prior")


@pytest.mark.parametrize(
    "names", [["Proposed", "offgrid", "a, b = 1", "a, b = 2"], ["sbl, 1", "sbl", "gmm", "ls", "oracle", "crb"]]
)
def test_each_curve_has_its_own_colour_marker_and_dash(names):
    looks = styles(names)
    for key in ("color", "marker", "linestyle"):
        own = [look[key] for look in looks.values() if look[key]]
        assert len(set(own)) == len(own)
    assert looks[names[1]]["color"] == styles(names[1:2])[names[1]]["color"]


def test_a_figure_is_in_decibels_and_names_its_reference_and_only_a_shared_grid():
    shared = {"grid_points": 200, "reference": "offgrid", "difference_db": -1}
    for takes_grid in (True, False):
        views = nmse_views(as_table([row("offgrid", takes_grid=True, **shared), row(takes_grid=takes_grid, **shared)]))
        (axes,) = plot(views["nmse"]).axes
        assert ("200" in axes.get_title()) == takes_grid and axes.lines[0].get_ydata() == pytest.approx([-10])
    assert plot(views["difference"]).axes[0].get_ylabel() == "NMSE above Off-grid SBL (dB)"


def test_every_panel_is_within_the_shared_axis_and_the_console_is_in_decibels():
    rows = [row(pilots=pilots, snr_db=snr, nmse=10 ** (-snr / 10) / pilots) for pilots in (1, 10) for snr in (0, 30)]
    (view,) = nmse_views(as_table(rows))["nmse"]
    low, high = plot([view]).axes[1].get_ylim()
    assert -50 <= low <= -40 and 0 <= high <= 10 and "-30.00 -40.00" in " ".join(format_view(view).split())


@pytest.fixture(scope="module")
def training():
    return compose("train", "array.antennas=16", "validation.channels=4", "validation.pilots=[5]")


@pytest.fixture
def merged(tmp_path, monkeypatch):
    """Merges jobs, each of which is its configuration, its rows and the digests of its code."""
    figures = {}
    monkeypatch.setattr("unfolded_sbl.reports.results.save", lambda figure, stem: figures.update({stem.name: figure}))

    def run(*jobs):
        for number, (config, rows, sources) in enumerate(jobs):
            claim(tmp_path / f"job{number}", {"sources": sources}, config)
            if rows:
                write_rows(tmp_path / f"job{number}" / "results.csv", rows)
        merge_runs(tmp_path)
        return read_rows(tmp_path / "results.csv")

    run.figures = figures
    return run


@pytest.mark.parametrize("key", ["pilots", "snr_db"])
def test_a_training_setting_does_not_overwrite_a_column(merged, training, key):
    curve = [row(pilots=5, nmse=0.5), row(pilots=7, nmse=0.2)]
    rows = merged((training | {key: [4, 8]}, curve, {}), (training | {key: [8, 12]}, curve, {}))
    assert [(line["pilots"], line["snr_db"], line["nmse"]) for line in rows] == [(5, 10, 0.5), (7, 10, 0.2)] * 2
    assert [line[f"training.{key}"] for line in rows] == ["[4, 8]"] * 2 + ["[8, 12]"] * 2


def test_an_ablation_is_one_figure_and_one_table(merged, tmp_path):
    curves = [row(name, pilots=pilots) for name in ("lista", "ls") for pilots in (5, 7)]
    models = [{"layers": layers, "tied": tied, "width": 1000 * layers} for layers in (2, 3) for tied in (True, False)]
    merged(*(({"kind": "nmse", "models": {"lista": model}}, curves, {}) for model in models))
    (axes,), (legend,) = merged.figures["nmse"].axes, merged.figures["nmse"].legends
    labels = {f"LISTA (adapted), layers = {layers}, tied = {tied}" for layers in (2, 3) for tied in (True, False)}
    assert {text.get_text() for text in legend.get_texts()[:-1]} == labels | {"LS"}
    assert len({line.get_color() for line in axes.lines}) == 5
    table = (tmp_path / "results.tex").read_text()
    assert table.count("begin{tabular}") == 1 and all(f"\n{label} & $" in table for label in labels)


def test_a_folder_gives_its_variants_and_only_other_seeds_of_the_same_code_share_a_label(tmp_path, training):
    def found(*overrides):
        with pytest.warns(UserWarning, match="left out: lista-4"):
            return [(method.label, method.seed) for method in make_methods(compose("evaluate", *overrides))]

    jobs = [
        ("lista", 2, 0, "a"),
        ("lista", 2, 1, "a"),
        ("lista", 2, 2, "b"),
        ("lista", 3, 0, "a"),
        ("lista", 4, 0, "a"),
    ]
    for name, layers, seed, code in [("lamp", 2, 0, "a"), *jobs]:
        folder, model = tmp_path / f"{name}-{layers}-{seed}", {"_target_": f"unfolded_sbl.baselines.{name.upper()}"}
        claim(folder, {"sources": {"mine": code}}, training | {"model": model | {"layers": layers}, "seed": seed})
        if layers < 4:
            usbl.save_model(usbl.load_estimator(name, layers=layers), folder / "model.pt")
    labels, seeds = zip(*found(f"estimators=[lamp,{tmp_path}]"), strict=True)
    assert seeds == (None, 0, 0, 1, 2, 0) and labels[:2] == ("lamp", f"{tmp_path}, lamp")
    assert labels[2] == labels[3] != labels[4] and labels[5].startswith("lista, layers = 3")
    assert found("estimators=[Mine]", f"+models.Mine='{tmp_path}/lista-[24]-[01]'") == [("Mine", 0), ("Mine", 1)]
    with pytest.raises(usbl.InputError, match="holds no training"):
        make_methods(compose("evaluate", f"estimators=[{CONF}]"))


def test_evaluations_that_disagree_both_stay(merged):
    config = {"kind": "nmse"}
    rows = merged((config, [row(nmse=0.1)], {}), (config, [row(nmse=0.2)], {}))
    assert [(line["run"], line["nmse"]) for line in rows] == [("job0", 0.1), ("job1", 0.2)]


@pytest.mark.parametrize("name", ["out.h5", "v7.3.mat", "v5.mat", "out.npz", "model.pt"])
def test_a_full_disk_names_the_file_and_keeps_the_old_one(tmp_path, name):
    path = tmp_path / name
    path.write_text("old")
    values = {key: torch.ones(3000) for key in "abc"}
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(OSError, match=f"too large.*{name}"):
        try:
            resource.setrlimit(resource.RLIMIT_FSIZE, (3000, limits[1]))
            if name == "model.pt":
                write_model(path, {}, values, {})
            else:
                write_variables(path, values, "7.3" if "7.3" in name else "5")
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(("dtype", "factor"), [(torch.float32, 1), (torch.complex64, 4)])
def test_operations_are_real_ones_by_the_textbook_counts(dtype, factor):
    square, signal, taps = (
        torch.eye(6, dtype=dtype),
        torch.ones(1, 2, 14, dtype=dtype),
        torch.ones(3, 2, 5, dtype=dtype),
    )
    assert operation_count(lambda: square @ square) == factor * 2 * 6**3
    assert operation_count(lambda: torch.linalg.cholesky(square)) == factor * 6**3 / 3
    products = 4 if dtype.is_complex else 1  # torch may get by with three real convolutions
    assert min(3, products) <= operation_count(lambda: torch.conv1d(signal, taps)) / (2 * 30 * 10) <= products
