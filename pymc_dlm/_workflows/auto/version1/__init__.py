"""The first recipe of `auto_model`, frozen.

A stored fit is read by building its model again, so nothing here may change what is built. That is
why this folder shares no choice with the newest recipe. `tests/release` holds fits that guard it.
"""
