import pytest
from matplotlib.patches import FancyArrowPatch

import pyroverma as pv
from benchmarks.drawing import CLINIC
from pyroverma.admg import as_template, unroll
from pyroverma.cli import main
from pyroverma.drawing.figures import render
from pyroverma.drawing.templates import draw_template, folded


def test_the_picture_is_the_same_at_any_number_of_visits_and_fits_a_page():
    few, many = (pv.ADMG.parse(CLINIC, visits).plot() for visits in (3, 20))
    assert render(few, "png", 30) == render(many, "png", 30)
    assert (many.get_size_inches() < (6.5, 9)).all()
    arrows = [p for p in many.axes[0].patches if isinstance(p, FancyArrowPatch)]
    assert len(arrows) == len(as_template(CLINIC).edges)


@pytest.mark.parametrize(
    "text",
    [
        "W -> L[t] -> A[t] -> Y; A[t-1] -> L[t]; A[t-3] -> A[t]; L[t] <-> Y",
        "{L[<=t], A[<t]} -> A[t]; A[t] -> Y; L[<t] <-> L[t]; L[t-1] <-> A[t]",
    ],
)
def test_a_graph_that_was_written_out_folds_to_a_template_that_gives_it_back(text):
    graph = pv.ADMG.parse(str(pv.ADMG.parse(text, 8)))
    assert unroll(folded(graph), range(1, 9)) == graph
    assert graph.plot().get_figwidth() < 6.5


def test_numbered_traits_are_no_visits():
    traits = ", ".join(f"{x}{i}" for x in "XW" for i in range(1, 9))
    assert folded(pv.ADMG.parse(f"{{{traits}}} -> {{A, Y}}; A -> Y")) is None


def test_many_variables_fit_a_page():
    chain = " -> ".join(f"v{i}_[t]" for i in range(40))
    assert draw_template(as_template(chain)).get_size_inches().max() <= 9.001


@pytest.mark.parametrize("visits", [[], ["--visits", "120"]])
def test_the_command_draws_a_template_without_unrolling_it(visits, tmp_path, capsys):
    with pytest.raises(SystemExit) as stopped:
        main(["graph", "--graph", CLINIC, "--plot", str(tmp_path / "g.svg"), *visits])
    assert stopped.value.code == 0 and "H[t] [latent]" in capsys.readouterr().out
    assert "visit t − 1" in (tmp_path / "g.svg").read_text()
