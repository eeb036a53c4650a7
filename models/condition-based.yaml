# Each rule with an action is one of the planner's choices.
# Try:  smp optimize condition-based --minimize cost
format: 1
name: Condition-based maintenance
description: >-
  A machine wears through several grades, and a monitor shows the current grade. Whenever the grade
  changes, the planner either lets the machine run or overhauls it. The more worn the machine is,
  the more likely a breakdown. From which grade does an overhaul pay?
time_unit: days
parameters:
  wear_rate: 1/30
  shock_rate: 0.0003
  overhaul_cost: 2000
  repair_cost: 15000
  outage_cost: 800
clocks:
  overhauling: deterministic(2)
  repairing: lognormal(mean=6, sd=3)
variables:
  wear: {max: 5}
  stopped: {max: 1}
failed: wear == 5
down: stopped
rules:
  - {when: wear < 4 and not stopped, action: run, rate: wear_rate, set: {wear: wear + 1}}
  - {when: 0 < wear < 5, action: run, rate: shock_rate*wear^3, set: {wear: 5}}
  - {when: 0 < wear < 5, action: overhaul, clock: deterministic(0), set: {wear: 0, stopped: 1}}
  - {when: stopped, clock: overhauling, set: {stopped: 0}}
  - {when: wear == 5, clock: repairing, set: {wear: 0}}
measures:
  cost: overhaul_cost*frequency(overhauling) + repair_cost*frequency(repairing) + outage_cost*unavailability
  present_value: total(cost, discount=0.08/365)
