"""The conformance suite, for our solvers and yours. It needs the `testing` extra.

```python
def test_my_solver():
    otframe.testing.check_solver(MySolver(), backend="torch")
```
"""

from otframe.testing.conformance import check_solver, recipes_for
from otframe.testing.recipe import Data, Recipe

__all__ = ["Data", "Recipe", "check_solver", "recipes_for"]
