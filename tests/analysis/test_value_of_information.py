import json
from dataclasses import replace

import numpy as np
import pytest
from commands import GOAL, assert_succeeds, run_decomp
from effort import examples
from random_problems import Case, oracle, random_case, with_integers, with_links, with_squares
from small_problems import many_coins, shop
from stock_models import newsvendor, three_demands

import decomp
from decomp.analysis import analyze
from decomp.problem.tree import ROOT_LAYER, Tree
from decomp.problem.values import TableValues


def analyzed(folder, *arguments, ranks=None, status=0):
    process = run_decomp("analyze", "--json", folder / "found.json", *arguments, ranks=ranks)
    assert process.returncode == status, process.stdout + process.stderr
    return json.loads((folder / "found.json").read_text())


def one_path(case, rows):
    stages = [replace(stage, values=TableValues(row[None])) for stage, row in zip(case.stages, rows, strict=True)]
    return Case(Tree((ROOT_LAYER,) * len(stages)), stages, case.maximize)


def tables(case):
    return [stage.values.read(0, count) for stage, count in zip(case.stages, case.tree.node_counts, strict=True)]


def oracle_with_foresight(case):
    last, total = len(case.stages) - 1, 0.0
    for leaf, weight in enumerate(case.tree.weights(last, 0, case.tree.node_counts[-1])):
        nodes = [leaf]
        for layer in case.tree.layers[:0:-1]:
            nodes.insert(0, int(layer.parents(np.array(nodes[:1]))[0]))
        if weight:
            value = oracle(one_path(case, [table[node] for table, node in zip(tables(case), nodes, strict=True)]))[1]
            if value is None:
                return None
            total += weight * value
    return total


def assert_same(status, value, expected, tolerance):
    assert status == expected[0]
    assert value is None or value == pytest.approx(expected[1], rel=tolerance, abs=tolerance)


def assert_analysis_agrees(case, method="auto"):
    found, (status, optimum) = analyze(case.problem, method=method), oracle(case)
    assert found.status == status
    if status != "optimal":
        return
    sign, near = -1 if case.maximize else 1, {"abs": 3e-6 * max(1, abs(optimum))}
    assert found.objective == pytest.approx(optimum, **near)
    if not len(case.problem.linking_rows):
        assert found.wait_and_see == pytest.approx(oracle_with_foresight(case), **near)
    means = [case.tree.weights(t, 0, len(table)) @ table for t, table in enumerate(tables(case))]
    assert_same(found.expected_value_status, found.expected_value, oracle(one_path(case, means)), 2e-6)
    if found.expected_value is not None:
        # The oracle holds the root only to 1e-7, and gains a little from that.
        assert_same(found.eev_status, found.eev, oracle(case, list(found.expected_value_first_stage.values())), 2e-5)
    for name, value, side in (
        ("evpi", found.wait_and_see, -1),
        ("vss", found.eev, 1),
        ("rolling_vss", found.rolling_eev, 1),
    ):
        if value is not None:
            assert getattr(found, name) == pytest.approx(side * sign * (value - found.objective), abs=1e-9)
            assert side * sign * (value - found.objective) >= 0
    held = [value for value in found.vss_by_stage or () if value is not None]
    assert np.all(np.diff(held) >= -near["abs"])
    if found.rolling_vss is not None:
        # The rolling plan is one way to go on from the mean-value plan's root, and for two stages the best.
        assert found.rolling_vss >= found.vss - near["abs"]
        assert len(case.stages) > 2 or found.rolling_vss == pytest.approx(found.vss, **near)
    for stage, gains in enumerate(found.evpi_by_node or ()):
        # Foresight that comes later is worth less.
        assert gains.min() >= 0
        assert case.tree.weights(stage, 0, len(gains)) @ gains <= found.evpi + near["abs"]


@pytest.mark.parametrize("seed", range(examples(40)))
def test_foresight_is_no_worse_than_the_optimum_and_the_mean_value_plan_no_better(seed):
    case = random_case(seed, tame=seed % 2 == 0, independent=seed % 5 == 0)
    assert_analysis_agrees(case, ("auto", "benders")[seed % 3 == 0])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("feature", [with_integers, with_squares, with_links])
def test_with_integers_squares_and_linking_rows(feature, seed):
    assert_analysis_agrees(feature(random_case(seed, stages=3, tame=True), seed))


@pytest.mark.parametrize("ranks", [None, 2])
def test_farmer_has_the_published_values(tmp_path, ranks):
    found = analyzed(tmp_path, "mpisppy:mpisppy.tests.examples.farmer", "--", "--num-scens", 3, ranks=ranks)
    expected = {"evpi": 7015.56, "vss": 1150, "wait_and_see": -115405.56, "expected_value": -118600, "eev": -107240}
    assert {key: found[key] for key in expected} == pytest.approx(expected, abs=0.005)


