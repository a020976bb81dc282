from contextlib import nullcontext
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text

import mpsltpq as lt
from mpsltpq.cli.picture import write_picture
from mpsltpq.cli.summary import summary
from mpsltpq.plot.declared import plot_for
from tests.exact import PAPER, paper_beta

pytestmark = pytest.mark.filterwarnings("ignore:The result can be trusted")
ARGUMENTS = (lt.Chain(10, PAPER), paper_beta(10), [0, 1, 8])
OPTIONS = {"method": lt.MPS(max_bond=8), "samples": 2, "seed": 1, "workers": 1}


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def test_the_relaxation_plot_draws_the_data_with_bands_and_marks_lost_trust():
    run = lt.relax(*ARGUMENTS, **OPTIONS)
    given = plt.subplots(1, 3)[1]
    energy, current, history = drawn = lt.plot.relaxation(run, times=[1, 8], axes=given)
    assert drawn == list(given)
    np.testing.assert_array_equal(energy.lines[0].get_ydata(), run["energy"].sel(time=1))
    np.testing.assert_array_equal(current.lines[2].get_ydata(), run["current_raw"].sel(time=8))
    assert np.isnan(current.lines[1].get_ydata()).all()
    assert [line.get_linestyle() for line in energy.lines[:2]] == ["-", "--"]
    assert energy.lines[2].get_color() == "0.65"
    assert energy.get_legend().get_title().get_text() == "grey: withheld"
    band = energy.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == (run["energy"] + run["energy_uncertainty"]).sel(time=1).max()
    assert (history.patches[0].get_x(), history.patches[0].get_width()) == (1, 7)
    assert all(ax.get_xlabel() and ax.get_ylabel() for ax in drawn)
    with pytest.raises(lt.InputError, match="no time 3"):
        lt.plot.relaxation(run, times=[3])
    with pytest.raises(lt.InputError, match="must be a result of convergence"):
        lt.plot.convergence(run)


@pytest.mark.slow
def test_the_convergence_plot_draws_each_run_and_its_gap():
    runs = lt.convergence(lt.relax, *ARGUMENTS, **OPTIONS)
    curves, gaps = lt.plot.convergence(runs)
    assert len(curves.lines) == 4
    np.testing.assert_array_equal(gaps.lines[0].get_ydata(), runs["gap"][0])


def test_an_overlay_is_drawn_through_the_points_and_on_past_the_hand_over():
    run = lt.relax(*ARGUMENTS, **OPTIONS)
    method = lt.Ensemble(max_bond=16, companion=False)
    overlay = lt.relax(*ARGUMENTS[:2], [0, 1, 4, 12], method=method)
    energy, _, history = lt.plot.relaxation(run, overlay=overlay)
    assert [text.get_text() for text in energy.get_legend().texts] == [
        f"$t$ = {t}" for t in (0, 1, 12)
    ]
    np.testing.assert_array_equal(energy.containers[1][0].get_ydata(), run["energy"].sel(time=1))
    np.testing.assert_array_equal(energy.lines[-1].get_ydata(), overlay["energy"].sel(time=12))
    assert "hand-over at $t$ = 1" in [text.get_text() for text in history.get_legend().texts]
    with pytest.raises(lt.InputError, match="beta differs"):
        lt.plot.relaxation(run, overlay=lt.relax(ARGUMENTS[0], 1, [0], method=method))


def test_observables_are_drawn_and_summarised_under_a_title_in_words(tmp_path):
    watched = {"bond": "Z Z", "field": "X"}
    run = lt.relax(lt.Chain(4, PAPER), 1, [0, 1], observables=watched, method=lt.Ensemble())
    _, field = lt.plot.observables(run)
    np.testing.assert_array_equal(field.lines[1].get_ydata(), run["field"].sel(time=1))
    assert plt.gcf().get_suptitle().startswith("An open chain of 4 spin-1/2 sites, from its")
    assert "highest bond" in summary(run)
    lt.save(run, tmp_path / "run.nc")
    write_picture(tmp_path / "run.nc", tmp_path / "bond.pdf", variable="bond")
    assert (tmp_path / "bond.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.quick_cases(5)
@pytest.mark.parametrize("stacked", [False, True])
@pytest.mark.parametrize("name", ["relax_charges", "green_kubo_charges", "fourier_conductivity"])
def test_a_figure_fits_a_journal_with_legible_type_and_no_legend_over_data(name, stacked):
    result = lt.load(Path(__file__).parents[1] / "release" / "format_1" / f"{name}.nc")
    with lt.plot.one_column() if stacked else nullcontext():
        figure = plot_for(result)(result)[0].figure
    figure.draw_without_rendering()
    assert figure.get_figwidth() == (3.4 if stacked else 7)
    sizes = [text.get_size() for text in figure.findobj(Text) if text.get_text().strip()]
    assert 6.5 <= min(sizes) <= max(sizes) <= 10
    boxes = [ax.get_legend().get_window_extent() for ax in figure.axes if ax.get_legend()]
    assert boxes and not any(box.overlaps(ax.bbox) for box in boxes for ax in figure.axes)
    assert all(figure.bbox.count_contains(box.corners()) == 4 for box in boxes)
