"""Limits on input size, far above real use, so that a mistake is rejected quickly."""

FILE_BYTES = 10_000_000
VALUES = 2_000_000  # numbers, strings and tables in a whole scenario
CHARACTERS = 3_000_000  # in all of a scenario's strings together
EXPRESSION_CHARACTERS = 100_000
EXPRESSION_DEPTH = 100
EXPRESSION_NODES = 100_000  # one expression, with its definitions substituted in
MODEL_NODES = 5_000_000  # all expressions together, likewise
EQUATION_TERMS = 500_000  # all equations, with their brackets multiplied out
COMPARTMENTS = 20_000
EVENTS = 200_000
NAMES = 50_000  # parameters, definitions and outputs; with strata, their keys
CELLS = 2_000_000  # of all stratified parameters and outputs
SUM_TERMS = 5_000_000  # in all sums over strata, for all their cells
STRATIFIED_NODES = 200_000_000  # as EXPRESSION_NODES; sums over strata share most of their parts
PEOPLE_PER_EVENT = 1_000_000
OUTPUT_ROWS = 1_000_000
OUTPUT_CELLS = 20_000_000  # rows times variables
EXTENDS_CHAIN = 20
TIME_WINDOWS = 200_000
REPLICATES = 2_000_000_000
COUNT = 2.0**53  # the largest count that a double holds exactly
TABLE_ROWS = 100_000
TABLE_CELLS = 2_000_000
WORKBOOK_BYTES = 30_000_000  # an .xlsx file, unpacked
XML_DEPTH = 1_000
XML_OPERANDS = 5_000  # of one MathML operator
