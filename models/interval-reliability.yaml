# Interval reliability is the probability of being up throughout [T, T + x].
# Try:  smp optimize interval-reliability --maximize limiting --vary t0=0:inf
#       With --set x=0.5, the best age is inf: maintenance never pays.
format: 1
name: Age-based maintenance judged by interval reliability
description: >-
  A unit, such as a standby generator, is repaired when it fails and maintained when it reaches
  the age t0. It is needed for intervals of length x, and maintenance is put off during one.
source: A paper on the preventive maintenance policies that maximise interval reliability; the
  life is its gamma example, and the values are examples

parameters:
  beta: 0.2              # rate of each of the life's two stages
  t0: 8                  # the age at which it is maintained; inf for never
  repair_rate: 1
  pm_rate: repair_rate   # equal to the repair rate unless it is set
  x: 3                   # the length of the interval
  T: 20                  # a fixed start of the interval
  alpha: 0.05            # the rate of an exponentially distributed start
  c1: 10                 # cost of a repair
  c2: 2                  # cost of a maintenance
  c3: 5                  # cost of not staying up throughout an interval

clocks:
  life: gamma(shape=2, rate=beta)
  due: deterministic(t0)
  repair: exponential(rate=repair_rate)
  maintenance: exponential(rate=pm_rate)

states:
  operating: up
  repairing: failed
  maintaining: down   # planned: unavailable, but not a failure

transitions:
  - {from: operating, to: repairing, clock: life}
  - {from: operating, to: maintaining, clock: due}
  - {from: repairing, to: operating, clock: repair}
  - {from: maintaining, to: operating, clock: maintenance}

# A suspended clock does not fire within the interval. With no `start`, the interval begins in the
# steady state.
measures:
  limiting: interval_reliability(x, suspend=[due])
  at_fixed_time: interval_reliability(x, start=T, suspend=[due])
  at_random_time: interval_reliability(x, start=exponential(rate=alpha), suspend=[due])
  cost: c1*frequency(life) + c2*frequency(due) + c3*(1 - limiting)
