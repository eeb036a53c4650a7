# A model is a graph: states are its nodes, and each transition is triggered by a rate or a clock.
# Change this example into your own system, then run:
#   smp check FILE      smp draw FILE -o diagram.svg      smp solve FILE
# To list units and crews in place of states, begin with: smp new NAME --units
format: 1
name: Cold standby
description: One unit works while a spare waits. One repairer mends failed units in turn.
time_unit: hours

# Numbers, or expressions of other parameters. Try other values with --set name=value.
parameters:
  failure_rate: 1/1000
  repair_mean: 24
  coverage: 0.98

# A named clock keeps its age for as long as it runs in the state that is entered.
# Other distributions: exponential, weibull, gamma, erlang, uniform, deterministic, mixture, scipy.NAME, ...
clocks:
  repair: lognormal(mean=repair_mean, sd=10)

# Each state is up, down (a planned stop) or failed. The first is the initial one.
states:
  ready: up
  one_left: {status: up, tags: [busy]}
  none_left: {status: failed, tags: [busy]}

# A transition has a rate (exponential) or a clock. A probability splits it between destinations.
transitions:
  - {from: ready, to: one_left, rate: failure_rate, probability: coverage}
  - {from: ready, to: none_left, rate: failure_rate, probability: 1 - coverage}
  - {from: one_left, to: ready, clock: repair}
  - {from: one_left, to: none_left, rate: failure_rate}
  - {from: none_left, to: one_left, clock: repair}

# Availability and the mean time to system failure are always given. These are your own:
# fraction() is a fraction of time, and frequency() is a count per unit of time.
measures:
  profit: 100*availability - 20*fraction(busy) - 500*frequency(repair)
