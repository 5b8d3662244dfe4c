"""Sizes past which a study is refused at once. All are above real use."""

SITES = 200
INTERVALS = 120
VISITS = 24
INTERACTIONS = 10  # columns in one product
CATEGORIES = 50
LABEL_LENGTH = 80
COLUMNS = 300  # after categories are expanded
VARIABLES = 2 * COLUMNS  # as listed, since those that do not vary expand to nothing
ESTIMATES = 20_000  # θ values whose joint covariance is kept: 70 × 70 pairs with every effect
FILE_BYTES = 4 * 2**30  # unpacked
ROWS = 10_000_000  # of one table
CELLS = 200_000_000  # of one table, in the columns that the study uses
DRAWS = 100_000  # of a bootstrap
REPLICATES = 5_000_000  # of an experiment, over all its cells
TREES = 100_000  # of one model
SUBGROUPS = 60
PARCEL_BYTES = 2**30  # of one message through an exchange
