import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.decomposition import PCA
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skot
from skot import plot
from skot.geometry import Grid, PeriodicGrid, PointCloud
from tests.problems import awkward, clouds, dense, histograms, squared

X, Y, A, B = awkward(0, 24, 18)
LABELS = np.arange(24) % 2


@pytest.mark.parametrize("reg", [0, 0.1])
def test_a_large_plan_is_averaged_over_blocks(reg):
    transport, axes = skot.solve(PointCloud(X, Y), A, B, reg=reg), plt.subplots()[1]
    display = plot.PlanDisplay.from_transport(transport, max_size=6, ax=axes, cmap="Reds")
    assert_allclose(
        display.artist_.get_array(), dense(transport.plan()).reshape(6, 4, 6, 3).mean(axis=(1, 3))
    )
    assert (display.ax_, display.figure_, display.artist_.get_cmap().name) == (axes, axes.figure, "Reds")


def test_a_uniform_plan_looks_uniform():
    for transport in skot.solve(np.zeros((9, 8)), epsilon=1), skot.solve_low_rank(np.zeros((9, 8)), rank=1):
        assert_allclose(plot.PlanDisplay.from_transport(transport, max_size=6).plan, 1 / 72)


def test_the_path_of_a_grid_search():
    grid = {"reg": [1, 0.1], "tau": [None, 5]}
    search = GridSearchCV(skot.BarycentricMapping(), grid, cv=2).fit(X, X_target=Y)
    lines = {
        line.get_label(): line.get_ydata() for line in plot.RegPathDisplay.from_estimator(search).artist_
    }
    means = search.cv_results_["mean_test_score"]
    assert_allclose([lines["tau=None"], lines["tau=5"]], [means[[2, 0]], means[[3, 1]]])


def test_displays_reach_into_a_pipeline():
    adapter = skot.DomainAdapter(skot.BarycentricMappingCV([0, 1], class_reg=[0, 0.5]))
    model = skot.make_adaptation_pipeline(StandardScaler(), adapter, LogisticRegression()).fit(
        X, LABELS, X_target=Y
    )
    search, scaled = model[1].mapping_, model[0].transform(X)
    ends = np.array(plot.MapDisplay.from_estimator(model, X, features=(2, 0), lw=2).artist_.get_segments())
    assert_allclose(ends, np.stack([scaled, search.transform(scaled)], axis=1)[..., [2, 0]])
    assert_allclose(plot.PlanDisplay.from_estimator(model).plan, dense(search.transport_.plan()), atol=1e-12)
    lines = plot.RegPathDisplay.from_estimator(model).artist_
    assert_allclose([line.get_ydata() for line in lines], search.scores_.mean(axis=0).T)


def test_a_map_on_a_line_is_its_graph():
    mapping = skot.GaussianMapping().fit([[0], [1]], X_target=[[5], [7]])
    assert_allclose(
        plot.MapDisplay.from_estimator(mapping, [[2], [0]]).artist_.get_xydata(), [[0, 5], [2, 9]]
    )


def test_cells_hold_their_rows():
    model = skot.LaguerreAssignment(Y[:4, :2]).fit(X[2:, :2])
    paths = plot.CellDisplay.from_estimator(model, X[:, :2]).artist_.get_paths()
    assert [model.predict([path.vertices.mean(axis=0)])[0] for path in paths] == [0, 1, 2, 3]


def test_rows_reach_the_cells_through_a_pipeline():
    model = make_pipeline(PCA(2), skot.BalancedKMeans(3)).fit(X[2:])
    display = plot.CellDisplay.from_estimator(model, X[2:])
    inside = [path.contains_points(display.X) for path in display.artist_.get_paths()]
    assert np.array_equal(np.argmax(inside, axis=0), model.predict(X[2:]))


