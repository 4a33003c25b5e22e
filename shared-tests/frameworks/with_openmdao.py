"""`DfoDriver`, against the real OpenMDAO."""

import numpy as np
import openmdao.api as om
import pytest
from openmdao.test_suite.components.sellar import SellarDerivatives

from dfo_core.integrations.openmdao import DfoDriver
from dfo_directsearch import log_ds, pareto_front

# The component is a black box, as most will be.
pytestmark = pytest.mark.filterwarnings("ignore:.*no partials were defined")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Bowl(om.ExplicitComponent):
    def setup(self):
        self.add_input("x", np.array([0.5, 0.5, 7]), units="m")
        self.add_output("f")
        self.add_output("g")
        self.add_output("c", np.zeros(2))
        self.seen = []

    def compute(self, inputs, outputs):
        self.seen.append(x := inputs["x"].copy())
        if x[0] + x[1] > 4.5:
            raise om.AnalysisError("the mesh is torn")
        outputs["f"], outputs["g"] = (x[0] - 2) ** 2 + (x[1] - 1) ** 2, -(x[0] ** 2) - x[1] ** 2
        outputs["c"] = x[0] + x[1], x[0] - x[1]


def bowl(solver=log_ds, variable=None, **keywords):
    problem = om.Problem(reports=False, group_by_pre_opt_post=True)
    part = problem.model.add_subsystem("bowl", Bowl(), promotes=["*"])
    problem.model.add_design_var("x", indices=[0, 1], **variable or {"lower": -3, "upper": 3})
    problem.driver = DfoDriver(solver, **keywords)
    return problem, part


def solved(problem):
    problem.setup()
    return problem.run_driver().success, problem.get_val("x").tolist()


def test_it_solves_the_sellar_problem():
    model = SellarDerivatives()
    model.options["nonlinear_solver"] = om.NonlinearBlockGS(
        atol=1e-13, rtol=1e-13, maxiter=50, iprint=-1
    )
    problem = om.Problem(model, DfoDriver(log_ds, maxfev=200), reports=False)
    model.add_design_var("z", lower=np.array([-10.0, 0.0]), upper=10.0)
    model.add_design_var("x", lower=0.0, upper=10.0)
    model.add_objective("obj")
    model.add_constraint("con1", upper=0.0)
    model.add_constraint("con2", upper=0.0)
    assert solved(problem) == (True, pytest.approx([0], abs=1e-4))
    assert problem.get_val("obj") == pytest.approx(3.18339, abs=1e-4)


@pytest.mark.parametrize(
    "variable",
    [
        {"lower": -3, "upper": [0.7, 3], "ref0": 0.3, "ref": 13.0},
        {"lower": -3, "upper": [0.7, 3], "scaler": -1e3},
        {"lower": -300, "upper": [70, 300], "units": "cm"},
    ],
)
def test_scaling_and_units_change_neither_the_answer_nor_the_bounds(variable):
    problem, part = bowl(variable=variable)
    problem.model.add_objective("f", ref=1e3)
    assert solved(problem) == (True, pytest.approx([0.7, 1, 7], abs=2e-3))
    assert max(x[0] for x in part.seen) <= 0.7 + 1e-15 * ("units" in variable)


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        ({"lower": [-1, 2], "upper": [2, 4], "linear": True}, [2, 0]),
        ({"lower": [-1, 2], "upper": [2, 4], "scaler": -7.0}, [2, 0]),
        ({"upper": [1, 1e30], "scaler": -1e-3}, [1, 0]),
        ({"equals": 1, "indices": [0], "ref": 9.0}, [1, 0]),
    ],
)
def test_linear_two_sided_and_exact_constraints(limits, expected):
    problem, _ = bowl()
    problem.model.add_objective("f")
    problem.model.add_constraint("c", **limits)
    assert solved(problem) == (True, pytest.approx([*expected, 7], abs=1e-3))


def test_a_failed_analysis_is_passed_over_and_recorded_and_the_model_is_left_at_the_best():
    problem, part = bowl(global_search=True, maxfev=120)
    problem.model.add_objective("g", scaler=-1, adder=1)
    problem.model.add_constraint("f", upper=1)
    problem.driver.add_recorder(om.SqliteRecorder("./cases.sql"))
    solved(problem)
    problem.cleanup()
    result, cases = problem.driver.dfo_result, om.CaseReader("cases.sql").get_cases("driver")
    assert "the mesh is torn" in result.message
    assert problem.get_val("g") == pytest.approx(-((5**0.5 - 1) ** 2), abs=1e-4)
    assert len(cases) == len(part.seen) in (result.nfev, result.nfev + 1)
    assert cases[-1].get_design_vars()["x"].tolist() == result.x.tolist()


def test_several_objectives_give_a_front():
    problem, _ = bowl(pareto_front, maxfev=40)
    problem.model.add_objective("f")
    problem.model.add_objective("g", scaler=-1)
    solved(problem)
    front = problem.driver.dfo_result.fun
    assert np.median(np.sqrt(front).sum(axis=1)) == pytest.approx(5**0.5, rel=0.02)
    assert problem.get_val("f") == front[0, 0]


@pytest.mark.parametrize("keywords", [{"bounds": [(0, 1)]}, {"workers": 2}])
def test_what_the_model_decides_is_refused(keywords):
    with pytest.raises(TypeError, match=f"takes no {next(iter(keywords))}"):
        DfoDriver(log_ds, **keywords)
