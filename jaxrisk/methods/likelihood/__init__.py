"""The log of a compound line's density or mass at an amount x, however far out it lies.

Weighting the total by its size gives `x f(x) = (y p(y)) * G`, where p is the claim's law and G has
the transform `P'(claim)` for the count's generating function P. That holds no atom at zero to
cancel. Claims above x play no part, so the rest can be tilted by `exp(t y)` until x is the mean.
The tilted density at x is then of ordinary size, and the tilt is undone on the log scale.
"""
