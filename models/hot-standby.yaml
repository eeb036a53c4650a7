# Each unit keeps ageing while the other fails and is repaired, so the clocks differ in age.
# Try:  smp solve hot-standby --verify --precision 0.5%
format: 1
name: Hot standby pair with Weibull lives
description: >-
  Two units run side by side, and either is enough. Both wear out. One repairer repairs them in
  the order in which they fail.
time_unit: hours

parameters:
  shape: 2
  scale: 500
  repair_mean: 40
  repair_sd: 20

# Each unit has its own life clock, since the two differ in age.
clocks:
  life_a: weibull(shape=shape, scale=scale)
  life_b: weibull(shape=shape, scale=scale)
  repair: lognormal(mean=repair_mean, sd=repair_sd)

states:
  both_run: {status: up, label: both run}
  a_out: {status: up, tags: [busy], label: A in repair}
  b_out: {status: up, tags: [busy], label: B in repair}
  a_then_b: {status: failed, tags: [busy], label: "A in repair,\nB waits"}
  b_then_a: {status: failed, tags: [busy], label: "B in repair,\nA waits"}

transitions:
  - {from: both_run, to: a_out, clock: life_a}
  - {from: both_run, to: b_out, clock: life_b}
  - {from: a_out, to: both_run, clock: repair}
  - {from: a_out, to: a_then_b, clock: life_b}
  - {from: b_out, to: both_run, clock: repair}
  - {from: b_out, to: b_then_a, clock: life_a}
  - {from: a_then_b, to: b_out, clock: repair}
  - {from: b_then_a, to: a_out, clock: repair}

measures:
  repairer_load: fraction(busy)
