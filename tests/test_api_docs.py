"""Each public function describes its own arguments and its result, and has examples that paste."""

import doctest
import inspect
import re
from importlib import metadata

import pytest

import kbsa

MODULES = kbsa, kbsa.core, kbsa.weights, kbsa.theorem2
PUBLIC = [getattr(module, name) for module in MODULES for name in module.__all__]
FUNCTIONS = list(filter(inspect.isfunction, PUBLIC))


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_the_arguments_and_the_result_are_described(function):
    text = inspect.getdoc(function)
    described = re.findall(
        r"(?m)^\*?(\w[\w, ]*?)(?: : .*)?\n {4}\S", text.partition("Returns\n-")[0]
    )
    assert set(inspect.signature(function).parameters) == set(", ".join(described).split(", "))
    assert "Returns\n---" in text and "As in " not in text


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_an_example_imports_what_it_uses(function):
    code = "".join(one.source for one in doctest.DocTestParser().get_examples(function.__doc__))
    used = set(
        re.findall(rf"(?<![\w.])(kbsa|stats|np|numpy|pd|pandas|{function.__name__})[.(]", code)
    )
    imports = " ".join(line for line in code.splitlines() if "import " in line)
    assert used <= set(re.findall(r"\w+", imports))


def test_the_version_is_that_of_the_package():
    assert kbsa.__version__ == metadata.version("kbsa")
