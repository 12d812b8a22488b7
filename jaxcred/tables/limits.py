"""The largest inputs that are accepted. `docs/limits.md` states them."""

FORMULA_CHARACTERS = 10_000
FORMULA_NESTING = 20
FORMULA_TERMS = 2_000  # after `*` and `**` are multiplied out
RANDOM_EFFECTS = 100  # terms before a `|`, over the whole formula
BASIS_COLUMNS = 200  # of one spline or polynomial
PENALISED_LEVELS = 2_000  # of one `lasso` or `fused`
DESIGN_COLUMNS = 10_000
DESIGN_CELLS = 1_000_000_000  # rows × columns that are stored, 8 GB
FILE_BYTES = 2_000_000_000  # once unpacked
FILE_EXPANSION = 200  # unpacked size over packed size, once past FILE_FREE_BYTES
FILE_FREE_BYTES = 50_000_000
FILE_COLUMNS = 20_000
FILE_CELLS = 500_000_000  # rows × columns of a Parquet file
SHEET_CELLS = 100_000_000  # rows × columns of a worksheet, the empty cells included
CROSSED_EFFECTS = 8_000  # beside the largest factor's, which have no limit
CROSSED_PAIRS = 60_000_000  # of those effects that share a level of the largest factor
CORRELATED_POINTS = 2_000  # places of an exact map, or years of `ar1`
CORRELATED_CELLS = 50_000_000  # levels × points²
