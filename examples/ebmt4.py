"""The four regressions of Overgaard, Andersen and Parner (2023), section 4."""

import pseudo

FIVE_YEARS = 5 * 365.25

history = pseudo.History.from_transitions(
    pseudo.datasets.ebmt4(), id="id", start="start", stop="stop", from_state="from", to_state="to"
)

recovered = pseudo.observations(history, pseudo.occupation("recovered"), at=FIVE_YEARS)
in_remission_after_event = pseudo.length_of_stay("adverse event", "both")
days = pseudo.observations(history, in_remission_after_event, at=FIVE_YEARS)
days_by_year = pseudo.observations(history, in_remission_after_event, at=FIVE_YEARS, by="year")

fits = {
    "occupation": pseudo.glm("pseudo ~ agecl + match", recovered, link="log"),
    "length of stay": pseudo.glm("pseudo ~ proph + agecl + match", days),
    "with year": pseudo.glm("pseudo ~ proph + agecl + match + year", days),
    "by year": pseudo.glm("pseudo ~ proph + agecl + match + year", days_by_year),
}

print(history)
for name, fit in fits.items():
    print()
    print(fit.summary(eform=name == "occupation", digits=7))
