"""Which readings are faulty. What is judged so counts as missing, in every command.

`record` judges any stretch of readings against an `Expected`, which comes from a model or, for a
`survey`, from the readings themselves. `window` judges the few rows of a live feed.
"""
