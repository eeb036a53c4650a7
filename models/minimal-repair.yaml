# A repair leaves the machine as old as it was, so only a replacement makes it new.
# Try:  smp optimize minimal-repair --minimize cost --vary T=0:inf
#       smp derive minimal-repair
format: 1
name: Periodic replacement with minimal repair
description: >-
  A machine is replaced at fixed intervals. A failure in between is repaired at once, and the repair
  leaves the machine's hazard rate unchanged.
source: R. E. Barlow and L. C. Hunter, Operations Research 8, 1960, policy II

parameters:
  T: 600             # the interval between replacements
  shape: 2.5
  scale: 1000
  repair_cost: 5
  replacement_cost: 1

clocks:
  life: weibull(shape=shape, scale=scale)
  replacement: {every: T}

states:
  working: up

transitions:
  - {from: working, to: working, clock: life, age: {life: age(life)}}
  - {from: working, to: working, clock: replacement, restart: [life]}

measures:
  cost: repair_cost*frequency(life) + replacement_cost*frequency(replacement)
