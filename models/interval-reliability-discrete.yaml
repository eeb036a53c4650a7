# Time is counted in whole cycles, so two clocks can be due together and one needs priority.
# Try:  smp optimize interval-reliability-discrete --maximize limiting --vary n0=1:30 --integer n0
format: 1
name: Maintenance after a number of cycles, judged by interval reliability
description: >-
  A unit whose life is counted in cycles, such as landings, is maintained after n0 of them.
  Repair and maintenance take one cycle each. It is needed for n cycles in a row.
source: A paper on the preventive maintenance policies that maximise interval reliability; its
  negative binomial example
time_unit: cycles

parameters:
  p: 0.2    # P(life = j) = j p^2 (1 - p)^(j - 1)
  n0: 7     # cycles until maintenance; inf for never
  n: 5      # cycles in the interval

clocks:
  # A failure in the same cycle as a planned maintenance counts as a failure.
  life: {time: "negative_binomial(successes=2, p=p, shift=1)", priority: 1}
  due: deterministic(n0)
  service: deterministic(1)

states:
  operating: up
  repairing: failed
  maintaining: down   # planned: unavailable, but not a failure

transitions:
  - {from: operating, to: repairing, clock: life}
  - {from: operating, to: maintaining, clock: due}
  - {from: repairing, to: operating, clock: service}
  - {from: maintaining, to: operating, clock: service}

measures:
  limiting: interval_reliability(n, suspend=[due])
  failures: frequency(life)
