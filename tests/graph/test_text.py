from itertools import pairwise

import pytest

import pyroverma as pv

EXPECTED = pv.ADMG(
    directed=[("blood pressure", "heart-rate"), ("heart-rate", "âge")],
    bidirected=[("heart-rate", "âge")],
)


@pytest.mark.parametrize(
    "text",
    [
        "blood pressure -> heart-rate->âge; heart-rate <-> âge",
        "# mine\r\nâge <- heart-rate <- blood pressure\r\nU [latent]; U -> {âge, heart-rate}",
        'dag {\nbb="0,0,1,1"\n"blood pressure" [exposure,pos="1,2"]\nU [latent,pos="0,1"]\n'
        '"blood pressure" -> heart-rate U -> { heart-rate âge }\nheart-rate -> âge [pos="2,1"]\n}',
        'digraph G { rankdir=LR; U [latent=true]; "blood pressure" -> "heart-rate" -> "âge"; '
        'U -> {"heart-rate" "âge"} }',
        '// mine\ndigraph { "blood pressure" -> "heart-rate" -> "âge"\n'
        'subgraph s { edge [dir=both]; "heart-rate" -> "âge" } }',
    ],
)
def test_every_notation_gives_the_same_graph(text):
    assert pv.ADMG.parse(text) == EXPECTED


def test_awkward_names_survive_a_round_trip():
    names = ['say "hi"', "a -> b", "<b>x</b>", "=1+1", "back\\slash", "dag", "a;b", "alone"]
    graph = pv.ADMG(names, pairwise(names[:6]), [names[5:7]])
    assert pv.ADMG.parse(str(graph)) == graph
    assert pv.ADMG.parse(graph.to_dagitty()) == graph


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A -> B -> C -> A", "A -> B -> C -> A"),
        ("A -> B\nB -- C", "line 2, column 3"),
        ("A -> ; B", "line 1, column 6"),
        ("A => B", "line 1"),
        ("A -> B, C", "braces"),
        ("A, B -> C", "braces"),
        ("A -> B B -> C; B -> D", "Did you leave out"),
        ("dag { A -> B", "closing }"),
        ("dag { U [latnet] U -> A }", "unknown attribute 'latnet'"),
        ("dag { S [selected] A -> S }", "selection"),
        ("pdag { A -- B }", "pdag"),
        ("digraph { A -> }", "DOT"),
        ("digraph { U [style=dashed]; U -> A }", "latent=true"),
        ("A <-> A", "two different"),
        ("", "empty"),
    ],
)
def test_mistakes_are_pointed_at(text, message):
    with pytest.raises(pv.GraphError, match=message):
        pv.ADMG.parse(text)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('digraph { a:out:e -> b:in; "c" + "d" -> {a b} }', "a -> b; cd -> {a, b}"),
        ("digraph { a, b -> c }", "{a, b} -> c"),
        ("digraph { edge [dir=both]; a -> b }", "a <-> b"),
        ("dag { {a b} -> c <- d  a <-> d }", "{a, b, d} -> c; a <-> d"),
    ],
)
def test_each_tools_own_grammar(text, expected):
    assert pv.ADMG.parse(text) == pv.ADMG.parse(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("dag { a -- b }", "->"),
        ("dag {" + "{" * 999 + "a" + "}" * 1000, "limit"),
        ("digraph {" + "{" * 999 + "a" + "}" * 1000, "limit"),
    ],
    ids=["undirected", "deep dagitty", "deep DOT"],
)
def test_what_has_no_sure_meaning_is_refused(text, message):
    with pytest.raises(pv.GraphError, match=message):
        pv.ADMG.parse(text)


def test_marks_supply_the_question_and_a_missing_column_suggests_latent():
    data = {"a": [0, 1] * 20, "y": range(40)}
    assert pv.estimate("dag { a [exposure] y [outcome] a -> y }", data).estimate == pytest.approx(1)
    with pytest.raises(pv.DataError, match=r"write w \[latent\]"):
        pv.estimate("w -> a -> y", data, "a", "y")
