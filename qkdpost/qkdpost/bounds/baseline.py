"""Column O of Chau and Ng's Table 1: the earlier bound that their methods improve on.

It moves each intensity's count by its own Hoeffding deviation, in the harmful direction, which
puts Σ|v| where their methods have W(v). It serves the comparison only, and sets no key's length.
"""

import numpy as np

from qkdpost.bounds.chau_ng import gamma_bar
from qkdpost.bounds.terms import Bound, Fault, Floats, Observed, binary_entropy, dot, require, total
from qkdpost.bounds.weights import Source


@np.errstate(all="ignore")
def bound(source: Source, seen: Observed) -> Bound:
    chi = 4 * len(source.mu) + 7
    L = np.log(chi / seen.eps_sec)

    def deviation(v: Floats, C: Floats) -> Floats:
        return np.sqrt(total(C) * L / 2) * total(np.abs(v))

    s0 = np.maximum(0, dot(source.v0, seen.N) - deviation(source.v0, seen.N))
    d = dot(source.v1, seen.N) - deviation(source.v1, seen.N)
    c = dot(source.v1, seen.n) - deviation(source.v1, seen.n)
    e1 = (dot(source.v2, seen.m) + deviation(source.v2, seen.m)) / c
    gamma = gamma_bar(seen.eps_sec / chi, e1, c, d)
    e_p = np.minimum(0.5, e1 + gamma)
    return Bound(
        entropy=s0 + d * (1 - binary_entropy(e_p)),
        cost=seen.correction_cost + 6 * np.log2(chi / seen.eps_sec),
        phase_error=e_p,
        single_photon_error=e1,
        vacuum=s0,
        single_photons=d,
        fault=require(
            {
                Fault.NO_SINGLE_PHOTONS: (c > 0) & (d > 0),
                Fault.ERROR_TOO_HIGH: e1 < 0.5,
                Fault.ERROR_NOT_POSITIVE: e1 > 0,
                Fault.SAMPLING: gamma >= 0,
            }
        ),
    )
