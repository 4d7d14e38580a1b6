"""Build a small Markov random field by name, and ask it the three usual questions."""

import math

import crabpgm

mrf = crabpgm.PairwiseMRF()
mrf.add_variable("weather", states=["dry", "rain", "snow"], potential=[0.7, 0.25, 0.05])
mrf.add_variable("road", states=["clear", "slippery"])
mrf.add_variable("traffic", states=["flowing", "slow", "jammed"])
# A table's rows are the states of the first variable.
mrf.add_edge("weather", "road", [[0.98, 0.02], [0.5, 0.5], [0.1, 0.9]])
mrf.add_edge("road", "traffic", [[0.8, 0.15, 0.05], [0.2, 0.4, 0.4]])

evidence = {"traffic": "jammed"}
result = crabpgm.infer(mrf, evidence=evidence)
print(f"A jam has probability {math.exp(result.log_z):.3f}. Given one:")
for variable in ("weather", "road"):
    shares = zip(mrf.states(variable), result.marginals[variable], strict=True)
    print(f"  {variable}: " + ", ".join(f"{state} {share:.3f}" for state, share in shares))

best = crabpgm.infer(mrf, "MAP", evidence=evidence)
print(f"The likeliest explanation is {best.assignment}")