def test_barycenters_of_every_kind():
    draw, rows = plot.BarycenterDisplay.from_estimator, histograms(0, 6, 6)[0]
    assert draw(skot.WassersteinKMeans(2, support=Grid((2, 3))).fit(rows)).artist_.get_array().shape == (2, 6)
    torus = skot.WassersteinBarycenter(PeriodicGrid((2, 3))).fit(rows)
    assert draw(torus).artist_.get_array().shape == (2, 3)
    model = skot.WassersteinBarycenter().fit(clouds(0))
    assert_allclose(draw(model).artist_[0].get_offsets(), model.barycenter_.points)
    (steps,) = draw(skot.WassersteinBarycenter().fit(np.random.default_rng(0).random((2, 50, 1)))).artist_
    assert steps.get_data().values.sum() == pytest.approx(1)
    lines = draw(skot.WassersteinNearestCentroid([0, 1, 3, 7, 8, 9]).fit(rows, list("ababab"))).artist_
    assert [(line.get_label(), len(line.get_xdata())) for line in lines] == [("a", 6), ("b", 6)]
    free = skot.WassersteinBarycenter(Grid((2, 3)), n_support=4).fit(rows)
    assert_allclose(draw(free).artist_[0].get_offsets(), free.barycenter_.points[:, ::-1])
    graphs = [skot.Graph(squared(one, one) ** 0.5) for one in clouds(0, 3)]
    assert draw(skot.GromovWassersteinBarycenter(4).fit(graphs)).artist_[0].get_offsets().shape == (4, 2)


def test_a_barycenter_in_colour():
    image = np.random.default_rng(0).random((2, 3, 3)) * [1, 2, 3]
    model = skot.WassersteinBarycenter(Grid((2, 3)), reg=0).fit([image, image])
    drawn = plot.BarycenterDisplay.from_estimator(model).artist_.get_array()
    assert_allclose(drawn, image / image.max(), atol=1e-7)


def test_a_shift_is_drawn_by_falling_share():
    source, target = np.random.default_rng(0).normal(size=(2, 200, 4))
    report = skot.metrics.shift_report(source, target + np.array([0, 1, 0, 2]))
    display = plot.ShiftDisplay.from_report(report, max_features=2)
    assert [label.get_text() for label in display.ax_.get_yticklabels()] == ["x3", "x1"]
    assert_allclose([bar.get_width() for bar in display.artist_], report.feature_shares[[3, 1]])
    with pytest.raises(ValueError, match="shift_report"):
        plot.ShiftDisplay.from_report(source)


def test_convergence_shows_each_iteration():
    errors = plot.ConvergenceDisplay.from_problem(squared(X, Y), reg=0.3, solver="sinkhorn").errors
    assert len(errors) == skot.solve(squared(X, Y), reg=0.3, solver="sinkhorn").n_iter
    assert (np.diff(errors) < 0).all()
    assert plot.ConvergenceDisplay.from_estimator(skot.BarycentricMapping(), X, X_target=Y).errors[-1] < 1e-6


def test_what_cannot_be_drawn():
    with pytest.raises(NotFittedError):
        plot.PlanDisplay.from_estimator(skot.BarycentricMapping())
    with pytest.raises(ValueError, match="has transport_"):
        plot.PlanDisplay.from_estimator(skot.GaussianMapping().fit(X, X_target=Y))
    with pytest.raises(ValueError, match="one of its mappings_"):
        plot.PlanDisplay.from_estimator(skot.DomainAdapter().fit(X, X_target=Y, groups=LABELS))
    with pytest.raises(ValueError, match="two features"):
        plot.CellDisplay.from_estimator(skot.LaguerreAssignment(n_cells=2).fit(X[2:]))
    with pytest.raises(ValueError, match="set reg above 0"):
        plot.ConvergenceDisplay.from_problem([[1]])


def test_matplotlib_is_needed_only_to_draw():
    code = "import sys; sys.modules['matplotlib'] = None; import skot; skot.plot.PlanDisplay([[1]]).plot()"
    assert "skot[plot]" in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
