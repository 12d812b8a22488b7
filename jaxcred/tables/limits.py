"""The largest inputs that are accepted. `docs/limits.md` states them."""

FORMULA_CHARACTERS = 10_000
FORMULA_NESTING = 20
FORMULA_TERMS = 2_000  # after `*` and `**` are multiplied out
RANDOM_EFFECTS = 100  # terms before a `|`, over the whole formula
BASIS_COLUMNS = 200  # of one spline or polynomial
PENALISED_LEVELS = 2_000  # of one `lasso` or `fused`
SCREENED_LEVELS = 600  # of a column in `interactions`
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
CORRELATED_POINTS = 2_000  # of an exact or reduced map, or of `correlated`
CORRELATED_CELLS = 50_000_000  # levels × points²
MAP_CELLS = 40_000_000  # places × (neighbours + 1)², so 330,578 places with 10 neighbours
FACTOR_NUMBERS = 500_000_000  # in the sparse factor under a large map, a graph or a long `ar1`
GRAPH_RING = 8_000  # areas that are equally many borders from one area
GRAPH_CELLS = 50_000_000  # areas × separate parts, islands not counted
LISTED_EFFECTS = 20_000_000  # levels × periods in a table of `ar1`'s effects
BOOK_ROWS = 100_000_000  # books × the rows of the largest, in `as_jax(by=)`
