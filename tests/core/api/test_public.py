import ast
import doctest
import inspect
import re
from pathlib import Path

import numpy as np
import pytest
from ear_spatial import ear_plugin as ear

CORE = Path(ear.__file__).parent
WITH_EXAMPLES = [name for name in ear.__all__ if ">>>" in (getattr(ear, name).__doc__ or "")]


def test_the_public_names_are_listed_for_editors():
    assert dir(ear) == sorted(ear.__all__) and (CORE.parent / "py.typed").exists()


def test_every_computation_has_an_example():
    computations = {name for name in ear.__all__ if ".api." in getattr(ear, name).__module__}
    assert {name for name in computations if inspect.isfunction(getattr(ear, name))} <= set(WITH_EXAMPLES)


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_examples_give_what_they_show(name):
    subject, runner = getattr(ear, name), doctest.DocTestRunner()
    for example in doctest.DocTestFinder(recurse=False).find(subject, extraglobs={"np": np}):
        runner.run(example)
    assert runner.failures == 0


def test_the_core_has_few_untyped_lines():
    trees = [ast.parse(path.read_text(encoding="utf-8")) for path in CORE.rglob("*.py")]
    lines = [{node.lineno for node in ast.walk(tree) if getattr(node, "id", "") == "Any"} for tree in trees]
    assert sum(map(len, lines)) <= 25


def test_the_toolbox_fits_through_the_public_api():
    inner = re.compile(r"ear_plugin\.(api|fitting|inference|pipeline|domains\.\w+\.(domain|\w*solver))\b")
    paths = (CORE.parent / "processing_algorithms").rglob("*.py")
    assert [path.name for path in paths if inner.search(path.read_text(encoding="utf-8"))] == []


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ear.Process(psi=1.5), "ψ must be"),
        (lambda: ear.Process("matern", range=-3), "cannot be negative"),
        (lambda: ear.fit_variogram(np.eye(9, 2), range(9), directions=0), "directions"),
        (
            lambda: ear.measure_autocorrelation(range(9), ear.Graph.from_grid((3, 3)), permutations=-1),
            "permutations",
        ),
        (lambda: ear.Settings(inference="inla"), "auto, mcmc, laplace, ml"),
    ],
)
def test_impossible_options_are_refused(call, message):
    with pytest.raises(ear.InputError, match=message):
        call()


def test_whatever_takes_settings_takes_inference():
    functions = [getattr(ear, name) for name in ear.__all__ if inspect.isfunction(getattr(ear, name))]
    fitting = [one for one in functions if "settings" in inspect.signature(one).parameters]
    assert len(fitting) == 11 and all("inference" in inspect.signature(one).parameters for one in fitting)


def test_a_fit_keeps_its_released_way_to_warn_of_negative_predictions():
    values = 3 + np.random.default_rng(0).random(16)
    fit = ear.smooth_areas(values, ear.Graph.from_grid((4, 4)), settings=ear.Settings("quick")).fit
    assert fit.lowest_value == values.min() and fit.noting_negative(0) is fit
    assert "but 2 predictions are" in " ".join(fit.noting_negative(2).warnings)
