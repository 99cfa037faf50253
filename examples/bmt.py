"""The whole analysis of Parner and Andersen (2010), section 4, with Stata's commands.

The paper's section 4.4 speaks of death in remission, but its figures are those of relapse.
"""

import pseudo
from pseudo import stata

TIMES = [50, 105, 170, 280, 530]

bmt = pseudo.datasets.bmt()
bmt["failed"] = bmt["cause"] > 0
declared = {"time": "time", "event": "failed"}
history = pseudo.History.from_competing_risks(bmt, time="time", event="cause")
fits = {}

# 4.1: disease-free survival at one time
curves = pseudo.estimate(history, pseudo.survival(), at=530, by="fab", variance="greenwood")
one_time = stata.stpsurv(bmt, at=530, **declared)
fits["risk difference"] = pseudo.glm("pseudo ~ fab", one_time)
fits["risk ratio"] = pseudo.glm("pseudo ~ fab", one_time, link="log")
fits["adjusted risk ratio"] = pseudo.glm("pseudo ~ fab + C(disease) + age", one_time, link="log")

# 4.2: several times. The result of observations() needs no reshaping, and knows its clusters.
# Few have an event by day 50, and two of the paper's fits rightly draw a warning of that.
failure = pseudo.observations(history, pseudo.failure(), at=TIMES)
fits["proportional hazards"] = pseudo.glm(
    "pseudo ~ C(at) + fab + C(disease) + age", failure, link="cloglog"
)
fits["hazard ratio over time"] = pseudo.glm(
    "pseudo ~ C(at) + C(at):fab + C(disease) + age", failure, link="cloglog"
)
constant_effect = fits["hazard ratio over time"].wald_test(
    " = ".join(f"C(at)[{time}]:fab" for time in TIMES)
)

# 4.3: the restricted mean
mean = stata.stpmean(bmt, at=1500, **declared)
fits["restricted mean"] = pseudo.glm("pseudo ~ fab + C(disease) + age", mean)

# 4.4: the cumulative incidence of relapse
relapse = pseudo.observations(history, pseudo.cumulative_incidence(1), at=TIMES)
fits["subdistribution hazard ratio"] = pseudo.glm(
    "pseudo ~ 0 + C(at) + fab + C(disease) + age", relapse, link="cloglog"
)

print(curves)
for name, fit in fits.items():
    print(f"\n== {name} ==")
    print(fit.summary(eform="ratio" in name))
print(
    f"\nThe effect of fab is the same at all times: chi2({constant_effect.df_denom}) = "
    f"{constant_effect.statistic:.2f}, p = {constant_effect.pvalue:.4f}"
)
