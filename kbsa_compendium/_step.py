"""The commands that make the article and the book: `python -m kbsa_compendium._step RULE`."""

import sys

from kbsa_compendium import _config, _summary
from kbsa_compendium._errors import CompendiumError
from kbsa_compendium._paths import GENERATED, PAGE, PDF, RESULTS
from kbsa_compendium._record import EXECUTED

MADE = {"page": PAGE, "latex": GENERATED, "pdf": PDF}


def run(rule: str, case: str = "") -> None:
    """Run a `rule` of the Snakefile: "latex", "pdf", "page", or "notebook" for a `case`."""
    # Each job is a process of its own, and imports only what it needs.
    cases = _config.load()
    if rule == "notebook":  # Only the Snakefiles of earlier releases ask for this.
        from kbsa_compendium._cases import publishing
        from kbsa_compendium._execute import execute

        (RESULTS / case).mkdir(exist_ok=True)
        with publishing(case, cases):
            return execute(cases[case].notebook.path, RESULTS / case / EXECUTED, cases[case].given)
    # In one write, since other jobs and Snakemake share the stream.
    sys.stderr.write(f"Making {MADE[rule].name}\n")
    if rule == "page":
        from kbsa_compendium._workflow import Workflow

        return Workflow(cases).make_book()
    records = _summary.load(cases)
    if rule == "latex":
        from kbsa_compendium._paper import cost, definitions, manuscript

        PDF.unlink(missing_ok=True)  # Without TeX, no new one would replace it.
        GENERATED.write_bytes((definitions(records, manuscript()) + cost(records)).encode())
    else:
        from kbsa_compendium._pdf import typeset

        typeset()
    print(f"Made {MADE[rule].name} from the cases {', '.join(records)}.")


if __name__ == "__main__":
    try:
        run(*sys.argv[1:])
    except CompendiumError as error:
        sys.exit(f"kbsa: {sys.argv[-1]}: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
