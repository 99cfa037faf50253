"""Without the extras all works but plots, data sets and sklearn, which say what to install."""

import pseudo

rates = {("well", "ill"): 0.4, ("well", "dead"): 0.1, ("ill", "dead"): 0.3}
stays = pseudo.simulate(300, rates, covariates={"x": [0, 1] * 150}, censoring=0.1, seed=0)
columns = {"id": "id", "stop": "stop"}
history = pseudo.History.from_transitions(stays, **columns, from_state="from", to_state="to")
po = pseudo.observations(history, pseudo.occupation("ill"), [1, 2], censoring="x")
fits = [
    pseudo.glm("pseudo ~ C(at) + x", po, correlation="ar1", cov_type=kind, replicates=20)
    for kind in ("robust", "corrected", "bootstrap")
]
subjects = stays.drop_duplicates("id")[["id"]]
imputed = [subjects.assign(z=subjects["id"] % k) for k in (3, 4, 5)]
results = [
    history,
    pseudo.estimate(history, pseudo.survival()),
    pseudo.transition_probabilities(history, 1, 2, method="titman", replicates=5),
    pseudo.check_censoring(history, "x"),
    pseudo.next_state(history, "x", current="well"),
    pseudo.joint(*fits[:2]).t_test("fit1:x"),
    fits[2].wald_test("x"),
    pseudo.pool(pseudo.glm("pseudo ~ C(at) + z", po, covariates=x) for x in imputed).table(),
    pseudo.compare(po, "x", simultaneous=True),
    pseudo.score(po, [[0.2, 0.3]] * 300),
    pseudo.stata.stpmstate(stays, {"p": "p(ill)"}, at=1, **columns, from_="from", to="to"),
]
assert all(str(result) for result in results)

for call, extra in (
    (pseudo.datasets.bmt, "data"),
    (results[1].plot, "plot"),
    (lambda: pseudo.sklearn, "sklearn"),
):
    try:
        call()
    except ImportError as error:
        assert f"extra '{extra}'" in str(error)
    else:
        raise AssertionError(f"The extra '{extra}' is installed.")
