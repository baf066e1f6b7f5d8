"""Which sensors cannot be believed, and when.

`survey` judges readings by themselves. `record` and `window` judge them by a model's profile. All
three find their faults through `patterns` and `diagnosis`, and name them as in `faults`.
"""
