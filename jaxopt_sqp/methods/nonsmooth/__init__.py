"""The fallbacks for a method that stalls or zigzags on a kink, where a derivative jumps.

A kink is *visible* if the library has a rule to smooth its operation, as for `abs`, and otherwise
it is *hidden*. For visible kinks, the same method goes on with a sequence of smoothed problems
(`smoothing.py`, `levels.py` and `continuation.py`). For hidden ones, a bundle method takes over
(`crossings.py`, `takeover.py`, `bundle.py` and `blend.py`).
"""
