"""The equations of docs/theory.md once more, in 120-digit arithmetic and in their plainest form.

Nothing here is shared with the product. Method IV uses the paper's own closed form, which is
sound at this precision.
"""

from mpmath import mp, mpf

mp.dps = 120
HALF = mpf(1) / 2


def h(x):
    return -x * mp.log(x, 2) - (1 - x) * mp.log(1 - x, 2)


def dot(v, counts):
    return mp.fsum(a * b for a, b in zip(v, counts, strict=True))


def width(v):
    return max(v) - min(v)


def weights(mu, p):
    """v₀, v₁ and v₂, for intensities in descending order."""
    k = len(mu)

    def lagrange(first, order):
        def coefficient(n):
            polynomial = [mpf(1)]
            for j in set(range(first, k)) - {n}:
                shifted, scaled = [0, *polynomial], [-mu[j] * c for c in polynomial] + [0]
                polynomial = [
                    (a + b) / (mu[n] - mu[j]) for a, b in zip(shifted, scaled, strict=True)
                ]
            return polynomial[order]

        return [mp.exp(mu[n]) * coefficient(n) / p[n] if n >= first else 0 for n in range(k)]

    tau0 = dot(p, [mp.exp(-x) for x in mu])
    tau1 = dot(p, [x * mp.exp(-x) for x in mu])
    even, odd = k % 2, 1 - k % 2
    parts = (tau0, lagrange(even, 0)), (tau1, lagrange(odd, 1)), (tau1, lagrange(even, 1))
    return [[tau * a for a in coefficients] for tau, coefficients in parts]


class Exact:
    """Lengths before rounding; None where a method does not apply."""

    def __init__(self, counts):
        columns = counts.key.detections, counts.test.detections, counts.test.errors
        rows = sorted(zip(counts.intensities, counts.probabilities, *columns, strict=True))[::-1]
        mu, p, self.N, self.n, self.m = ([mpf(x) for x in c] for c in zip(*rows, strict=True))
        self.v0, self.v1, self.v2 = weights(mu, p)
        self.eps = mpf(counts.eps_sec)
        self.cost = counts.leak + mp.log(2 / mpf(counts.eps_cor), 2)
        self.disclosed = counts.errors_disclosed
        alice, bob = map(mpf, counts.key_basis_probability)
        self.odds = (1 - alice) * (1 - bob) / (alice * bob)

    def lengths(self):
        chi = {"I": 9, "II": 9, "III": 9, "IV": 10}
        found = {name: self.paper(self.e1(name, chi[name]), chi[name]) for name in chi}
        rates = [rate for name in chi if (rate := self.e1(name, 13))]
        found["best-of-four"] = self.paper(min(rates, default=None), 13)
        found["joint"], possible = self.joint()
        return found if possible else dict.fromkeys(found)

    def e1(self, method, chi):
        s, t, L = sum(self.n), sum(self.m), mp.log(chi / self.eps)
        if t == 0:
            return None
        E, dE, E_low = (
            dot(self.v2, self.m),
            mp.sqrt(t * L / 2) * width(self.v2),
            dot(self.v1, self.m),
        )
        S, dS = dot(self.v1, self.n), mp.sqrt(s * L / 2) * width(self.v1)
        y = S - E_low - mp.sqrt((s - t) * L / 2) * width(self.v1)
        hi, lo = max(self.v2), min(self.v2)
        B = y + (1 - 1 / t) * E_low
        if method == "I":
            rate = (E + dE) / (S - dS) if S - dS > 0 else None
        elif method == "II":
            rate = (E + dE) / (y + E + dE) if min(y, y + E + dE) > 0 else None
        elif min(y, y + E) <= 0:
            rate = None
        elif method == "III":
            rate = E / (y + E) + dE * y / ((B + hi) * (B + lo)) if B + lo > 0 else None
        else:
            r = self.r((E_low - dE) / t, y, hi, lo)
            rate = r and E / (y + E) + r * mp.sqrt(L / 2)
        return rate if rate and 0 < rate < HALF else None

    def r(self, x, y, hi, lo):
        def primitive(A):
            return -1 / (A + lo) - 1 / (A + hi) + 2 / (hi - lo) * mp.log((A + hi) / (A + lo))

        A, squared = y + (sum(self.m) + 1) * x, 0
        for w, count in sorted(zip(self.v2, self.m, strict=True), reverse=True):
            end = A + count * (w - x)
            if min(A, end) + lo <= 0:
                return None
            squared += y**2 * (primitive(end) - primitive(A)) / (w - x)
            A = end
        return mp.sqrt(squared)

    def paper(self, e1, chi):
        c, d, L = dot(self.v1, self.n), dot(self.v1, self.N), mp.log(chi / self.eps)
        if not e1 or min(c, d) <= 0:
            return None
        logarithm = mp.log((c + d) * chi**2 / (2 * mp.pi * c * d * (1 - e1) * e1 * self.eps**2))
        if logarithm < 0:
            return None
        e_p = min(HALF, e1 + mp.sqrt((c + d) * (1 - e1) * e1 / (c * d) * logarithm))

        def secret(vacuum):
            beta = [vacuum * a + (1 - h(e_p)) * b for a, b in zip(self.v0, self.v1, strict=True)]
            return dot(beta, self.N) - mp.sqrt(sum(self.N) * L / 2) * width(beta)

        bits = secret(dot(self.v0, self.N) > 0)
        bits = min(bits, secret(False)) if self.disclosed else bits
        return bits - self.cost - 6 * mp.log(chi / self.eps, 2)

    def joint(self):
        delta, grid = self.eps / 6, [mpf("0.9") * 2 ** (-mpf(i) / 2) for i in range(40)]

        def F(C, v, a):
            return (dot(C, [mp.log1p(a * x) for x in v]) - mp.log(40 / delta)) / mp.log1p(a)

        def lower(C, v):
            return max(F(C, v, u / max(1, -min(v))) for u in grid)

        s0, d, key_bits = max(0, lower(self.N, self.v0)), lower(self.N, self.v1), sum(self.N)
        possible = s0 + max(0, d) <= key_bits
        if d <= 0 or not sum(self.n):
            return None, possible
        b = min(F(self.m, self.v2, -u / max(1, *self.v2)) for u in grid)
        b, rho = min(max(b, 0), sum(self.m)), min(self.odds, sum(self.n) / key_bits)
        x = min((mp.log(40 / delta**2) - b * mp.log(1 - u)) / mp.log(1 + rho * u) for u in grid)
        public = 2 * mp.log(1 / (2 * delta), 2) + (len(self.N) + 1) * mp.log(key_bits + 1, 2)
        vacuum = 0 if self.disclosed else s0
        return vacuum + d * (1 - h(min(HALF, x / d))) - self.cost - public, possible
