"""The largest inputs that are accepted. `docs/limits.md` states them."""

FORMULA_CHARACTERS = 10_000
FORMULA_NESTING = 20
FORMULA_TERMS = 2_000  # after `*` and `**` are multiplied out
BASIS_COLUMNS = 200  # of one spline or polynomial
DESIGN_COLUMNS = 10_000
DESIGN_CELLS = 1_000_000_000  # rows × columns that are stored, 8 GB
