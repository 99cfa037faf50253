"""Random expressions of numpy and pandas, in which a number is {n} and a condition is {c}."""

import re

import numpy as np
import pandas as pd

NUMBERS = ["x", "z", "t", "age", "k", "gappy", "capped.clip(upper=5)"]
CONDITIONS = ["a", "(g == 'b')", "(k > 1)", "(age < np.inf)", "(x < capped)", "g.isin(['a', 'c'])"]
OF_NUMBERS = """
    ({n} + {n}) ; ({n} - {n}) ; ({n} * {n}) ; ({n} / (1 + abs({n}))) ; (-{n}) ; ({n} ** 2)
    ({n} * {c}) ; (age // 10 + {n}) ; (k % 2 - {n}) ; divmod({n}, 7)[1] ; np.divmod(age, 7)[0]
    np.log({n}) ; np.sqrt(abs({n})) ; np.tanh({n}) ; np.floor({n}) ; np.round({n}, decimals=1)
    np.minimum({n}, np.inf) ; np.fmax({n}, np.nan) ; np.maximum(*[{n}, {n}]) ; np.hypot({n}, {n})
    np.clip({n}, a_min=-np.inf, a_max=1) ; np.clip({n}, **{'a_min': 0, 'a_max': None})
    np.where({c}, {n}, {n}) ; np.select([{c}, {c}], [{n}, 2], default=-1) ; np.sign({n})
    np.nan_to_num(np.log({n}), nan=-1, neginf=-2) ; np.digitize({n}, [-np.inf, 0, 1], right=True)
    np.interp({n}, [0, 1, 50], [3, 1, 2], left=0) ; np.searchsorted([0, 2, 40], {n}, side='right')
    np.max([{n}, {n}], axis=0) ; (np.column_stack([{n}, {n}]) @ np.array([1, -2]))
    np.polyval([1, 0, 2], {n}) ; np.array([p * q for p, q in zip({n}, {n})])
    np.array([v if v > 0 else 0 for v in {n}]) ; x.apply(lambda x: x**3) ; z.map(abs)
    ({n} - np.mean({n})) ; ({n} / np.linalg.norm(x, ord=1)) ; ({n} - np.ma.median({n}))
    ({n} / np.std(z, ddof=1)) ; ({n} - np.nanquantile(t, q=0.3)) ; ({n} / (x @ x))
    ({n} - z[a].median()) ; ({n} / max(t)) ; ({n} / len(x)) ; ({n} + np.sort(t)[3])
    x.where({c}, other={n}) ; z.mask({c}).fillna(value=0) ; t.clip(lower=0.5) ; x.round(1)
    x.where({c}).add({n}, fill_value=1) ; z.rsub({n}) ; k.pow(3) ; k.astype(float)
    k.map({1: 0.5, 2: 4, 3: -1}) ; k.replace(1, 7) ; k.map(k.value_counts())
    x.rank(pct=True) ; np.cumsum({n}) ; z.shift(1, fill_value=0) ; x.groupby(k).transform('mean')
"""
OF_CONDITIONS = """
    ({n} > {n}) ; ({n} <= 1) ; ({n} < np.inf) ; (-np.inf >= {n}) ; ({n} != 0) ; ({c} & {c})
    ({c} | {c}) ; (~{c}) ; np.logical_xor({c}, {c}) ; np.isfinite(np.log({n}))
    np.isin(k, [1, 3], invert=True) ; np.isin(g, test_elements=['a']) ; k.isin(values=[2])
    np.isin(age, age[a]) ; x.between(-1, 1) ; k.between(1, 3, inclusive='neither')
    np.isclose({n}, 1, atol=0.5) ; ((x > 0) & (np.log(x) > -1)) ; g.str.contains('A|C', case=False)
    ({n} > np.median({n})) ; x.where({c}).isna() ; (capped == np.inf)
"""


def table(n=80, seed=0):
    random = np.random.default_rng(seed)
    columns = {name: random.normal(size=n) for name in "xzy"}
    columns |= {"age": random.integers(20, 80, n), "k": random.integers(1, 4, n)}
    columns |= {"t": random.exponential(1, n), "a": random.random(n) < 0.5}
    columns["g"] = random.choice(list("abc"), n)
    columns["gappy"] = np.where(random.random(n) < 0.1, np.nan, random.normal(size=n))
    columns["capped"] = np.where(random.random(n) < 0.3, np.inf, random.normal(size=n))
    return pd.DataFrame(columns)


def expression(random, kind, depth):
    """Return a number if `kind` is "n", and a condition if it is "c"."""
    choices = {"n": NUMBERS, "c": CONDITIONS}[kind]
    if depth:
        choices = re.split(r" ; |\n +", {"n": OF_NUMBERS, "c": OF_CONDITIONS}[kind].strip())

    def operand(place):
        return expression(random, place[1], random.integers(depth))

    return re.sub(r"\{([nc])\}", operand, choices[random.integers(len(choices))])


def computed_beforehand(text, data):
    """Return the complete rows, and the value in each by Python alone."""
    rows = (data.dropna() if "gappy" in text else data).reset_index(drop=True)
    with np.errstate(all="ignore"):
        return rows, np.asarray(eval(text, {"np": np, **rows}), dtype=float)
