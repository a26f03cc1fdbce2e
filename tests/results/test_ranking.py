"""A sentence ranks two inputs only if their intervals are disjoint."""

import pandas as pd
import pytest

from kbsa_compendium import Ranking, listed

FRAME = pd.DataFrame(
    [
        ("a", "l1", "total", 0.2, 0.19, 0.21),
        ("b", "l1", "total", 0.5, 0.48, 0.5201),
        ("c", "l1", "total", 0.45, 0.41, 0.49),
        ("a", "l2", "total", 0.9, 0.89, 0.91),
        ("b", "l2", "total", 0.1, 0.09, 0.11),
    ],
    columns=["input", "kernel", "kind", "value", "low", "high"],
)


def test_overlapping_intervals_are_a_tie():
    ranking = Ranking(FRAME, "l1")
    assert ranking.leaders == ["b", "c"]
    assert ranking.lead().startswith("b (0.500 ± 0.021) and c (0.450 ± 0.040) cannot be told apart")
    assert ranking.compare("c", "b").endswith("cannot be told apart")


def test_disjoint_intervals_are_ranked_whichever_is_named_first():
    assert Ranking(FRAME, "l2").lead() == "a ranks first (0.900 ± 0.010)"
    assert Ranking(FRAME, "l1").compare("a", "c") == "c (0.450 ± 0.040) is above a (0.200 ± 0.010)"


@pytest.mark.parametrize("kernel", [None, "l3"])
def test_a_ranking_needs_one_index_for_each_input(kernel):
    with pytest.raises(ValueError, match="Name a kernel"):
        Ranking(FRAME, kernel)


def test_lists_read_as_prose():
    assert [listed("abc"[:n]) for n in range(4)] == ["none", "a", "a and b", "a, b and c"]
