"""An input's distribution from text, such as "norm(1000, 100)". It is parsed, never evaluated."""

import ast
from typing import Any

from kbsa_compendium._errors import CompendiumError

FORMS = (
    "Write the name of a distribution in scipy.stats with plain numbers, such as norm(1000, 100) "
    "or uniform(loc=2, scale=3); a number for a fixed input; or labels, such as ['clay', 'sand']."
)


def distribution(name: str, text: object) -> Any:
    """What `inputs` takes for that input. YAML's own numbers and lists pass as they are."""
    from scipy import stats

    if not isinstance(text, str):
        return text
    try:
        tree = ast.parse(text.strip(), mode="eval").body
        if not isinstance(tree, ast.Call):
            return ast.literal_eval(tree)
        family = vars(stats).get(tree.func.id) if isinstance(tree.func, ast.Name) else None
        if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
            raise ValueError("scipy.stats has no distribution of that name")
        named = {str(keyword.arg): _number(keyword.value) for keyword in tree.keywords}
        return family(*map(_number, tree.args), **named)
    except (SyntaxError, TypeError, ValueError, RecursionError, MemoryError) as error:
        known = isinstance(error, ValueError) and not str(error).startswith("malformed")
        reason = (
            "its parameters do not fit" if isinstance(error, TypeError) else "it has other text"
        )
        raise CompendiumError(
            f"Cannot read {text!r} as the distribution of {name!r}: "
            f"{error if known else reason}. {FORMS}"
        ) from None


def _number(node: ast.expr) -> float:
    value = ast.literal_eval(node)
    if type(value) not in (int, float):
        raise ValueError(f"{value!r} is no number")
    return value
