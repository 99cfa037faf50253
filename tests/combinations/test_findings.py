"""Each finding reaches the user whole, from every landmark and subgroup."""

import re
import warnings

import numpy as np
import pandas as pd

import pseudo
from pseudo._base.findings import Finding, notes_in


def study(n=1200, seed=0):
    """Return a cohort in which x raises the rate of death, with independent censoring."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    death, censoring = rng.exponential(4 * np.exp(-x)), rng.uniform(0, 15, n)
    return pd.DataFrame(
        {
            "id": np.arange(n),
            "x": x,
            "noise": rng.normal(size=n),
            "arm": rng.integers(2, size=n),
            "hospital": rng.integers(60, size=n),
            "time": np.minimum(death, censoring),
            "event": death <= censoring,
        }
    )


def history_of(data):
    return pseudo.History.from_survival(data, id="id", time="time", event="event")


def with_warnings(call):
    """Return the result of a call, and the messages of the package's warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    return result, [str(w.message) for w in caught if issubclass(w.category, pseudo.PseudoWarning)]


def test_every_reversed_model_is_named_at_stacked_landmarks():
    """Two models give survival for risk, and each is warned of, as it is without landmarks."""
    data = study()
    data["first"] = 1 / (1 + np.exp(data["x"]))
    data["second"] = 1 / (1 + np.exp(data["x"] + data["noise"] / 2))
    models = {"alpha_model": "first", "beta_model": "second"}
    history = history_of(data)
    plain = pseudo.observations(history, pseudo.failure(), at=2)
    stacked = pseudo.landmark_observations(history, pseudo.failure(), [0], window=2)
    for po in (plain, stacked):
        _, messages = with_warnings(lambda po=po: pseudo.score(po, models))
        assert [name for name in models if name in " ".join(messages)] == list(models)


def test_a_level_with_a_full_stop_is_named_in_full():
    """The warning about a subgroup that lacks a level gives that level's whole name."""
    data = study()
    data["unit"] = np.where(data["arm"] == 1, "St. Olav", "General")
    data["region"] = np.where(data["id"] % 3 == 0, "east", "west")
    data.loc[data["region"] == "east", "unit"] = "General"
    po = pseudo.observations(history_of(data), pseudo.failure(), at=2)
    _, messages = with_warnings(lambda: pseudo.compare(po, "unit", by="region"))
    assert any("east" in message and "St. Olav" in message for message in messages)


def test_scores_count_the_clusters_of_all_landmarks():
    """The report's clusters are those of the subjects that it counts, not of the last landmark."""
    data = study()
    data["family"] = data["id"] // 2
    data["risk"] = 1 / (1 + np.exp(-data["x"]))
    po = pseudo.landmark_observations(history_of(data), pseudo.failure(), [0, 4], window=2)
    scores, _ = with_warnings(lambda: pseudo.score(po, "risk", cluster="family"))
    (line,) = [line for line in repr(scores).splitlines() if "family" in line]
    counts = [int(text.replace(",", "")) for text in re.findall(r"\d[\d,]*", line)]
    assert not counts or data["family"].nunique() in counts


def imputed_comparisons(*arguments):
    """Return a comparison for each set of arguments, each with its own imputed covariate."""
    data = study()
    po = pseudo.observations(history_of(data), pseudo.failure(), at=[1, 2, 3, 4])
    rng = np.random.default_rng(2)
    tables = [data[["id"]].assign(z=data["x"] + rng.normal(0, 0.3, len(data))) for _ in arguments]
    return [
        pseudo.compare(po, "arm", covariates=table, **options)
        for table, options in zip(tables, arguments, strict=True)
    ]


def test_pooling_ignores_the_spaces_in_a_formula():
    """Comparisons with one model are pooled however it is spaced, as fits are."""
    alike = imputed_comparisons({"adjust": "z + noise"}, {"adjust": "z + noise"})
    spaced = imputed_comparisons({"adjust": "z + noise"}, {"adjust": "z+noise"})
    pd.testing.assert_frame_equal(pseudo.pool(spaced).to_frame(), pseudo.pool(alike).to_frame())


def test_a_band_is_not_pooled_with_pointwise_intervals():
    """The mixture is refused or warned of, or else its intervals do not depend on the order."""
    band, pointwise = imputed_comparisons({"adjust": "z", "simultaneous": True}, {"adjust": "z"})
    try:
        first, messages = with_warnings(lambda: pseudo.pool([band, pointwise]))
    except pseudo.DataError:
        return
    if not messages:
        pd.testing.assert_frame_equal(first.to_frame(), pseudo.pool([pointwise, band]).to_frame())


def test_a_note_names_its_subgroup_unless_it_is_of_all():
    of_all = [Finding("note", "All.", None, place=f"for g = {g}") for g in (0, 1)]
    of_one = Finding("note", "One.", None, place="for g = 1")
    assert notes_in([*of_all, of_one], 2) == ["All.", "For g = 1: One."]