def test_integers_are_kept_unless_relaxed(tmp_path):
    problem = decomp.read(shop(tmp_path, demand=(0.5, 0.5, 0.5), marked=["STOCK"], bounds=" UP BND STOCK 9"))
    assert (analyze(problem).wait_and_see, analyze(problem, relax=True).wait_and_see) == pytest.approx((-0.5, -1))


def test_by_stage_by_node_and_rolling():
    """After a low demand come 0 or 4, after a high one 10 or 30. Stock is worth buying for the higher of each pair."""
    demands = {"demand": [0, 2, 6, 0, 4, 10, 30]}
    tree = decomp.ScenarioTree.from_nodes([None, 0, 0, 1, 1, 2, 2], [1, *[0.5] * 6], demands)
    found = analyze(newsvendor(tree), hold="stock")
    assert found.objective == pytest.approx(6 + (2 + 30) / 2)
    assert (found.wait_and_see, found.expected_value) == pytest.approx((30, 30))
    assert [gains.tolist() for gains in found.evpi_by_node] == [pytest.approx([8]), pytest.approx([2, 10])]
    # Stock 4 earns 5. Then 11 at both nodes earns -5 and 20.5, and their own means 2 and 20 earn 1 and 25.
    assert found.eev_by_stage == pytest.approx([5 + 16, 5 + (20.5 - 5) / 2])
    assert found.rolling_eev == pytest.approx(5 + (1 + 25) / 2)
    assert analyze(newsvendor(tree)).eev_by_stage == [pytest.approx(21), None]
    with pytest.raises(decomp.InputError, match=r"no variable 'stok'; it has stock"):
        analyze(newsvendor(tree), hold=["stok"])


def test_an_infeasible_mean_value_plan_is_reported_as_such(tmp_path):
    found = analyzed(tmp_path, shop(tmp_path, serve="G", sell_cost=0))
    assert (found["status"], found["eev_status"], found["eev"], found["vss"]) == ("optimal", "infeasible", None, None)
    assert found["rolling_status"] == "infeasible"
    assert any("mean-value plan is infeasible" in note and "RUSH" in note for note in found["notes"])
    assert found["evpi"] == pytest.approx(9 - 5.25)


def test_a_problem_without_an_optimum_has_no_figures(tmp_path):
    found = analyzed(tmp_path, shop(tmp_path, serve="G", budget=3), status=3)
    assert (found["status"], found["evpi"]) == ("infeasible", None)


@pytest.mark.parametrize(
    ("measure", "with_foresight"),
    # With foresight the profits are 4, 10 and 20: their mean is 13.5, and that of their worse half 7.
    [("cvar", 13.5 + 7), ("worst", 13.5 - 6), ("limit", 13.5), ("nested", (13.5 + 7) / 2)],
)
def test_risk_is_measured_across_the_foreseen_scenarios(measure, with_foresight):
    found = analyze(newsvendor(three_demands(), measure=measure))
    assert found.wait_and_see == pytest.approx(with_foresight)
    # The mean demand 6.75 as stock earns -0.75, 8.25 and 13.5, and leaves 1.625 unserved.
    expected = {"cvar": 8.625 + 3.75, "worst": 8.625 - 10.75, "limit": None, "nested": (8.625 + 3.75) / 2}
    assert found.eev == pytest.approx(expected[measure])
    assert found.rolling_vss is None


def test_any_number_of_ranks_gives_the_same_figures(tmp_path):
    alone, spread = (
        analyzed(tmp_path, "alm", "--set", "branching=30x20x9", "--set", "assets=2", "--gap", 1e-9, ranks=n)
        for n in (None, 3)
    )
    for key in ("wait_and_see", "expected_value", "eev", "rolling_eev"):
        assert spread[key] == pytest.approx(alone[key], abs=1e-6)
    assert np.concatenate(spread["evpi_by_node"]) == pytest.approx(np.concatenate(alone["evpi_by_node"]), abs=1e-3)


def test_a_limit_ends_it_with_what_is_known(tmp_path):
    found = analyzed(tmp_path, many_coins(tmp_path, 7), "--time-limit", 0.2, ranks=2, status=4)
    assert (found["status"], found["evpi"]) == ("stopped", None)
    assert "time limit" in found["reason"]


def test_json_without_a_file_is_printed():
    process = run_decomp("analyze", GOAL, "--brief", "--json")
    assert_succeeds(process)
    found = json.loads(process.stdout)
    assert (found["evpi"], found["evpi_by_node"]) == (pytest.approx(12.011089), None)
