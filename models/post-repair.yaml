# Each state has one clock, and branching probabilities decide which state follows.
# Try:  smp solve post-repair
#       smp threshold post-repair --where 'profit = 0' --vary lambda=0.001:5
format: 1
name: One unit with inspection, post repair, maintenance and replacement
description: >-
  A single unit is repaired when it fails. If the repair does not restore it, it is inspected,
  and the inspection orders a post repair, a maintenance or a replacement. Each of these leaves
  it as good as new.
source: Sanjay Gupta and Suresh Kumar Gupta, Int. J. Mech. Eng. & Rob. Res., 2013

parameters:
  lambda: 0.056   # failure rate
  p: 0.5          # probability that the first repair is enough
  a: 0.2          # probability that the inspection orders a post repair
  b: 0.7          # ... a maintenance; otherwise the unit is replaced
  alpha: 0.25     # repair rate
  beta: 10        # inspection rate
  alpha1: 0.4     # post repair rate
  alpha2: 0.35    # maintenance rate
  alpha3: 0.2     # replacement rate
  # The paper does not give the costs behind its figures, so these are examples.
  C0: 1000        # revenue per unit of up time
  C1: 500         # cost per unit of repair time
  C2: 500         # cost per unit of inspection time
  C3: 200         # cost of a visit by the repairer
  C4: 300         # cost of a maintenance
  C5: 400         # cost per unit of replacement time
  C6: 600         # cost of a replacement

# Any distribution may be used here: try weibull(shape=2, scale=1/alpha) for the repair.
clocks:
  failure: exponential(rate=lambda)
  repair: exponential(rate=alpha)
  inspection: exponential(rate=beta)
  post_repair: exponential(rate=alpha1)
  maintenance: exponential(rate=alpha2)
  replacement: exponential(rate=alpha3)

states:
  S0: {status: up, label: working}
  S1: {status: failed, label: repair}
  S2: {status: failed, label: inspection}
  S3: {status: failed, label: post repair}
  S4: {status: failed, label: maintenance}
  S5: {status: failed, label: replacement}

transitions:
  - {from: S0, to: S1, clock: failure}
  - {from: S1, to: S0, clock: repair, probability: p}
  - {from: S1, to: S2, clock: repair, probability: 1 - p}
  - {from: S2, to: S3, clock: inspection, probability: a}
  - {from: S2, to: S4, clock: inspection, probability: b}
  - {from: S2, to: S5, clock: inspection, probability: 1 - a - b}
  - {from: S3, to: S0, clock: post_repair}
  - {from: S4, to: S0, clock: maintenance}
  - {from: S5, to: S0, clock: replacement}

# fraction() is a fraction of time (a busy period), and frequency() is a count per unit of time.
measures:
  repairing: fraction(S1)
  inspecting: fraction(S2)
  replacing: fraction(S5)
  visits: frequency(failure)
  maintenances: frequency(maintenance)
  replacements: frequency(replacement)
  profit: >-
    C0*availability - C1*repairing - C2*inspecting - C3*visits
    - C4*maintenances - C5*replacing - C6*replacements
