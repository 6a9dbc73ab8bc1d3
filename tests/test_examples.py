"""The examples, and the code in the README and the docs, run and do what they say."""

import importlib
import re
from pathlib import Path

import numpy as np
import pytest

from tests.common import chebyshev_optimum

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("default_precision")]
ROOT = Path(__file__).parents[1]
MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES = [path for path in MANUAL if "```python" in path.read_text()]


def example(name):
    return importlib.import_module(f"examples.{name}")


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_page(page, tmp_path, monkeypatch, capsys):
    """The blocks of a page run in order, every `result` is a success, and output is as shown."""
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "page"}
    blocks = r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?"
    for block, output in re.findall(blocks, page.read_text(), re.DOTALL):
        exec(compile(block, "fit.py", "exec"), names)
        assert output in capsys.readouterr().out
        assert np.all(getattr(names.get("result"), "success", True)), block


@pytest.mark.parametrize("page", MANUAL, ids=lambda path: path.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_chebyshev_fit():
    figures = example("chebyshev_fit").main()
    assert figures["dgjax"] == pytest.approx(figures["linear program"], rel=1e-6)


def test_fir_filter():
    figures = example("fir_filter").main()
    assert figures["dgjax"] == pytest.approx(figures["remez"], rel=1e-3)
    assert figures["taps"] < 1e-5


def test_disc_packing(tmp_path):
    """In float32. Seven discs fit in a circle of radius 3, six around one."""
    result = example("disc_packing").main(7, tmp_path / "discs.png")
    assert result.success and result.fun == pytest.approx(3, abs=1e-3)
    assert result.nfev < 3000
    assert (tmp_path / "discs.png").stat().st_size


def test_ode_fit(tmp_path):
    module = example("ode_fit")
    robust, squares = module.main(tmp_path / "fit.png").values()
    assert robust.success and squares.success and robust.nfev < 500
    assert robust.x == pytest.approx(module.TRUTH, rel=0.15)
    assert robust.x["recovery"] == pytest.approx(0.14, rel=0.02)
    assert squares.x["recovery"] > 0.16


def test_bootstrap():
    figures = example("bootstrap").main(resamples=50, checked=50)
    assert figures["solved"] == 1 and figures["error"] < 1e-7


def test_star_field(tmp_path):
    fits, errors, usable = example("star_field").main(tmp_path / "stars.png")
    assert len(usable) > 1500 and fits.success.mean() > 0.99 and usable.mean() > 0.9
    assert 0.01 < np.median(errors["row"][usable]) < 0.2
    assert (tmp_path / "stars.png").stat().st_size


def test_a_penalty_tuned_through_the_solve_is_as_good_as_a_grids():
    losses = example("tune_penalty").main()
    assert losses["last"] < min(0.9 * losses["first"], 1.01 * losses["grid"])


def test_two_processes():
    module = example("two_processes")
    first, second = module.main()
    optima = [chebyshev_optimum(A, b) for A, b in zip(*module.fits(), strict=True)]
    assert first == second
    assert first["devices"] == 2
    np.testing.assert_allclose([*first["batch"], first["single"]], [*optima, optima[0]], atol=1e-6)


def test_the_mlp_example_learns_through_flax():
    accuracy = example("train_mlp").main(steps=250)
    assert accuracy["dgjax"] > 0.85 and accuracy["adam"] > 0.9


def test_the_worst_class_example_beats_its_baseline_in_training():
    errors = example("worst_class_error").main(steps=300, splits=1)
    assert errors["dgjax"]["training"] < errors["logistic"]["training"] - 0.05
