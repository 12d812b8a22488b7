"""Every pair of family, kind of term, further option, method, book and use, run or refused.

`cases.txt` is the fixed list. Its results are held to `reference.py`, which fits nothing: it takes
a fit's estimates and works out the rest by dense algebra and numerical integration.

To add a family, a kind of term, an option or a method, give it a line in the table of
`families.py`, `terms.py` or `choices.py`. A use is one function under `@use`, and a refusal one
line in `refusals.py`. Then `PYTHONPATH=tests python -m combinations.pairs` adds the cases that
the list lacks. `JAXCRED_SEED=1 pytest -m "" tests/combinations` runs all of it on other books.
"""

import pytest

pytest.register_assert_rewrite(
    *(f"{__name__}.{module}" for module in ("estimates", "rating", "spellings", "traced"))
)
