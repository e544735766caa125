"""Measured series: reading logger exports, converting units, aligning by time.

`series.read_series` and `listing.list_series` open a file as `sheets` of `cells`, and find its
channels (`source`): by `formats` or `flow_survey` if the file describes itself, and otherwise by
`tables`. A channel gives its times (`stamps`, `timeline`) and its cells, which `numerals` reads.
"""
