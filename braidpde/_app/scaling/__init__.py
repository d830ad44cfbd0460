"""The records, table and picture behind run_scaling.sh.

`records` keeps each run, `rows` compares them, and `report` and `picture` show the result.
"""
