"""Limits on input, far above real use, which keep every refusal quick."""

FILE_BYTES = 1_000_000
FORMULA_LENGTH = 20_000  # characters
PROBLEM_LENGTH = 200_000  # characters in all the tables
FORMULA_SIZE = 50_000  # operations, with the definitions written out
NESTING = 50  # brackets, signs and powers within one another
DEPTH = 150  # operations within one another, with the definitions written out
EXPONENT = 1000  # the size of a constant exponent
CLAUSES = 4096  # smooth pieces of one condition
INNER_CONDITIONS = 4  # used as numbers within another condition that is used as a number
STATES = 1000
ENTRIES = 10_000  # of one table
